//! A revocation ends its key whatever the serials, as when an authority is restored from a backup.

use proptest::prelude::*;
use srp_proto::identity::{Certificate, RosterFile};

use super::*;

/// A line of four members, with its authority and a copy of that.
fn line_and_backup() -> (World, Authority, Authority) {
    let cast = Cast::acquainted(4, Metric::Hops);
    (world_of(&cast, basic(), &[&[0, 1, 2, 3]]), cast.authority.clone(), cast.authority)
}

#[test]
fn a_revocation_from_a_backup_beats_grants_with_the_same_or_a_higher_serial() {
    for grants in [1, 3] {
        let (mut world, mut original, mut backup) = line_and_backup();
        for _ in 0..grants {
            publish(&mut world, 0, &original.grant(&name(3), gateway()).unwrap());
        }
        world.run(ms(1000));
        assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
        publish(&mut world, 0, &backup.revoke(&name(3)).unwrap());
        world.run(ms(1000));
        publish(&mut world, 1, &original.grant(&name(3), Grants::default()).unwrap());
        world.run(ms(5000));
        assert_settled(&mut world, &[0, 1, 2]);
        assert_eq!((members(&world, 2), world.neighbors(2)), (vec![0, 1, 2], vec![1]));
        assert_eq!(world.path(0, 3), None);
        assert!(roster(&world, 0).rival(id(3)).is_some());
    }
}

#[test]
fn a_revoked_key_stays_dead_after_its_address_has_a_new_member() {
    let (mut world, mut original, mut backup) = line_and_backup();
    original.revoke(&name(3)).unwrap();
    let successor = enrol(&mut original, 3, 33);
    publish_all(&mut world, 0, &original);
    for _ in 0..5 {
        publish(&mut world, 2, &backup.grant(&name(3), gateway()).unwrap());
    }
    world.run(ms(5000));
    assert_settled(&mut world, &[0, 1, 2]);
    let key = successor.credentials().certificate.key;
    assert_eq!(roster(&world, 2).member(id(3)).map(|member| member.key), Some(key));
    assert_eq!(world.neighbors(2), [1]);

    world.stations[3].keyring = successor;
    world.restart(3);
    world.run(ms(8000));
    assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
}

#[test]
fn a_revocation_ends_its_key_at_another_address_too() {
    let mut cast = Cast::acquainted(2, Metric::Hops);
    let certificate = cast.keyrings[1].credentials().certificate.clone();
    let moved = cast.authority.issue(Certificate { id: id(7), ..certificate.clone() }).unwrap();
    let revoked = cast.authority.issue(Certificate { revoked: true, ..certificate }).unwrap();
    for order in [[&moved, &revoked], [&revoked, &moved]] {
        let mut keyring = cast.keyrings[0].clone();
        order.into_iter().for_each(|signed| drop(keyring.learn(signed.clone()).unwrap()));
        assert_eq!(keyring.roster().members().count(), 1);
        assert!(keyring.pair(id(7)).is_err());
    }
}

#[test]
fn a_revoked_node_is_told_so() {
    let (mut world, mut authority, _) = line_and_backup();
    publish(&mut world, 2, &authority.revoke(&name(3)).unwrap());
    world.run(ms(30_000));
    assert!(!world.stations[3].node.keyring().is_member());
    assert!(world.neighbors(3).is_empty());
}

#[test]
fn two_certificates_with_one_serial_converge_and_every_node_knows_of_both() {
    let (mut world, mut original, mut backup) = line_and_backup();
    let subnet = Grants { gateway: false, subnets: vec!["192.168.6.0/24".parse().unwrap()] };
    publish(&mut world, 0, &original.grant(&name(1), gateway()).unwrap());
    publish(&mut world, 3, &backup.grant(&name(1), subnet).unwrap());
    world.run(ms(3000));
    assert_settled(&mut world, &[0, 1, 2, 3]);
    let winner = roster(&world, 0).member(id(1)).unwrap().grants.clone();
    assert_eq!(roster(&world, 3).member(id(1)).unwrap().grants, winner);
    assert_ne!(roster(&world, 3).rival(id(1)).unwrap().certificate.grants, winner);

    let report = backup.catch_up(&RosterFile::from(roster(&world, 2)), None).unwrap();
    assert_eq!((report.learned.len(), report.reissued.len()), (1, 1));
    publish_all(&mut world, 0, &backup);
    world.run(ms(3000));
    assert_eq!(roster(&world, 3).member(id(1)).unwrap().grants, winner);
    assert_eq!(roster(&world, 3).rivals().count(), 0);
}

