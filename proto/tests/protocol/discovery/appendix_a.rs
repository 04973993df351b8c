//! Each numbered step of Appendix A, refusing the message that it exists to refuse.

use std::collections::BTreeSet;

use srp_proto::internal::reply_authenticator;
use srp_sim::rig::*;

#[test]
fn step_1_1_q_never_repeats_even_across_restarts() {
    let mut world = line(basic(), 2);
    let frames = world.listen();
    for _ in 0..3 {
        world.rediscover(0, 1).unwrap();
        world.rediscover(0, 1).unwrap();
        world.restart(0);
        world.run(ms(500));
    }
    let queries = said(&frames, 0, 1, pick!(Query));
    assert_eq!(queries.len(), 6);
    assert_eq!(queries.iter().map(|query| query.id).collect::<BTreeSet<_>>().len(), 6);
    assert!(queries.iter().all(|query| query.node_list.is_empty()));
}

#[test]
fn only_one_discovery_for_a_destination_runs_at_a_time() {
    let mut world = line(basic(), 3);
    let frames = world.listen();
    for _ in 0..5 {
        world.ask(0, 2, false);
    }
    world.run(ms(1000));
    assert_eq!(said(&frames, 0, 1, pick!(Query)).len(), 1);
}

#[test]
fn steps_1_1_and_3_1_a_query_is_not_a_one_hop_reply() {
    let mut world = line(basic(), 2);
    let query = world.intercept((0, 1), 0, pick!(Query));
    let Query { pair, id, authenticator, .. } = query;
    let tickets = vec![Ticket::default()];
    let reply = Reply { pair, id, authenticator, route: vec![], metric_list: vec![], tickets };
    world.expect_refusal(1, 0, Message::Reply(reply), Refusal::BadReplyAuthenticator);
}

#[test]
fn step_2_2_1_a_query_is_relayed_once() {
    let mut world = line(basic(), 4);
    let frames = world.listen();
    let query = world.query(0, 3, 1, &[]);
    world.say(0, None, Message::Query(query.clone()));
    world.run(ms(50));
    world.expect_refusal(0, 1, Message::Query(query), Refusal::DuplicateQuery);
    assert_eq!(said(&frames, 1, 2, pick!(Query)).len(), 1);
}

#[test]
fn step_2_2_1_a_rushed_copy_with_a_spoiled_authenticator_suppresses_nothing() {
    let mut world = world(basic(), &[&[0, 1, 2, 3], &[0, 4, 2]]);
    world.connect(1, 2, Conditions { delay: ms(10), ..Default::default() });
    world.tamper(4, |message| {
        if let Message::Query(query) = message {
            query.authenticator.0[0] ^= 1;
        }
    });
    assert_eq!(world.lookup(0, 3), Ok(vec![0, 1, 2, 3]));
    world.assert_refused(3, Refusal::BadQueryAuthenticator);
}

#[test]
fn step_2_2_1_a_refused_copy_is_not_recorded_as_seen() {
    let mut world = world(basic(), &[&[0, 1, 2], &[3, 1]]);
    let frames = world.listen();
    let query = Message::Query(world.query(0, 2, 1, &[]));
    world.expect_refusal(3, 1, query.clone(), Refusal::WrongPrecursor);
    world.say(0, None, query);
    world.run(ms(50));
    assert_eq!(said(&frames, 2, 1, pick!(Reply)).len(), 1);
}

#[test]
fn steps_2_2_2_and_2_3_2_the_last_entry_must_be_the_sender() {
    let mut world = line(basic(), 5);
    for receiver in [3, 4] {
        for list in [&[][..], &[1], &[receiver - 1, 1]] {
            let query = Message::Query(world.query(0, 4, 1, list));
            world.expect_refusal(receiver - 1, receiver, query, Refusal::WrongPrecursor);
        }
    }
}

