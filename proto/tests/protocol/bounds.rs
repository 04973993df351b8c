//! Invariant 8: every table has a cap, and a neighbour can fill only its own share.

use srp_proto::internal::{LIGHT_BURST, MAX_BACKLOG, MAX_QUERIES_PER_NEIGHBOR};
use srp_sim::rig::*;

#[test]
fn a_flooder_starves_only_itself_however_far_away_and_whomever_it_names() {
    for (flooder, forging) in [(6, false), (6, true), (7, true)] {
        let mut world =
            world(basic(), &[&[0, 1, 2, 3, 4, 5], &[6, 1], &[7, 8, 9, 2], &[9, 4], &[20]]);
        let mut dice = srp_sim::dice::Dice::new(1);
        let (mut read, mut answered) = (0, 0);
        for tick in 0..5000 {
            // A list may start with anything, the victim's own way included.
            let relays: &[usize] = match dice.below(3) {
                _ if !forging => &[],
                0 => &[flooder],
                _ => &[10 + dice.below(5), 15 + dice.below(5), flooder],
            };
            let query = world.query(if forging { 0 } else { flooder }, 5, tick, relays);
            world.say(flooder, None, Message::Query(query));
            if tick % 500 == 499 {
                world.ask(0, 5, true);
                read = world.log.len();
            }
            world.run(ms(1));
            let found = |it: &&Record| it.node == 0 && matches!(it.what, Observed::Discovered(_));
            if read > 0 && world.log[read..].iter().any(|it| found(&it)) {
                (read, answered) = (0, answered + 1);
            }
        }
        assert_eq!(answered, 9, "{flooder}, {forging}");
        world.assert_refused(if flooder == 6 { 1 } else { 8 }, Refusal::QueryBacklogFull);
        assert_eq!(world.refusals(3, Refusal::QueryTableFull), 0);
    }
}

#[test]
fn a_relay_passes_a_burst_on_at_once_and_then_keeps_its_pace() {
    let mut world = world(basic(), &[&[0, 1, 2], &[3]]);
    world.run(ms(60_000));
    let (frames, mut q) = (world.listen(), 0);
    let mut relayed_of = |queries: u32, span: Duration| {
        frames.take();
        for _ in 0..queries {
            q += 1;
            let query = world.query(0, 3, q, &[]);
            world.say(0, None, Message::Query(query));
        }
        world.run(span);
        said(&frames, 1, 2, pick!(Query)).len()
    };
    assert_eq!(relayed_of(LIGHT_BURST, ms(5)), LIGHT_BURST as usize);
    let each_second = [(); 10].map(|()| relayed_of(1000, ms(1000)));
    assert!(each_second[8..].iter().all(|count| (160..200).contains(count)), "{each_second:?}");
    let accounted =
        each_second.iter().sum::<usize>() + world.refusals(1, Refusal::QueryBacklogFull) as usize;
    assert!((10_000 - MAX_BACKLOG..=10_000).contains(&accounted), "{accounted}");
}

#[test]
fn replayed_frames_draw_only_so_many_acknowledgements() {
    let mut world = line(basic(), 2);
    let frames = world.listen();
    world.say(1, Some(0), hello());
    world.run(ms(1));
    let recorded = frames.borrow().iter().rfind(|it| it.from == 1).unwrap().frame.clone();
    world.run(ms(1000));
    let before = world.airtime.frames;
    (0..2000).for_each(|_| world.receive(0, mac(1), &recorded));
    assert_eq!(world.airtime.frames - before, 32);
}

#[test]
fn replays_of_an_old_frame_do_not_use_up_the_acknowledgements_for_the_newest() {
    let mut world = line(basic(), 2);
    let frames = world.listen();
    let [old, newest] = [(); 2].map(|()| {
        world.with_node(1, srp_proto::Node::handle_timeout);
        world.say(1, Some(0), hello());
        world.run(ms(1));
        frames.borrow().iter().rfind(|it| it.from == 1).unwrap().frame.clone()
    });
    let acknowledgements = [old, newest].map(|frame| {
        let before = world.airtime.frames;
        (0..100).for_each(|_| world.receive(0, mac(1), &frame));
        world.airtime.frames - before
    });
    assert_eq!(acknowledgements, [32, 32]);
}

