//! Links that break, stall or lose broadcasts under a route in use.

use srp_sim::rig::*;

const RING: [&[usize]; 2] = [&[0, 1, 2, 3], &[0, 4, 5, 6, 3]];
const BOTH_WAYS: [(usize, usize); 2] = [(0, 3), (3, 0)];

fn busy_ring(age: Duration) -> World {
    let mut world = world(Metric::Etx.rules(), &RING);
    world.lookup(0, 3).unwrap();
    world.streams(&BOTH_WAYS, age);
    assert_eq!(world.trace(0, 3), RING[0]);
    world
}

fn floods_since(world: &World, frames: &Shared<Delivery>) -> usize {
    let own = |from, to| said(frames, from, to, pick!(Query)).into_iter();
    let queries = own(0, 4).chain(own(3, 6)).filter(|query| query.node_list.is_empty());
    assert_eq!(world.neighbors(0), [1, 4]);
    queries.filter(|query| query.next_in_guide().is_none()).count()
}

#[test]
fn a_silent_link_costs_under_half_a_second_and_with_transmit_status_under_160_ms() {
    for (transmit_status, limit) in [(false, 440), (true, 160)] {
        for (age, (a, b)) in
            (10_000..10_200).step_by(20).zip([(0, 1), (1, 2), (2, 3)].iter().cycle())
        {
            let mut world = busy_ring(ms(age));
            world.transmit_status = transmit_status;
            world.cut(*a, *b);
            let outage = world.streams(&BOTH_WAYS, ms(5000));
            assert!(outage <= ms(limit), "{outage:?} at {a}-{b}, {transmit_status}");
        }
    }
}

/// If a tally is due as the link breaks, the radio reports the break while the last return traffic
/// is still recent. The cuts cover the whole time between two tallies.
#[test]
fn a_break_that_the_radio_reports_at_once_is_not_taken_for_congestion() {
    for age in (3000..4400).step_by(40) {
        let mut world = busy_ring(ms(age));
        world.transmit_status = true;
        world.cut(1, 2);
        let outage = world.streams(&BOTH_WAYS, ms(3000));
        assert!(outage <= ms(440), "{outage:?} at {age} ms");
    }
}

#[test]
fn the_spare_is_kept_ready_and_needs_no_flood() {
    let mut world = busy_ring(ms(50_000));
    assert_eq!(world.stations[0].node.health(id(3)).spare, Some(ids(RING[1])));
    world.filter = Some(Box::new(|it| !matches!(peek(&it.frame), Some(Message::Query(_)))));
    world.cut(1, 2);
    assert!(world.streams(&BOTH_WAYS, ms(3000)) < ms(500));
}

#[test]
fn a_guided_query_is_relayed_only_by_the_nodes_that_it_names() {
    let mut world = busy_ring(ms(10_000));
    let frames = world.listen();
    world.streams(&BOTH_WAYS, ms(10_000));
    let relayed = |from, to| said(&frames, from, to, pick!(Query)).len();
    assert_eq!([relayed(6, 3), relayed(1, 2), floods_since(&world, &frames)], [1, 0, 0]);
    let guided = said(&frames, 0, 4, pick!(Query)).remove(0);
    world.expect_refusal(0, 1, Message::Query(guided), Refusal::NotInGuide);
}

#[test]
fn a_false_alarm_loses_nothing_with_or_without_another_route() {
    for chains in [&RING[..], &RING[..1]] {
        let mut world = world(Metric::Etx.rules(), chains);
        world.lookup(0, 3).unwrap();
        world.stream(0, 3, ms(10_000));
        let changes = world.log.len();
        // Data still passes.
        world.filter = Some(Box::new(|it| it.from + it.to != 3 || it.from * it.to != 2));
        let mut lost = world.stream(0, 3, ms(700));
        world.filter = None;
        lost += world.stream(0, 3, ms(5000));
        assert!(world.log[changes..].iter().any(|it| it.what == Observed::Asked), "no alarm");
        assert_eq!(lost, Duration::ZERO);
    }
}

#[test]
fn delay_spikes_move_no_route_and_longer_ones_raise_one_alarm() {
    for (each_way, most_floods) in [(100, 0), (200, 2)] {
        let mut world = busy_ring(ms(10_000));
        let (frames, changes) = (world.listen(), world.kernel_changes());
        for _ in 0..20 {
            world.connect(1, 2, Conditions { delay: ms(each_way), ..Default::default() });
            assert_eq!(world.streams(&BOTH_WAYS, ms(700)), Duration::ZERO);
            world.connect(1, 2, Conditions::default());
            assert_eq!(world.streams(&BOTH_WAYS, ms(1300)), Duration::ZERO);
        }
        assert!(floods_since(&world, &frames) <= most_floods, "{}", floods_since(&world, &frames));
        assert!(most_floods > 0 || world.kernel_changes() == changes);
    }
}

