//! What a node tells its host about its routes, its counters and its channel.

use srp_proto::{Hop, Node, Port};
use srp_sim::rig::*;

#[test]
fn the_source_names_its_first_hop_and_the_relay_the_paths_that_it_serves() {
    let mut world = line(basic(), 3);
    world.lookup(0, 2).unwrap();
    world.run(ms(10));
    let first_hop = world.stations[0].node.first_hop(id(2));
    assert_eq!(first_hop, Some(Hop { port: Port(0), mac: mac(1) }));
    let paths = Vec::from_iter(world.stations[1].node.transit_paths());
    assert_eq!(paths, [ids(&[0, 1, 2]), ids(&[2, 1, 0])]);
}

#[test]
fn epsilon_is_checked_on_the_reply_and_on_the_confirm_unless_there_is_no_metric() {
    for (rules, checks) in [(add(), 2), (basic(), 0)] {
        let mut world = line(rules, 2);
        world.lookup(0, 1).unwrap();
        assert_eq!(world.stations[0].node.epsilon_checks(), checks);
    }
}

#[test]
fn the_hosts_drops_add_up_and_a_count_of_zero_is_not_listed() {
    let mut world = World::new(&Cast::acquainted(1, Metric::Hops).keyrings, basic(), 1);
    let node = &mut world.stations[0].node;
    node.count(Refusal::NoRoute, 2);
    node.count(Refusal::NoRoute, 3);
    node.count(Refusal::InterfaceBusy, 0);
    assert_eq!(*node.refused(), [(Refusal::NoRoute, 5)].into());
}

#[test]
fn two_radios_agree_on_the_airtime_that_each_has_used() {
    let mut world = on_channel(&Cast::acquainted(2, Metric::Hops), 1, [(0, 1)].into_iter());
    world.run(ms(60_000));
    let [ours, theirs] =
        [0, 1].map(|node| world.stations[node].node.channel_use(world.now, Port(0)).unwrap());
    // A hello of about 1 ms every 4 s.
    assert!((0.0001..0.001).contains(&ours.sent) && !ours.congested, "{ours:?}");
    assert!((ours.sent / theirs.heard - 1.0).abs() < 0.05, "{ours:?}, {theirs:?}");
}

#[test]
fn a_channel_is_congested_when_acknowledgements_are_late() {
    for (delay, is_congested) in [(9, false), (10, true)] {
        let mut world = line(basic(), 2);
        world.connect(0, 1, Conditions { delay: ms(delay), ..Default::default() });
        world.with_node(0, Node::handle_timeout);
        (0..10).for_each(|_| world.say(0, Some(1), hello()));
        world.run(ms(100));
        let usage = world.stations[0].node.channel_use(world.now, Port(0)).unwrap();
        assert_eq!(usage.congested, is_congested, "{usage:?}");
    }
}