#[test]
fn a_neighbour_that_floods_a_destination_fills_only_its_own_share() {
    let mut world = world(basic(), &[&[0, 1], &[3, 1]]);
    for round in 1..=2 {
        for q in 0..MAX_QUERIES_PER_NEIGHBOR as u32 + 100 {
            let query = Message::Query(world.query(3, 1, round * 10_000 + q, &[]));
            world.with_node(1, |node, now| node.handle_message(now, id(3), query));
        }
        assert_eq!(world.rediscover(0, 1), Ok(vec![0, 1]));
        assert_eq!(world.refusals(1, Refusal::QueryTableFull), u64::from(round) * 100);
        world.run(LONGEST_WAIT);
    }
}

#[test]
fn a_neighbours_messages_are_rate_limited_without_touching_anothers() {
    let mut world = world(basic(), &[&[0, 1, 2], &[3, 1]]);
    (0..3000).for_each(|_| world.say(3, None, hello()));
    assert_eq!(world.lookup(0, 2), Ok(vec![0, 1, 2]));
    assert!(world.refusals(1, Refusal::RateLimited) > 1900);
}

#[test]
fn a_neighbour_fills_only_its_share_of_a_send_queue() {
    let mut world = line(basic(), 3);
    let reply = world.intercept((0, 2), 2, pick!(Reply));
    for _ in 0..100 {
        world.with_node(1, |node, now| {
            node.handle_message(now, id(2), Message::Reply(reply.clone()))
        });
    }
    assert_eq!(world.refusals(1, Refusal::SendQueueFull), 100 - 32);
    (0..100).for_each(|_| world.say(1, Some(0), hello()));
    assert_eq!(world.refusals(1, Refusal::SendQueueFull), 200 - 128);
}

#[test]
fn a_neighbour_can_have_only_so_many_early_replies_held() {
    let mut world = line(basic(), 4);
    let reply = invented_reply(&world.intercept((0, 3), 2, pick!(Query)), &[1, 2]);
    for _ in 0..20 {
        world.with_node(1, |node, now| {
            node.handle_message(now, id(2), Message::Reply(reply.clone()))
        });
    }
    assert_eq!(world.refusals(1, Refusal::NotInForwardList), 4);
}

#[test]
fn forged_hellos_open_few_handshakes_and_disturb_no_session() {
    let mut world = line(basic(), 3);
    let network = world.stations[1].keyring.network_id();
    for sender in 0..20_000 {
        let body =
            Body::Broadcast(Broadcast { counter: 1, split: false, tags: vec![], message: &[] });
        world.receive(1, mac(sender), &Frame { network, sender: id(sender), body }.encode());
        world.run(Duration::from_micros(200));
        assert!(world.stations[1].node.open_handshakes() <= 64 + 2);
    }
    assert_eq!(world.neighbors(1), [0, 2]);
    assert_eq!(world.lookup(0, 2), Ok(vec![0, 1, 2]));
}

#[test]
fn signature_checks_are_rate_limited() {
    let mut world = line(basic(), 2);
    let certificate = Cast::strangers(3, Metric::Hops, 2).keyrings[2].credentials().signed.clone();
    for _ in 0..600 {
        let batch = Message::Certificates(vec![certificate.clone()]);
        world.with_node(0, |node, now| node.handle_message(now, id(1), batch));
    }
    assert_eq!(world.refusals(0, Refusal::BadCertificate), 512);

    let (nonce, proof) = ([0; 16], Tag::default());
    let body = Handshake {
        step: Step::Challenge,
        receiver: id(1),
        nonce,
        echo: nonce,
        proof,
        certificate,
    };
    let frame = Frame {
        network: world.stations[1].keyring.network_id(),
        sender: id(2),
        body: Body::Handshake(body),
    };
    (0..600).for_each(|_| world.receive(1, mac(2), &frame.encode()));
    assert_eq!(world.refusals(1, Refusal::BadCertificate), 256);
}

#[test]
fn a_scan_of_the_prefix_does_not_starve_real_lookups() {
    let mut world = line(basic(), 3);
    (100..5000).for_each(|stranger| world.ask(0, stranger, false));
    let refused_at_once = world.log.iter().filter(|it| matches!(it.what, Observed::Resolved(..)));
    assert_eq!(refused_at_once.count(), 4900 - 64);
    assert_eq!(world.lookup(0, 2), Ok(vec![0, 1, 2]));
}

