//! The authority's key is replaced, by its owner or by a thief.

use srp_proto::identity::{Certificate, EnrollError, RecoveryKey, RosterFile};

use super::*;

fn paper() -> RecoveryKey {
    RecoveryKey::from_secret([5; 20])
}

fn is_up_to_date(world: &World, node: usize, authority: &Authority) -> bool {
    roster(world, node).key_log() == authority.key_log()
}

/// Stores the node's roster, and restarts it.
fn reboot(world: &mut World, node: usize) {
    let keyring = world.stations[node].node.keyring();
    let stored = RosterFile::from(keyring.roster()).roster(keyring.network()).unwrap();
    world.stations[node].keyring = Keyring::new(keyring.credentials().clone(), stored);
    world.restart(node);
}

#[test]
fn a_rotation_of_many_pages_crosses_the_mesh_and_loses_no_packet() {
    let mut cast = Cast::acquainted(300, Metric::Hops);
    cast.keyrings.truncate(4);
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2, 3]]);
    // The mesh holds one grant, and has missed a later one.
    publish(&mut world, 0, &cast.authority.grant(&name(2), gateway()).unwrap());
    cast.authority.grant(&name(2), Grants::default()).unwrap();
    world.lookup(0, 3).unwrap();
    world.run(ms(1000));
    let changes = world.kernel_changes();
    cast.authority.rotate([2; 32], None).unwrap();
    publish_all(&mut world, 1, &cast.authority);
    assert_eq!(world.stream(0, 3, ms(3000)), Duration::ZERO);
    assert_eq!(world.kernel_changes(), changes);
    assert!(is_up_to_date(&world, 3, &cast.authority));
    assert_settled(&mut world, &[0, 1, 2, 3]);
    assert_eq!(members(&world, 3).len(), 300);
}

#[test]
fn a_rotation_voids_what_the_thief_signed_before_and_after() {
    let mut cast = Cast::acquainted(4, Metric::Hops);
    let mut thief = cast.authority.clone();
    cast.keyrings.push(enrol(&mut thief, 4, 44));
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2, 3], &[1, 4]]);
    thief.revoke(&name(3)).unwrap();
    let widened = Certificate { grants: gateway(), ..thief.member(&name(2)).unwrap().clone() };
    (0..9).for_each(|_| drop(thief.issue(widened.clone())));
    publish_all(&mut world, 4, &thief);
    world.run(ms(30_000));
    assert_eq!(members(&world, 0), [0, 1, 2, 4]);

    cast.authority.rotate([2; 32], None).unwrap();
    publish_all(&mut world, 0, &cast.authority);
    world.run(ms(20_000));
    assert_settled(&mut world, &[0, 1, 2, 3]);
    assert_eq!((members(&world, 3), world.neighbors(1)), (vec![0, 1, 2, 3], vec![0, 2]));
    assert!(roster(&world, 3).member(id(2)).unwrap().grants.is_empty());
    assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
    assert!(!world.stations[4].node.keyring().is_member());

    reboot(&mut world, 1);
    world.run(ms(5000));
    assert_eq!(world.neighbors(1), [0, 2]);
    let late = Message::Certificates(vec![thief.revoke(&name(0)).unwrap()]);
    world.expect_refusal(2, 1, late, Refusal::BadCertificate);
}

#[test]
fn a_member_that_missed_two_rotations_catches_up_from_one_enrolled_since() {
    let mut cast = Cast::acquainted(100, Metric::Hops);
    cast.keyrings.truncate(2);
    cast.authority.rotate([2; 32], None).unwrap();
    cast.authority.revoke(&name(1)).unwrap();
    cast.authority.rotate([3; 32], None).unwrap();
    cast.keyrings[1] = enrol(&mut cast.authority, 1, 11);
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    world.run(ms(10_000));
    assert!(is_up_to_date(&world, 0, &cast.authority));
    assert_eq!(world.lookup(0, 1), Ok(vec![0, 1]));
}

/// A line of four with a pinned recovery key, whose authority a thief has then used to rotate every
/// member out of the network.
fn captured() -> (World, Authority, Authority) {
    let mut cast = Cast::acquainted(4, Metric::Hops);
    let mut thief = Authority::example(1, Metric::Hops);
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2, 3]]);
    [&mut cast.authority, &mut thief].into_iter().for_each(|it| it.pin(&paper()).unwrap());
    publish_all(&mut world, 0, &cast.authority);
    thief.rotate([66; 32], None).unwrap();
    publish_all(&mut world, 3, &thief);
    world.run(ms(30_000));
    assert!(
        (0..4).all(|node| members(&world, node).is_empty() && world.neighbors(node).is_empty())
    );
    (world, cast.authority, thief)
}