#[test]
fn steps_2_2_3_and_2_3_3_a_loop_is_refused_even_through_an_end() {
    let mut world = line(basic(), 5);
    for receiver in [3, 4] {
        let sender = receiver - 1;
        for list in [[sender, 1, sender], [1, 0, sender], [1, 4, sender], [receiver, 1, sender]] {
            let query = Message::Query(world.query(0, 4, 1, &list));
            world.expect_refusal(sender, receiver, query, Refusal::Loop);
        }
    }
}

#[test]
fn steps_2_2_4_and_3_1_the_list_grows_and_comes_back_reversed() {
    let mut world = line(basic(), 5);
    let frames = world.listen();
    assert_eq!(world.lookup(0, 4), Ok(vec![0, 1, 2, 3, 4]));
    assert_eq!(said(&frames, 3, 4, pick!(Query))[0].node_list, ids(&[1, 2, 3]));
    let reply = &said(&frames, 4, 3, pick!(Reply))[0];
    assert_eq!((&reply.route, &reply.metric_list), (&ids(&[3, 2, 1]), &vec![]));
}

#[test]
fn steps_2_1_2_and_2_2_5_a_lost_overhearing_is_made_good() {
    let mut world = line(basic(), 5);
    world.filter = Some(Box::new(|delivery| {
        let is_query = matches!(peek(&delivery.frame), Some(Message::Query(_)));
        !(is_query && is_broadcast(&delivery.frame) && delivery.to < delivery.from)
    }));
    world.ask(0, 4, false);
    world.run(ms(100));
    assert_eq!(world.trace(0, 4), [0, 1, 2, 3, 4]);
}

#[test]
fn step_2_2_5_nobody_is_overheard_on_anothers_behalf() {
    let mut world = world(basic(), &[&[0, 1, 2, 3], &[4, 1]]);
    let copy = world.intercept((0, 3), 2, pick!(Query));
    world.expect_refusal(4, 1, Message::Query(copy), Refusal::WrongPrecursor);
}

#[test]
fn step_2_3_1_the_destination_answers_each_precursor_once_up_to_a_cap() {
    let chains: Vec<_> = (2..8).map(|relay| [0, relay, 1]).collect();
    let mut world = world(basic(), &chains.iter().map(|chain| &chain[..]).collect::<Vec<_>>());
    let frames = world.listen();
    world.lookup(0, 1).unwrap();
    assert_eq!(world.discovered(0).iter().collect::<BTreeSet<_>>().len(), 4);
    assert_eq!(world.discovered(0).len(), 4);
    assert_eq!(world.refusals(1, Refusal::DuplicateQuery), 2);
    let precursor = world.discovered(0)[0][1];
    let again = said(&frames, precursor, 1, pick!(Query)).remove(0);
    world.expect_refusal(precursor, 1, Message::Query(again), Refusal::DuplicateQuery);
}

#[test]
fn step_2_3_4_a_query_must_come_from_its_source() {
    let mut world = line(basic(), 3);
    let real = world.query(0, 2, 1, &[1]);
    for forged in [
        Query { authenticator: world.query(1, 2, 1, &[]).authenticator, ..real.clone() },
        Query { id: [9; 16], ..real.clone() },
        Query { options: vec![1], ..real.clone() },
    ] {
        world.expect_refusal(1, 2, Message::Query(forged), Refusal::BadQueryAuthenticator);
    }
}

#[test]
fn step_3_2_a_one_hop_reply_goes_to_the_source() {
    let mut world = line(basic(), 2);
    assert_eq!(world.lookup(0, 1), Ok(vec![0, 1]));
}

#[test]
fn step_4_1_a_reply_must_come_from_the_successor() {
    let mut world = world(basic(), &[&[0, 1, 2, 3], &[0, 4, 1]]);
    let reply = world.intercept((0, 3), 2, pick!(Reply));
    world.expect_refusal(4, 1, Message::Reply(reply.clone()), Refusal::WrongSuccessor);
    world.expect_refusal(4, 0, Message::Reply(reply.clone()), Refusal::WrongSuccessor);
    world.expect_refusal(2, 3, Message::Reply(reply.clone()), Refusal::WrongSuccessor);
    world.expect_refusal(1, 4, Message::Reply(reply), Refusal::NotOnRoute);
}

