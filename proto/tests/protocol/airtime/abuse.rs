//! Invariant 10 against members and outsiders that try to use up a correct node's share of the air,
//! or to turn its thrift against it.

use srp_proto::Port;
use srp_proto::internal::Codec;
use srp_sim::rig::*;

/// Radios on one channel, each list a chain of nodes in range of the next, after they have settled.
fn settled(chains: &[&[usize]]) -> World {
    let size = chains.iter().copied().flatten().max().unwrap() + 1;
    let links = chains.iter().flat_map(|chain| chain.windows(2)).map(|link| (link[0], link[1]));
    let mut world = on_channel(&Cast::acquainted(size, Metric::Etx), 1, links);
    world.run(ms(90_000));
    world
}

fn is_congested(world: &World, node: usize) -> bool {
    world.stations[node].node.channel_use(world.now, Port(0)).unwrap().congested
}

/// A hello in `sender`'s name that anyone could make: it has no valid tag.
fn forged_hello(world: &World, sender: usize, counter: u64, hears: &[usize]) -> Vec<u8> {
    let tags = hears.iter().map(|node| (id(*node), Tag::default())).collect();
    let body = Body::Broadcast(Broadcast { counter, split: false, tags, message: &[] });
    Frame { network: world.stations[0].keyring.network_id(), sender: id(sender), body }.encode()
}

#[test]
fn a_member_that_keeps_a_relay_sending_unicasts_leaves_it_its_savings() {
    let mut world = settled(&[&[0, 1, 2], &[3, 1], &[4, 1], &[5, 1], &[6, 1], &[7, 1]]);
    for q in 0..3000 {
        let mut query = world.query(3, 2, q, &[]);
        query.options = (Query::GUIDED, ids(&[1])).to_bytes();
        world.with_node(1, |node, now| node.handle_message(now, id(3), Message::Query(query)));
        world.run(ms(20));
    }
    world.assert_refused(1, Refusal::SendQueueFull);
    assert!(!is_congested(&world, 1));
    let asked = world.now;
    assert_eq!(world.lookup(0, 2), Ok(vec![0, 1, 2]));
    assert!(world.now - asked < ms(500), "{:?}", world.now - asked);
}

#[test]
fn forged_frames_do_not_use_up_the_air_that_a_busy_route_needs_to_heal() {
    let others: Vec<_> = (7..17).map(|node| [0, node]).collect();
    let mut chains: Vec<&[usize]> = vec![&[0, 1, 2, 3], &[0, 4, 5, 6, 3]];
    chains.extend(others.iter().map(|link| &link[..]));
    let mut world = settled(&chains);
    for round in 0..60 {
        // Hellos with no tag for node 0 make it probe, and those from strangers make it challenge.
        for sender in (7..17).chain(100 + round * 10..110 + round * 10) {
            world.receive(0, mac(sender), &forged_hello(&world, sender, 1, &[]));
        }
        world.stream(0, 3, ms(500));
    }
    world.cut(1, 2);
    let outage = world.stream(0, 3, ms(5000));
    assert!(outage > ms(0) && outage <= ms(1000), "{outage:?}");
}

#[test]
fn forged_counters_do_not_keep_two_members_from_becoming_neighbours() {
    let mut world = settled(&[&[0, 1, 2]]);
    world.connect(0, 2, Conditions::default());
    for round in 0..60 {
        for (node, sender, step) in (0..4).flat_map(|step| [(0, 2, step), (2, 0, step)]) {
            let counter = 1_000_000 + (round * 4 + step) * 10;
            world.receive(node, mac(sender), &forged_hello(&world, sender, counter, &[1]));
        }
        world.run(ms(500));
    }
    assert_eq!(world.neighbors(0), [1, 2]);
}

#[test]
fn members_that_keep_a_source_short_of_air_cannot_pass_drops_off_as_congestion_for_ever() {
    let mut world = settled(&[&[0, 1, 2, 3], &[0, 4, 5, 6, 3], &[7, 0, 8]]);
    world.stream(0, 3, ms(5000));
    assert_eq!(world.trace(0, 3), [0, 1, 2, 3]);
    let (began, mut q) = (world.now, 0);
    while world.trace(0, 3).contains(&1) {
        // Node 0 answers each of these.
        for member in [1, 7, 8] {
            q += 1;
            let query = Message::Query(world.query(member, 0, q, &[]));
            world.with_node(0, |node, now| node.handle_message(now, id(member), query));
        }
        world.stations[1].discards = if world.now - began > ms(10_000) { 0.8 } else { 0.0 };
        world.stream(0, 3, ms(20));
        assert!(world.now - began < ms(60_000));
    }
    assert!(world.now - began > ms(40_000), "the source was not short of air");
}

#[test]
fn one_neighbour_that_claims_a_large_crowd_does_not_slow_a_node_down_but_two_do() {
    for (liars, is_slowed) in [(&[1][..], false), (&[1, 2], true)] {
        let mut world = settled(&[&[1, 0, 2], &[0, 3]]);
        let frames = world.listen();
        let beacon = Beacon { number: 0, interval: 4, neighbors: u8::MAX, strong: 0 };
        let extensions = Extensions::default().with(Extension::Beacon, &beacon);
        let hello = Hello { digest: world.stations[0].keyring.roster().digest(), extensions };
        for liar in liars.iter().cycle().take(100) {
            world.say(*liar, None, Message::Hello(hello.clone()));
            world.run(ms(100));
        }
        let hellos = said(&frames, 0, 3, pick!(Hello));
        let beacons =
            hellos.iter().filter_map(|it| it.extensions.read::<Beacon>(Extension::Beacon));
        assert_eq!(beacons.map(|beacon| beacon.interval).max().unwrap() > 4, is_slowed);
    }
}

#[test]
fn members_that_wait_for_a_relays_airtime_are_served_in_turn() {
    let mut world = settled(&[&[1, 0, 2], &[3, 0, 4]]);
    let frames = world.listen();
    for q in 0..1500 {
        // Count only what is sent once the relay's savings are spent.
        if q == 500 {
            frames.borrow_mut().clear();
        }
        for (source, destination) in [(1, 2), (3, 4)] {
            let mut query = world.query(source, destination, q, &[]);
            query.options = (Query::GUIDED, ids(&[0])).to_bytes();
            world.with_node(0, |node, now| {
                node.handle_message(now, id(source), Message::Query(query))
            });
        }
        world.run(ms(20));
    }
    let served = [[1, 2], [3, 4]]
        .map(|ends| ends.iter().map(|to| said(&frames, 0, *to, pick!(Query)).len()).sum::<usize>());
    // Retransmissions take turns too, and frames collide, so the counts are not exactly equal.
    let total = served[0] + served[1];
    assert!(total < 2000 && served.iter().all(|count| *count * 5 > total * 2), "{served:?}");
}
