//! Each step that Appendix B adds, and the choice of route by metric.

use srp_sim::rig::*;

fn inflate_own_metric(world: &mut World, node: usize, by: u32) {
    let hop = world.stations[node].node.links().next().unwrap().1.hop;
    world.with_node(node, |node, now| node.handle_reading(now, hop, 1000 + by));
}

#[test]
fn steps_2_1_1_and_2_2_5_a_successor_beyond_epsilon_stays_off_the_forward_list() {
    for liar in [1, 2] {
        let mut world = line(add(), 4);
        inflate_own_metric(&mut world, liar, 101);
        assert_eq!(world.lookup(0, 3), Err(LookupError::NoRoute));
        world.assert_refused(liar - 1, Refusal::MetricDisagreement);
        world.assert_refused(liar - 1, Refusal::NotInForwardList);
        assert!(world.discovered(0).is_empty());

        inflate_own_metric(&mut world, liar, 100);
        assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
    }
}

#[test]
fn steps_2_2_4_a_and_2_3_4_a_the_lists_must_be_as_long_as_each_other() {
    for (rules, wrong) in [(add(), vec![]), (add(), vec![1000; 2]), (basic(), vec![1000])] {
        let mut world = line(rules, 4);
        for destination in [2, 3] {
            let query =
                Query { metric_list: wrong.clone(), ..world.query(0, destination, 1, &[1]) };
            world.expect_refusal(1, 2, Message::Query(query), Refusal::MetricCount);
        }
        let copy = Query { metric_list: wrong.clone(), ..world.intercept((0, 3), 1, pick!(Query)) };
        world.expect_refusal(1, 0, Message::Query(copy), Refusal::MetricCount);
        let reply = Reply { metric_list: wrong, ..world.intercept((0, 3), 3, pick!(Reply)) };
        world.expect_refusal(3, 2, Message::Reply(reply), Refusal::MetricCount);
    }
}

#[test]
fn step_2_2_5_an_overheard_copy_must_keep_our_metrics() {
    let mut world = line(add(), 4);
    let mut copy = world.intercept((0, 3), 2, pick!(Query));
    copy.metric_list[0] -= 1;
    world.expect_refusal(2, 1, Message::Query(copy), Refusal::WrongMetricPrefix);
}

#[test]
fn step_2_2_5_a_successor_cannot_show_one_value_upstream_and_another_downstream() {
    let mut world = line(add(), 4);
    let honest = world.intercept((0, 3), 2, pick!(Query));
    let replies = world.listen();
    let flattering = Query { metric_list: vec![1000, 950], ..honest.clone() };
    world.say(2, Some(1), Message::Query(honest));
    world.say(2, Some(1), Message::Query(flattering.clone()));
    world.say(2, Some(3), Message::Query(flattering));
    world.run(ms(10));
    let mut reply = said(&replies, 3, 2, pick!(Reply)).remove(0);
    reply.tickets.push(Ticket::default());
    world.expect_refusal(2, 1, Message::Reply(reply), Refusal::MetricChanged);
}

#[test]
fn step_4_2_1_the_last_link_is_checked_by_the_predecessor_or_on_one_hop_by_the_source() {
    for size in [2, 3] {
        let (mut world, last) = (line(add(), size), size - 1);
        inflate_own_metric(&mut world, last, 101);
        assert_eq!(world.lookup(0, last), Err(LookupError::NoRoute));
        world.assert_refused(last - 1, Refusal::MetricDisagreement);
        assert!(world.discovered(0).is_empty());
    }
}

#[test]
fn step_4_2_2_edits_that_keep_the_aggregate_are_caught() {
    let cases = [
        (Aggregate::Add, [990, 1010]),
        (Aggregate::Max, [1, 1000]),
        (Aggregate::Min, [9000, 1000]),
    ];
    for (aggregate, prefix) in cases {
        let rules = given(aggregate);
        assert_eq!(rules.total(&prefix), rules.total(&[1000, 1000]));
        let mut world = line(rules, 5);
        let mut reply = world.intercept((0, 4), 3, pick!(Reply));
        (reply.metric_list[3], reply.metric_list[2]) = (prefix[0], prefix[1]);
        world.expect_refusal(3, 2, Message::Reply(reply), Refusal::WrongMetricPrefix);
    }
}