#[test]
fn step_4_2_the_successor_must_have_been_overheard() {
    // The cheat shows its copy to its successor alone, so its precursor never sees it.
    for cheat in [1, 2] {
        let mut world = line(basic(), 4);
        world.corrupt(cheat, move |agent, event| match event {
            Event::Saying(said) if matches!(said.message, Message::Query(_)) => {
                agent.send(id(cheat + 1), said.message);
            }
            other => agent.obey(other),
        });
        assert_eq!(world.lookup(0, 3), Err(LookupError::NoRoute));
        world.run(LONGEST_WAIT);
        world.assert_refused(cheat - 1, Refusal::NotInForwardList);
        assert!(world.discovered(0).is_empty());
    }
}

#[test]
fn step_4_2_an_early_reply_is_held_for_as_long_as_its_query() {
    for (late_by, accepted) in [(3900, true), (4010, false)] {
        let mut world = line(basic(), 4);
        let copy = world.intercept((0, 3), 2, pick!(Query));
        let frames = world.listen();
        world.withhold(2, pick!(Query));
        world.say(2, Some(3), Message::Query(copy.clone()));
        world.run(ms(late_by));
        world.say(2, Some(1), Message::Query(copy));
        world.run(ms(5));
        assert_eq!(said(&frames, 1, 0, pick!(Reply)).len(), usize::from(accepted));
        assert_eq!(world.refusals(1, Refusal::NotInForwardList), u64::from(!accepted));
    }
}

#[test]
fn step_4_3_a_reply_with_a_loop_is_refused() {
    let mut world = line(basic(), 5);
    let reply = world.intercept((0, 4), 2, pick!(Reply));
    for route in [[2, 3, 2, 1], [3, 0, 2, 1], [4, 3, 2, 1]] {
        let looped = Message::Reply(Reply { route: ids(&route), ..reply.clone() });
        world.expect_refusal(2, 1, looped.clone(), Refusal::Loop);
        world.expect_refusal(1, 0, looped, Refusal::Loop);
    }
}

#[test]
fn step_4_a_relay_passes_on_only_replies_to_what_it_relayed() {
    let mut world = world(basic(), &[&[0, 1, 2, 3], &[4, 0]]);
    let reply = world.intercept((0, 3), 3, pick!(Reply));
    let other_query = Reply { id: [1; 16], ..reply.clone() };
    world.expect_refusal(3, 2, Message::Reply(other_query), Refusal::UnknownQuery);
    let other_prefix = Reply { route: ids(&[2, 4]), ..reply.clone() };
    world.expect_refusal(3, 2, Message::Reply(other_prefix), Refusal::WrongPrefix);
    let no_ticket = Reply { tickets: vec![], ..reply.clone() };
    world.expect_refusal(3, 2, Message::Reply(no_ticket), Refusal::Malformed);
    world.run(LONGEST_WAIT);
    world.expect_refusal(3, 2, Message::Reply(reply), Refusal::UnknownQuery);
}

#[test]
fn step_4_5_a_changed_or_forged_reply_is_refused_and_ends_nothing() {
    let mut world = line(basic(), 4);
    let reply = world.intercept((0, 3), 1, pick!(Reply));
    let shortened =
        Reply { route: ids(&[1]), tickets: reply.tickets[1..].to_vec(), ..reply.clone() };
    world.expect_refusal(1, 0, Message::Reply(shortened.clone()), Refusal::BadReplyAuthenticator);
    let key = world.stations[1].keyring.key_to(id(0), Purpose::Reply).unwrap();
    let forged =
        Reply { authenticator: reply_authenticator(&key, basic(), &shortened, false), ..shortened };
    world.expect_refusal(1, 0, Message::Reply(forged), Refusal::BadReplyAuthenticator);

    world.say(1, Some(0), Message::Reply(reply));
    world.run(ms(20));
    assert_eq!(world.trace(0, 3), [0, 1, 2, 3]);
}

