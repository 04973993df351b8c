//! Each case in the proofs of Lemmas 1 to 3, played out by an adversary with valid keys. Each test
//! asserts what the source ends up with, and which check refused the attack.

use srp_proto::internal::{Outgoing, query_authenticator, reply_authenticator};
use srp_sim::rig::*;

/// Asserts that the source accepts no route, because `node` refuses for this reason.
#[track_caller]
fn fails_at(world: &mut World, node: usize, refusal: Refusal) {
    let last = world.stations.len() - 1;
    assert_eq!(world.lookup(0, last), Err(LookupError::NoRoute));
    assert_eq!(world.discovered(0), [[0; 0]; 0]);
    world.assert_refused(node, refusal);
}

fn edit_queries(world: &mut World, node: usize, edit: impl Fn(&mut Query) + 'static) {
    world.tamper(node, move |message| {
        if let Message::Query(query) = message {
            edit(query);
        }
    });
}

fn edit_replies(world: &mut World, node: usize, edit: impl Fn(&mut Reply) + 'static) {
    world.tamper(node, move |message| {
        if let Message::Reply(reply) = message {
            edit(reply);
        }
    });
}

/// The adversary shows its precursor an honest query and its successor an edited one, and hands the
/// reply unchecked to `back_to`.
fn two_faced(world: &mut World, node: usize, back_to: usize, edit: impl Fn(&mut Query) + 'static) {
    world.corrupt(node, move |agent, event| match event {
        Event::Saying(said) if matches!(said.message, Message::Query(_)) => {
            let mut edited = said.message.clone();
            if let Message::Query(query) = &mut edited {
                edit(query);
            }
            agent.send(id(node - 1), said.message);
            agent.send(id(node + 1), edited);
        }
        Event::Heard(_, Message::Reply(mut reply)) => {
            reply.tickets.push(Ticket::default());
            agent.send(id(back_to), Message::Reply(reply));
        }
        other => agent.obey(other),
    });
}

#[test]
fn lemma_1_an_identity_listed_twice_is_caught_by_a_relay_or_by_the_destination() {
    for (size, repeated) in [(4, 1), (4, 2), (5, 1), (5, 2)] {
        let mut world = line(basic(), size);
        edit_queries(&mut world, 2, move |query| query.node_list.insert(0, id(repeated)));
        fails_at(&mut world, 3, Refusal::Loop);
    }
}

#[test]
fn lemma_1_a_replayed_query_makes_nobody_append_itself_twice() {
    let mut world = line(basic(), 5);
    let mut again = world.intercept((0, 4), 3, pick!(Query));
    again.node_list = ids(&[2, 1, 3]);
    world.expect_refusal(3, 2, Message::Query(again.clone()), Refusal::DuplicateQuery);
    // Even when it has forgotten the query.
    world.run(ms(6000));
    world.expect_refusal(3, 2, Message::Query(again), Refusal::Loop);
}

#[test]
fn lemma_1_a_loop_relayed_by_adversaries_alone_is_caught_at_the_ends() {
    let mut world = line(basic(), 4);
    edit_queries(&mut world, 1, |query| query.node_list.push(id(1)));
    world.recruit(2, Behaviour::Tunnel, &[]);
    fails_at(&mut world, 3, Refusal::Loop);

    let mut world = line(basic(), 4);
    edit_replies(&mut world, 1, |reply| reply.route.insert(0, id(2)));
    fails_at(&mut world, 0, Refusal::Loop);
}

#[test]
fn lemma_2_first_case_a_reply_cannot_cross_a_link_that_was_never_up() {
    // Node 4 hides node 2, so the list claims a link from 1 to 3.
    let hide_2 = |query: &mut Query| query.node_list.retain(|node| *node != id(2));
    let mut world = line(basic(), 6);
    two_faced(&mut world, 4, 3, hide_2);
    fails_at(&mut world, 3, Refusal::WrongPrefix);

    // The special case: it is itself in range of node 1, and hands the reply over directly.
    let mut world = line_with_back_door(6, (1, 4));
    two_faced(&mut world, 4, 1, hide_2);
    fails_at(&mut world, 1, Refusal::WrongSuccessor);
}