#[test]
fn step_4_5_the_authenticator_covers_the_metrics() {
    let mut world = line(add(), 4);
    let mut reply = world.intercept((0, 3), 1, pick!(Reply));
    reply.metric_list[0] = 1;
    world.expect_refusal(1, 0, Message::Reply(reply), Refusal::BadReplyAuthenticator);
}

#[test]
fn drift_after_relaying_fails_no_check() {
    let mut world = line(add(), 3);
    let reply = world.intercept((0, 2), 2, pick!(Reply));
    for (_, link) in world.stations[1].node.links().collect::<Vec<_>>() {
        world.with_node(1, |node, now| node.handle_reading(now, link.hop, 5000));
    }
    world.say(2, Some(1), Message::Reply(reply));
    world.run(ms(3));
    assert_eq!(world.discovered(0), [[0, 1, 2]]);
}

/// Two routes from 0 meet at 4 and go on to 5. The one through 1 is the faster.
fn choice(rules: Rules, by_1: [u32; 2], by_2_and_3: [u32; 3], last: u32) -> Vec<usize> {
    let mut world = World::new(&Cast::acquainted(6, Metric::Hops).keyrings, rules, 1);
    let links = [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4), (4, 5)];
    for ((a, b), metric) in links.into_iter().zip(by_1.into_iter().chain(by_2_and_3).chain([last]))
    {
        world.connect(a, b, Conditions { metric, delay: ms(5), ..Default::default() });
    }
    world.run(ms(1000));
    world.lookup(0, 5).unwrap()
}

#[test]
fn the_first_copy_does_not_hide_a_clearly_better_route() {
    let (fast, slow) = ([0, 1, 4, 5], [0, 2, 3, 4, 5]);
    let (cost, bandwidth) = (Metric::Cost.rules(), Metric::Bandwidth.rules());
    assert_eq!(choice(cost, [1000, 4000], [1000; 3], 1000), slow);
    assert_eq!(choice(cost, [1000, 2100], [1000; 3], 1000), fast);
    assert_eq!(choice(bandwidth, [54_000, 6000], [24_000; 3], 54_000), slow);
    assert_eq!(choice(bandwidth, [54_000; 2], [54_000; 3], 54_000), fast);
    assert_eq!(choice(given(Aggregate::Max), [1000, 4000], [2000; 3], 1000), slow);
    assert_eq!(choice(given(Aggregate::Product), [0, 700], [100; 3], 0), slow);
}

fn lossy_shortcut(metric: Metric, seed: u64, loss_from: Duration) -> World {
    let mut world = World::new(&Cast::acquainted(5, metric).keyrings, metric.rules(), seed);
    for (a, b) in [(0, 1), (1, 4), (0, 2), (2, 3), (3, 4)] {
        world.connect(a, b, Conditions::default());
    }
    world.run(loss_from);
    world.connect(1, 4, Conditions { loss: 0.4, ..Default::default() });
    world
}

#[test]
fn three_clean_hops_beat_two_with_a_link_that_loses_40_percent() {
    for metric in [Metric::Etx, Metric::Reliability] {
        for seed in 0..40 {
            let mut world = lossy_shortcut(metric, seed, Duration::ZERO);
            world.run(ms(10_000));
            assert_eq!(world.lookup(0, 4), Ok(vec![0, 2, 3, 4]), "{metric:?}, seed {seed}");
        }
    }
}

#[test]
fn a_route_in_use_moves_off_a_link_that_turns_lossy_and_stays_off() {
    for seed in 0..20 {
        let mut world = lossy_shortcut(Metric::Etx, seed, ms(60_000));
        world.stream(0, 4, ms(40_000));
        assert_eq!(world.trace(0, 4), [0, 2, 3, 4], "seed {seed}");
        for _ in 0..20 {
            assert_eq!(world.stream(0, 4, ms(10_000)), Duration::ZERO, "seed {seed}");
            assert_eq!(world.trace(0, 4), [0, 2, 3, 4], "seed {seed}");
        }
    }
}

#[test]
fn a_query_made_under_one_metric_is_not_authentic_under_another() {
    let query = line(Metric::Etx.rules(), 2).query(0, 1, 1, &[]);
    for (metric, refusals) in [(Metric::Etx, 0), (Metric::Cost, 1)] {
        let mut world = line(metric.rules(), 2);
        world.say(0, None, Message::Query(query.clone()));
        world.run(ms(1));
        assert_eq!(world.refusals(1, Refusal::BadQueryAuthenticator), refusals);
    }
}