#[test]
fn step_4_5_an_old_reply_does_not_answer_a_new_query() {
    let mut world = line(basic(), 3);
    let old = world.intercept((0, 2), 1, pick!(Reply));
    world.run(LONGEST_WAIT);
    let new = world.intercept((0, 2), 1, pick!(Reply));
    world.expect_refusal(1, 0, Message::Reply(old.clone()), Refusal::UnknownQuery);
    let relabelled = Reply { id: new.id, ..old };
    world.expect_refusal(1, 0, Message::Reply(relabelled), Refusal::BadReplyAuthenticator);
}

/// When node 0 sends a query, in milliseconds, while it keeps asking for node 2.
fn query_times(world: &mut World, span: u64) -> Vec<u64> {
    let (frames, mut times) = (world.listen(), Vec::new());
    for elapsed in (0..span).step_by(10) {
        world.ask(0, 2, false);
        world.run(ms(10));
        times.resize(said(&frames, 0, 1, pick!(Query)).len(), elapsed);
    }
    times
}

#[test]
fn steps_5_1_and_5_2_reply_wait_doubles_to_its_maximum_and_resets_on_success() {
    let mut world = line(basic(), 3);
    world.withhold(2, pick!(Reply));
    assert_eq!(query_times(&mut world, 6000), [0, 200, 600, 1400, 3000, 4600]);
    world.stations[2].adversary = None;
    world.lookup(0, 2).unwrap();

    world.withhold(2, pick!(Reply));
    world.with_node(0, |node, now| node.handle_install_failure(now, pair(0, 2)));
    assert_eq!(query_times(&mut world, 700), [0, 200, 600]);
}

#[test]
fn step_5_2_a_late_reply_counts_until_its_query_closes() {
    for (late_by, accepted) in [(3900, true), (4000, false)] {
        let mut world = world(basic(), &[&[0, 1, 3], &[0, 2, 3]]);
        let late = world.intercept((0, 3), 2, pick!(Reply));
        world.run(ms(late_by));
        assert_eq!(world.discovered(0), [[0, 1, 3]]);
        world.with_node(0, |node, now| node.handle_message(now, id(2), Message::Reply(late)));
        assert_eq!(world.discovered(0).len(), 1 + usize::from(accepted));
        assert_eq!(world.refusals(0, Refusal::UnknownQuery), u64::from(!accepted));
    }
}

#[test]
fn step_5_the_first_reply_is_used_at_once_and_a_clearly_better_one_replaces_it() {
    let mut world = world(basic(), &[&[0, 1, 2, 4], &[0, 3, 4]]);
    world.connect(3, 4, Conditions { delay: ms(15), ..Default::default() });
    world.ask(0, 4, false);
    world.run(ms(15));
    assert_eq!(world.trace(0, 4), [0, 1, 2, 4]);
    assert_eq!(world.stream(0, 4, ms(300)), Duration::ZERO);
    assert_eq!((world.trace(0, 4), world.trace(4, 0)), (vec![0, 3, 4], vec![4, 3, 0]));
}

#[test]
fn a_route_has_at_most_32_hops() {
    let mut world = line(Metric::Etx.rules(), 34);
    assert_eq!(world.lookup(0, 32).unwrap().len(), 33);
    assert_eq!(world.trace(32, 0).len(), 33);
    assert_eq!(world.lookup(0, 33), Err(LookupError::NoRoute));
    world.assert_refused(32, Refusal::HopLimit);
}

#[test]
fn a_query_or_reply_that_names_a_stranger_is_refused() {
    let mut world = line(basic(), 4);
    for receiver in [2, 3] {
        let query = Message::Query(world.query(0, 3, 1, &[99, receiver - 1]));
        world.expect_refusal(receiver - 1, receiver, query, Refusal::UnknownMember);
    }
    let mut reply = world.intercept((0, 3), 1, pick!(Reply));
    reply.route[0] = id(99);
    let key = world.stations[3].keyring.key_to(id(0), Purpose::Reply).unwrap();
    reply.authenticator = reply_authenticator(&key, basic(), &reply, false);
    world.expect_refusal(1, 0, Message::Reply(reply), Refusal::UnknownMember);
}
