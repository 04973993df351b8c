//! Which unicasts may borrow the most airtime.

use srp_sim::rig::*;

/// How many of 32 copies of a message the hub of a star of radios sends at once to node 1.
fn burst(message: impl FnOnce(&mut World) -> Message) -> u64 {
    let cast = Cast::acquainted(11, Metric::Hops);
    let mut world = on_channel(&cast, 1, (1..11).map(|spoke| (0, spoke)));
    world.run(ms(60_000));
    // The first messages on a link are charged at the lowest rate.
    (0..4).for_each(|_| world.say(0, Some(1), hello()));
    world.run(ms(5000));
    let (message, before) = (message(&mut world), world.airtime.frames);
    (0..32).for_each(|_| world.say(0, Some(1), message.clone()));
    world.airtime.frames - before
}

#[test]
fn a_unicast_that_a_route_depends_on_may_go_in_a_larger_burst_than_any_other() {
    let query = |source, options: &'static [u8]| {
        burst(|world| {
            Message::Query(Query { options: options.to_vec(), ..world.query(source, 2, 1, &[]) })
        })
    };
    let (guided, recalled, repeated) =
        (query(0, &[Query::GUIDED, 0]), query(1, &[]), query(0, &[]));
    let certificates = burst(|_| Message::Certificates(Vec::new()));
    assert_eq!([guided, recalled], [32, 32]);
    assert!(repeated < 24 && certificates < 24, "{repeated}, {certificates}");
}