#[test]
fn a_neighbour_behind_a_queue_longer_than_send_l_waits_is_kept() {
    let mut world = line(basic(), 2);
    world.connect(0, 1, Conditions { delay: ms(400), ..Default::default() });
    world.say(0, Some(1), hello());
    for _ in 0..100 {
        world.run(ms(100));
        assert_eq!(world.neighbors(0), [1]);
    }
}

#[test]
fn upkeep_is_under_two_percent_of_a_megabit_on_each_link_and_ends_with_the_traffic() {
    let mut world = busy_ring(ms(10_000));
    let frames = world.listen();
    let bytes_on = |a: usize, b: usize| -> usize {
        let frames = frames.borrow();
        let on_link = frames.iter().filter(|it| [(a, b), (b, a)].contains(&(it.from, it.to)));
        on_link.map(|it| (14 + it.frame.len()).max(60)).sum()
    };
    world.streams(&BOTH_WAYS, ms(60_000));
    let (used, unused) = (bytes_on(1, 2) / 60, bytes_on(4, 5) / 60);
    assert!((300..2500).contains(&used) && unused < 100, "{used} and {unused} bytes a second");
    world.run(ms(3000));
    frames.take();
    world.run(ms(60_000));
    assert!(frames.borrow().iter().all(|it| is_broadcast(&it.frame)));
}

#[test]
fn a_trickle_starts_no_probing() {
    let mut world = line(basic(), 3);
    let frames = world.listen();
    for tick in 0..300 {
        if tick % 5 == 0 {
            world.send_packet(0, 2);
        }
        world.report_traffic(0, 2);
        world.run(ms(200));
    }
    assert!(said(&frames, 0, 1, pick!(Probe)).is_empty());
    assert!((15..20).contains(&said(&frames, 0, 1, pick!(Tally)).len()));
}

#[test]
fn with_30_percent_of_broadcasts_lost_four_hop_lookups_succeed() {
    for (rules, slowest) in [(Metric::Etx.rules(), 300), (basic(), 700)] {
        let cast = Cast::acquainted(5, Metric::Hops);
        for seed in 0..150 {
            let mut world = World::new(&cast.keyrings, rules, seed);
            let mut dice = srp_sim::dice::Dice::new(seed);
            world.filter = Some(Box::new(move |it| !is_broadcast(&it.frame) || !dice.chance(0.3)));
            (0..4).for_each(|node| world.connect(node, node + 1, Conditions::default()));
            world.run(ms(10_000));
            let asked = world.now;
            assert_eq!(world.lookup(0, 4), Ok(vec![0, 1, 2, 3, 4]), "seed {seed}");
            assert!(world.now - asked < ms(slowest + 400), "seed {seed}: {:?}", world.now - asked);
        }
    }
}

#[test]
fn a_link_that_turns_one_way_is_left_at_once() {
    for deaf in [1, 2] {
        let mut world = world(Metric::Etx.rules(), &RING);
        world.stream(0, 3, ms(10_000));
        world.filter = Some(Box::new(move |it| (it.from, it.to) != (3 - deaf, deaf)));
        world.stream(0, 3, ms(500));
        for _ in 0..100 {
            assert_eq!(world.trace(0, 3), RING[1]);
            world.stream(0, 3, ms(1000));
        }
    }
}

#[test]
fn answers_stand_in_for_probes_and_outweigh_a_stall() {
    let mut world = busy_ring(ms(10_000));
    let (frames, changes) = (world.listen(), world.kernel_changes());
    world.streams(&BOTH_WAYS, ms(10_000));
    assert!(said(&frames, 1, 2, pick!(Probe)).is_empty());
    // Data still passes.
    world.filter = Some(Box::new(|it| it.from + it.to != 3 || it.from * it.to != 2));
    world.say(1, Some(2), hello());
    world.streams(&BOTH_WAYS, ms(1000));
    assert!(world.stations[1].node.links().any(|(_, link)| link.stalled));
    assert_eq!(world.kernel_changes(), changes);
}

#[test]
fn a_neighbour_with_a_new_address_is_met_again_within_a_second_and_a_half() {
    let mut world = line(basic(), 2);
    world.run(ms(20_000));
    world.stations[1].mac = mac(7);
    world.restart(1);
    world.run(ms(1500));
    assert_eq!(world.stations[0].node.links().next().map(|(_, link)| link.hop.mac), Some(mac(7)));
}

#[test]
fn two_ends_that_flood_at_once_leave_one_of_them_reviewing() {
    let mut world = world(basic(), &[&[0, 1, 2, 3]]);
    world.ask(0, 3, false);
    world.ask(3, 0, false);
    world.streams(&BOTH_WAYS, ms(5000));
    world.connect(0, 2, Conditions::default());
    world.streams(&BOTH_WAYS, ms(60_000));
    assert_eq!((world.trace(0, 3), world.trace(3, 0)), (vec![0, 2, 3], vec![3, 2, 0]));
}