/// A line, and one more link over which no query passes.
fn line_with_back_door(size: usize, (a, b): (usize, usize)) -> World {
    let mut world = world(basic(), &[&(0..size).collect::<Vec<_>>(), &[a, b]]);
    world.filter = Some(Box::new(move |it| {
        let across = [(a, b), (b, a)].contains(&(it.from, it.to));
        !(across && matches!(peek(&it.frame), Some(Message::Query(_))))
    }));
    world
}

#[test]
fn lemma_2_first_and_second_cases_a_node_cannot_relay_under_another_name() {
    for size in [4, 5] {
        let mut world = line(basic(), size);
        edit_queries(&mut world, 2, |query| query.node_list.truncate(1));
        fails_at(&mut world, 3, Refusal::WrongPrecursor);
    }
    // It appends a node that has not seen the query, and then itself again to pass 2.2.2.
    for (appended, refusal) in [(&[3][..], Refusal::WrongPrecursor), (&[3, 1], Refusal::Loop)] {
        let mut world = line(basic(), 5);
        edit_queries(&mut world, 1, move |query| query.node_list.extend(ids(appended)));
        fails_at(&mut world, 2, refusal);
    }
}

#[test]
fn lemma_2_third_case_an_edited_route_fails_the_authenticator() {
    let mut world = line(basic(), 6);
    edit_replies(&mut world, 2, |reply| {
        reply.route.remove(0);
        reply.tickets.remove(0);
    });
    fails_at(&mut world, 0, Refusal::BadReplyAuthenticator);
}

#[test]
fn lemma_2_third_case_a_node_cannot_hand_on_a_reply_as_another_or_as_the_destination() {
    for route in [&[3, 1][..], &[1]] {
        let mut world = line(basic(), 5);
        edit_replies(&mut world, 2, move |reply| reply.route = ids(route));
        fails_at(&mut world, 1, Refusal::WrongSuccessor);
    }
}

#[test]
fn lemma_2_fourth_case_an_invented_reply_fails_the_authenticator() {
    let mut world = line(basic(), 5);
    world.corrupt(2, |agent, event| match &event {
        Event::Saying(Outgoing { message: relayed @ Message::Query(query), .. }) => {
            let mut reply = invented_reply(query, &[1, 2]);
            let key = agent.keyring.key_to(id(0), Purpose::Reply).unwrap();
            reply.authenticator = reply_authenticator(&key, basic(), &reply, false);
            agent.send(id(1), relayed.clone());
            agent.send(id(1), Message::Reply(reply));
        }
        _ => agent.obey(event),
    });
    fails_at(&mut world, 0, Refusal::BadReplyAuthenticator);
}

#[test]
fn lemma_2_last_case_an_old_reply_or_one_ordered_in_advance_is_refused() {
    let mut world = line(basic(), 4);
    let old = world.intercept((0, 3), 1, pick!(Reply));
    edit_replies(&mut world, 1, move |reply| reply.authenticator = old.authenticator);
    fails_at(&mut world, 0, Refusal::BadReplyAuthenticator);

    let mut world = line(basic(), 4);
    let frames = world.listen();
    let mut early = world.query(0, 3, 1, &[1]);
    let key = world.stations[1].keyring.key_to(id(3), Purpose::Query).unwrap();
    early.authenticator = query_authenticator(&key, basic(), &early);
    world.say(1, None, Message::Query(early));
    world.run(ms(100));
    world.assert_refused(3, Refusal::BadQueryAuthenticator);
    assert!(said(&frames, 3, 2, pick!(Reply)).is_empty());
}

#[test]
fn lemma_3_an_edited_metric_in_a_reply_fails_the_authenticator() {
    let mut world = line(add(), 5);
    edit_replies(&mut world, 2, |reply| reply.metric_list[0] = 1);
    fails_at(&mut world, 0, Refusal::BadReplyAuthenticator);
}

#[test]
fn lemma_3_an_edited_earlier_metric_in_a_query_is_caught_on_the_way_back() {
    let mut world = line(add(), 6);
    two_faced(&mut world, 3, 2, |query| query.metric_list[0] = 1);
    fails_at(&mut world, 2, Refusal::WrongMetricPrefix);
}