#[test]
fn the_recovery_key_takes_back_a_mesh_that_has_no_session_left() {
    let (mut world, mut authority, mut thief) = captured();
    let mut powerless = authority.clone();
    powerless.rotate([2; 32], None).unwrap();
    let event = powerless.key_log().last_rotation().unwrap();
    world.with_node(0, |node, now| {
        assert_eq!(node.handle_key_event(now, event), Err(Refusal::RivalKeyEvent));
    });
    let guess = RecoveryKey::from_secret([6; 20]);
    assert_eq!(thief.rotate([67; 32], Some(&guess)), Err(EnrollError::WrongRecoveryKey));

    authority.rotate([3; 32], Some(&paper())).unwrap();
    publish_all(&mut world, 0, &authority);
    world.run(ms(20_000));
    assert_settled(&mut world, &[0, 1, 2, 3]);
    assert_eq!(world.lookup(3, 0), Ok(vec![3, 2, 1, 0]));
    assert!(is_up_to_date(&world, 3, &authority));
    assert!(!world.stations[0].node.has_rival_authority());
}

#[test]
fn a_backup_learns_of_a_thiefs_rotation_and_can_then_only_recover() {
    let (world, mut authority, _) = captured();
    assert!(authority.catch_up(&RosterFile::from(roster(&world, 0)), None).unwrap().is_replaced);
    assert_eq!(authority.revoke(&name(1)), Err(EnrollError::Replaced));
    authority.rotate([3; 32], Some(&paper())).unwrap();
    assert_eq!(authority.roster_file().certificates.len(), 4);
}

#[test]
fn without_a_recovery_key_each_node_keeps_the_first_rotation_and_reports_the_rival() {
    let mut cast = Cast::acquainted(4, Metric::Hops);
    let mut thief = cast.authority.clone();
    let mut world = world_of(&cast, basic(), &[&[0, 1], &[2, 3]]);
    cast.authority.rotate([2; 32], None).unwrap();
    thief.rotate([66; 32], None).unwrap();
    publish_all(&mut world, 0, &cast.authority);
    publish_all(&mut world, 3, &thief);
    world.run(ms(2000));
    world.connect(1, 2, Conditions::default());
    world.run(ms(60_000));
    assert!(is_up_to_date(&world, 1, &cast.authority) && is_up_to_date(&world, 2, &thief));
    let warned = [0, 1, 2, 3].map(|node| world.stations[node].node.has_rival_authority());
    assert_eq!(warned, [false, true, true, false]);

    // Two nodes that can never agree ask each other ever more seldom.
    let frames = world.listen();
    world.run(ms(400_000));
    let asked = [
        said(&frames, 1, 2, pick!(KeyRequest)).len(),
        said(&frames, 1, 2, pick!(Comparison)).len(),
    ];
    assert!(asked.iter().all(|count| *count <= 2), "{asked:?}");

    let mut backup = Cast::acquainted(4, Metric::Hops).authority;
    assert_eq!(
        backup.catch_up(&thief.roster_file(), None).err(),
        Some(EnrollError::RotatedElsewhere)
    );
}

#[test]
fn catching_up_never_adopts_a_thiefs_recovery_key() {
    let mut authority = Cast::strangers(2, Metric::Hops, 1).authority;
    let mut thief = authority.clone();
    thief.pin(&RecoveryKey::from_secret([66; 20])).unwrap();
    assert!(authority.catch_up(&thief.roster_file(), None).unwrap().has_unknown_pin);
    thief.rotate([66; 32], None).unwrap();
    for (key, error) in
        [(None, EnrollError::RotatedElsewhere), (Some(paper()), EnrollError::WrongRecoveryKey)]
    {
        assert_eq!(authority.catch_up(&thief.roster_file(), key.as_ref()).err(), Some(error));
    }
    assert!(authority.key_log().events().is_empty());
}

#[test]
fn a_member_cannot_forge_a_rotation_or_add_to_its_list() {
    let mut cast = Cast::acquainted(60, Metric::Hops);
    cast.keyrings.truncate(2);
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    let mut other = Authority::example(2, Metric::Hops);
    other.rotate([3; 32], None).unwrap();
    cast.authority.rotate([2; 32], None).unwrap();
    let [forged, genuine] =
        [&other, &cast.authority].map(|it| it.key_log().events()[0].header().clone());
    let page = srp_proto::identity::Page { kept: Vec::new(), next: Default::default() };
    for (header, refusal) in [(forged, Refusal::BadKeyEvent), (genuine, Refusal::UnexpectedPage)] {
        let message = Message::KeyPage(KeyPage { header, page: page.clone() });
        world.expect_refusal(1, 0, message, refusal);
    }
    assert!(roster(&world, 0).key_log().events().is_empty());
}