#[test]
fn a_member_cannot_start_sessions_at_will() {
    let mut world = line(basic(), 2);
    let frames = world.listen();
    for _ in 0..20 {
        world.restart(1);
        world.with_node(0, |node, now| node.handle_lookup(now, Target::Id(id(1)), true));
        world.say(0, Some(1), hello());
        world.run(ms(100));
    }
    world.assert_refused(0, Refusal::RateLimited);
    let first_reports = frames
        .borrow()
        .iter()
        .filter(|it| {
            it.from == 1
                && matches!(
                    Frame::decode(&it.frame).unwrap().body,
                    Body::Ack(Ack { counter: 1, .. })
                )
        })
        .count();
    assert!((8..=11).contains(&first_reports), "{first_reports} sessions");
}

#[test]
fn ever_better_copies_of_a_query_are_relayed_and_answered_four_times() {
    for destination in [2, 3] {
        let mut world = world(basic(), &[&[1, 2, 3], &[0], &[20]]);
        let frames = world.listen();
        for first in 10..20 {
            let query = world.query(0, destination, 1, &(first..20).chain([1]).collect::<Vec<_>>());
            world.say(1, None, Message::Query(query));
        }
        world.run(ms(10));
        let acted_on =
            said(&frames, 2, 3, pick!(Query)).len() + said(&frames, 2, 1, pick!(Reply)).len();
        assert_eq!(acted_on, if destination == 2 { 4 } else { 8 });
    }
}

#[test]
fn a_better_metric_does_not_get_the_same_list_relayed_again() {
    let mut world = line(given(Aggregate::Add), 4);
    let query = world.query(0, 3, 1, &[1]);
    world.say(1, None, Message::Query(query.clone()));
    world.run(ms(10));
    let better = Query { metric_list: vec![1], ..query };
    world.expect_refusal(1, 2, Message::Query(better), Refusal::DuplicateQuery);
}

#[test]
fn a_neighbours_share_comes_back_one_query_at_a_time() {
    let mut world = line(basic(), 3);
    let mut refused_of = |queries: std::ops::Range<u32>, then: Duration| {
        let before = world.refusals(1, Refusal::QueryTableFull);
        for q in queries {
            let query = Message::Query(world.query(0, 1, q, &[]));
            world.with_node(1, |node, now| node.handle_message(now, id(0), query));
        }
        world.run(then);
        world.refusals(1, Refusal::QueryTableFull) - before
    };
    assert_eq!(refused_of(0..2, LONGEST_WAIT / 2), 0);
    assert_eq!(refused_of(2..MAX_QUERIES_PER_NEIGHBOR as u32, LONGEST_WAIT / 2), 0);
    assert_eq!(refused_of(10_000..10_010, Duration::ZERO), 8);
}

#[test]
fn a_wire_that_keeps_changing_is_surveyed_only_so_often() {
    let mut world = line(Metric::Etx.rules(), 2);
    world.run(ms(60_000));
    let frames = world.listen();
    for loss in [0.4, 0.0].repeat(6) {
        world.connect(0, 1, Conditions { loss, ..Default::default() });
        world.stream(0, 1, ms(10_000));
    }
    // Two surveys of 256, the hellos that follow them, and the periodic ones, less those lost.
    let hellos = said(&frames, 0, 1, pick!(Hello)).len();
    assert!((150..650).contains(&hellos), "{hellos}");
}

#[test]
fn a_unicast_over_the_allowance_is_taken_later_and_replays_spend_none_of_it() {
    let mut world = line(basic(), 2);
    let frames = world.listen();
    world.say(1, Some(0), hello());
    world.run(ms(1));
    let recorded = frames.borrow().iter().rfind(|it| it.from == 1).unwrap().frame.clone();
    (0..2000).for_each(|_| world.receive(0, mac(1), &recorded));
    assert_eq!(world.refusals(0, Refusal::RateLimited), 0);
    // A correct node's pacer would not send this fast, so the allowance is spent by broadcasts.
    (0..1100).for_each(|_| world.say(1, None, hello()));
    world.say(1, Some(0), Message::Recall((pair(0, 1), [0; 16])));
    world.run(ms(5));
    assert_eq!(world.refusals(0, Refusal::UnknownQuery), 0);
    world.run(ms(50));
    world.assert_refused(0, Refusal::UnknownQuery);
    world.assert_refused(0, Refusal::RateLimited);
}