#[test]
fn catching_up_revokes_the_loser_of_an_address_that_was_given_out_twice() {
    let (_, mut original, mut backup) = line_and_backup();
    let keys = [41, 42].map(|seed| SecretKey::from_seed([seed; 32]).public());
    for (authority, node) in [(&mut original, 0), (&mut backup, 1)] {
        authority.enroll(name(4 + node), None, keys[node], Grants::default()).unwrap();
    }
    let report = backup.catch_up(&original.roster_file(), None).unwrap();
    let (winner, loser) = (backup.roster().member(id(4)).unwrap().key, report.displaced[0].key);
    assert!([[winner, loser], [loser, winner]].contains(&keys));
    assert!(backup.roster().revocation_of(&loser).is_some());
    assert_eq!(backup.roster().rivals().count(), 0);
}

#[test]
fn catching_up_refuses_another_networks_roster() {
    let (_, mut authority, _) = line_and_backup();
    let other = Cast::strangers(2, Metric::Hops, 2).authority.roster_file();
    assert!(
        authority.catch_up(&other, None).unwrap_err().to_string().contains("not signed by this")
    );
}

#[test]
fn a_stored_roster_keeps_a_member_whose_old_key_has_a_higher_serial() {
    let (_, mut original, mut backup) = line_and_backup();
    (0..5).for_each(|_| drop(original.grant(&name(3), gateway())));
    backup.revoke(&name(3)).unwrap();
    let key = enrol(&mut backup, 3, 33).credentials().certificate.key;
    let mut file = original.roster_file();
    file.certificates.splice(..0, backup.roster_file().certificates);
    file.certificates.sort_by_key(|it| it.0.claims().unwrap().revoked);
    assert_eq!(file.roster(&backup.network).unwrap().member(id(3)).unwrap().key, key);
    assert!(original.catch_up(&file, None).unwrap().displaced.is_empty());
    assert_eq!(original.member(&name(3)).unwrap().key, key);
}

proptest! {
    /// Three copies of an authority sign what they like, and two nodes hear of it in any order.
    #[test]
    fn rosters_converge_and_no_revoked_key_is_in_force(
        steps in prop::collection::vec((0..3usize, 0..2usize, 0..3u8, any::<[u8; 2]>()), 1..14),
    ) {
        let mut copies = vec![Cast::strangers(2, Metric::Hops, 1).authority; 3];
        let network = copies[0].network.clone();
        let mut signed = Vec::from_iter(copies[0].roster().all().map(|it| ([0; 2], it.signed.clone())));
        for (step, (copy, node, kind, order)) in steps.into_iter().enumerate() {
            let (authority, key) = (&mut copies[copy], SecretKey::from_seed([step as u8 + 1; 32]));
            let issued = match kind {
                0 => authority.revoke(&name(node)),
                1 => authority.grant(&name(node), Grants { gateway: step % 2 == 0, ..gateway() }),
                _ => authority.enroll(name(node), None, key.public(), gateway()),
            };
            signed.extend(issued.ok().map(|issued| (order, issued)));
        }
        let mut rosters = [0, 1].map(|node| {
            let mut roster = Roster::default();
            signed.sort_by_key(|(order, _)| order[node]);
            for (_, certificate) in &signed {
 roster.admit(&network, certificate.clone()).unwrap();
}
            roster
        });
        for from in [0, 1, 0, 1] {
            for Listed(held) in RosterFile::from(&rosters[from]).certificates {
                rosters[1 - from].admit(&network, held).unwrap();
            }
        }
        let stored = RosterFile::from(&rosters[0]).roster(&network).unwrap();
        prop_assert_eq!([rosters[1].digest(), stored.digest()], [rosters[0].digest(); 2]);
        for revoked in signed.iter().map(|(_, it)| it.claims().unwrap()).filter(|it| it.revoked) {
            prop_assert!(rosters[0].members().all(|member| member.key != revoked.key));
            prop_assert!(rosters[0].revocation_of(&revoked.key).is_some());
        }
    }
}