#[test]
fn lemma_3_metrics_or_nodes_for_links_not_yet_crossed_are_refused() {
    let mut world = line(add(), 5);
    edit_queries(&mut world, 1, |query| query.metric_list.push(1));
    fails_at(&mut world, 2, Refusal::MetricCount);

    let mut world = line(add(), 5);
    edit_queries(&mut world, 1, |query| {
        query.node_list.push(id(3));
        query.metric_list.push(1);
    });
    fails_at(&mut world, 2, Refusal::WrongPrecursor);
}

/// Makes `node` an adversary that takes these values for its links to the nodes before and after.
fn skew(world: &mut World, node: usize, readings: [u32; 2]) {
    world.corrupt(node, |agent, event| agent.obey(event));
    let links: Vec<_> = world.stations[node].node.links().collect();
    for ((_, link), reading) in links.into_iter().zip(readings) {
        world.with_node(node, |core, now| core.handle_reading(now, link.hop, reading));
    }
}

#[test]
fn lemma_3_an_error_beyond_epsilon_is_refused() {
    let mut world = line(add(), 4);
    skew(&mut world, 2, [899, 1000]);
    fails_at(&mut world, 1, Refusal::MetricDisagreement);
}

#[test]
fn lemma_3_the_proofs_worst_case_succeeds_and_stays_within_the_bound() {
    // Every relay is an adversary, and node i is off by min(i, n − i) × ε on both its links.
    for (aggregate, sign, error) in
        [(Aggregate::Add, -1, 0.9), (Aggregate::Max, 1, 0.3), (Aggregate::Min, -1, 0.3)]
    {
        let mut world = line(given(aggregate), 7);
        for node in 1..6 {
            let reading = 1000 + sign * 100 * node.min(6 - node) as i32;
            skew(&mut world, node, [reading as u32; 2]);
        }
        assert_eq!(world.lookup(0, 6).unwrap().len(), 7);
        let verdict = world.verdicts(Stage::Discovered)[0].verdict;
        let (claimed, actual) = verdict.totals.unwrap();
        assert!(
            ((claimed - actual).abs() - error).abs() < 1e-9,
            "{aggregate:?}: {claimed} for {actual}"
        );
        assert!(verdict.is_correct());
    }
}

/// The proof takes each node to be equally wrong about both its links. Nothing makes it so.
#[test]
fn counter_example_to_lemma_3_two_neighbours_wrong_about_their_own_link_alone() {
    let mut world = line(add(), 4);
    skew(&mut world, 1, [1000, 9000]);
    skew(&mut world, 2, [9000, 1000]);
    assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
    assert!((0..4).all(|node| world.refusals(node, Refusal::MetricDisagreement) == 0));
    for stage in [Stage::Discovered, Stage::Confirmed] {
        let route = &world.verdicts(stage)[0];
        assert_eq!((route.verdict.fresh, route.verdict.accurate), (true, Some(false)));
        assert!(route.own_links_real && route.own_links_accurate);
    }
}

#[test]
fn counter_example_to_lemma_2_a_link_that_never_existed_is_discovered_but_never_used() {
    for rules in [basic(), add()] {
        let mut world = line(rules, 5);
        world.recruit(1, Behaviour::SpliceIn, &[3]);
        world.recruit(3, Behaviour::SpliceOut, &[1]);
        let frames = world.listen();
        assert_eq!(world.lookup(0, 4), Err(LookupError::NoRoute));
        let route = &world.verdicts(Stage::Discovered)[0];
        assert_eq!(
            (&route.path[..], route.verdict.fresh, route.verdict.weakly_fresh),
            (&[0, 1, 3, 4][..], false, true)
        );
        assert!(route.own_links_real && world.verdicts(Stage::Confirmed).is_empty());
        // Each was handed only replies to a copy that it had itself sent, by the right successor,
        // so both are independent by Definition 1.
        for (from, to, route) in [(4, 3, ids(&[3, 1])), (2, 1, ids(&[3, 2, 1]))] {
            let sent = said(&frames, to, from, pick!(Query)).remove(0).node_list;
            assert!(route.iter().rev().take(sent.len()).eq(&sent));
            assert_eq!(said(&frames, from, to, pick!(Reply))[0].route, route);
        }
        for node in [1, 3] {
            let refused = world.stations[node].node.refused().keys();
            assert!(refused.filter(|it| **it > Refusal::DuplicateQuery).eq(&[]), "node {node}");
        }
    }
}
