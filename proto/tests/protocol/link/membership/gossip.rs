//! Certificates spread by themselves.

use srp_proto::identity::{Certificate, Keyring, Roster};
use srp_sim::rig::*;

fn known(world: &World, node: usize) -> usize {
    world.stations[node].node.keyring().roster().iter().count()
}

#[test]
fn the_very_first_lookup_waits_for_the_mesh_to_form() {
    let mut world =
        World::new(&Cast::strangers(5, Metric::Etx, 1).keyrings, Metric::Etx.rules(), 1);
    (0..4).for_each(|node| world.connect(node, node + 1, Conditions::default()));
    assert_eq!(
        world.resolve(0, Target::Name("n4".parse().unwrap()), false),
        Ok(vec![0, 1, 2, 3, 4])
    );
    assert!(world.now < srp_proto::Time::ZERO + ms(1000));
}

#[test]
fn a_late_member_becomes_known_to_all_and_learns_a_large_roster() {
    let mut cast = Cast::acquainted(400, Metric::Hops);
    cast.keyrings.truncate(3);
    let late = cast.certify(400, 0);
    cast.keyrings.push(late);
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2]]);
    world.run(ms(60_000));
    world.connect(2, 3, Conditions { loss: 0.1, ..Default::default() });
    world.run(ms(5000));
    assert_eq!([0, 1, 2, 3].map(|node| known(&world, node)), [401; 4]);

    let frames = world.listen();
    world.run(ms(20_000));
    assert!(said(&frames, 3, 2, pick!(Comparison)).is_empty());
}

#[test]
fn rosters_that_interleave_are_merged() {
    let mut cast = Cast::strangers(500, Metric::Hops, 1);
    let halves = [0, 1].map(|half| {
        let mut roster = Roster::default();
        for keyring in cast.keyrings.iter().skip(half).step_by(2) {
            roster.admit(keyring.network(), keyring.credentials().signed.clone()).unwrap();
        }
        Keyring::new(cast.keyrings[half].credentials().clone(), roster)
    });
    cast.keyrings = halves.into();
    let world = world_of(&cast, basic(), &[&[0, 1]]);
    assert_eq!([known(&world, 0), known(&world, 1)], [500; 2]);
}

#[test]
fn a_certificate_that_the_authority_did_not_sign_is_refused() {
    let mut world = line(basic(), 2);
    let foreign = Cast::strangers(3, Metric::Hops, 2).keyrings[2].credentials().signed.clone();
    world.expect_refusal(1, 0, Message::Certificates(vec![foreign]), Refusal::BadCertificate);
    assert_eq!(known(&world, 0), 2);
}

#[test]
fn a_newer_certificate_ends_the_old_keys_sessions_and_routes_for_good() {
    let mut cast = Cast::acquainted(4, Metric::Hops);
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2, 3]]);
    world.lookup(0, 3).unwrap();
    let old = cast.keyrings[2].credentials().clone();
    let revoked = cast.authority.issue(Certificate { revoked: true, ..old.certificate }).unwrap();
    world.say(1, Some(0), Message::Certificates(vec![revoked]));
    world.run(ms(200));
    assert_eq!((world.path(0, 3), world.neighbors(1)), (None, vec![0]));
    assert!(world.stations[1].routes.is_empty());

    world.say(1, Some(0), Message::Certificates(vec![old.signed]));
    assert_eq!(world.lookup(0, 2), Err(LookupError::UnknownMember));
    assert_eq!(world.neighbors(1), [0]);

    world.stations[2].keyring = cast.certify(2, 1);
    world.restart(2);
    world.run(ms(8000));
    assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
}

#[test]
fn news_crosses_an_idle_mesh_at_once() {
    let mut cast = Cast::acquainted(5, Metric::Hops);
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2, 3, 4]]);
    world.run(ms(30_000));
    world.say(
        1,
        Some(0),
        Message::Certificates(vec![cast.certify(5, 0).credentials().signed.clone()]),
    );
    world.run(ms(300));
    assert_eq!(known(&world, 4), 6);
}

#[test]
fn one_new_certificate_costs_two_questions_in_a_large_roster() {
    let mut cast = Cast::acquainted(1000, Metric::Hops);
    let late = cast.certify(1000, 0).credentials().signed.clone();
    cast.keyrings.truncate(2);
    let mut world = world_of(&cast, basic(), &[&[0, 1]]);
    let frames = world.listen();
    super::publish(&mut world, 0, &late);
    world.run(ms(10_000));
    assert_eq!(known(&world, 1), 1001);
    assert_eq!(said(&frames, 1, 0, pick!(Comparison)).len(), 2);
}

#[test]
fn a_newcomer_is_sent_a_large_roster_about_once_by_three_neighbours() {
    let mut cast = Cast::acquainted(1000, Metric::Hops);
    cast.keyrings.truncate(4);
    cast.keyrings[3] = Keyring::new(cast.keyrings[3].credentials().clone(), Roster::default());
    let mut world = world_of(&cast, basic(), &[&[0, 1, 2]]);
    let frames = world.listen();
    (0..3).for_each(|node| world.connect(node, 3, Conditions::default()));
    world.run(ms(10_000));
    assert_eq!(known(&world, 3), 1000);
    let answers = (0..3).flat_map(|node| said(&frames, node, 3, pick!(Differences)));
    let sent: usize = answers.map(|answer| answer.certificates.len()).sum();
    assert!(sent < 1300, "{sent}");
}
