//! Notes between members, and what a relay can and cannot do to them.

use srp_proto::Description;
use srp_proto::internal::{MAX_NOTES, reply_authenticator};
use srp_sim::rig::*;

/// Runs node 0's inquiry to its end.
fn inquire(world: &mut World, member: usize) -> Option<Description> {
    let read = world.log.len();
    world.with_node(0, |node, now| node.handle_inquiry(now, id(member)));
    world.run(ms(13_000));
    let answer = |record: &Record| match &record.what {
        Observed::Described(_, answer) => Some(answer.clone()),
        _ => None,
    };
    world.log[read..].iter().find_map(answer).expect("the inquiry hangs")
}

fn ours() -> Option<Description> {
    Some(Description { release: Some(env!("CARGO_PKG_VERSION").into()), features: Features::OURS })
}

fn note_in(message: &Message) -> Option<Query> {
    pick!(Query)(message).filter(Query::has_note)
}

#[test]
fn a_member_says_what_it_runs_from_next_door_and_from_the_hop_limit() {
    for size in [2, 4, 33] {
        let mut world = line(Metric::Etx.rules(), size);
        assert_eq!(inquire(&mut world, size - 1), ours(), "{size} nodes");
    }
    let mut world = line(basic(), 2);
    assert_eq!([inquire(&mut world, 0), inquire(&mut world, 9)], [ours(), None]);
    assert_eq!(world.stations[0].node.links().next().unwrap().1.features, Features::OURS);
}

#[test]
fn a_relay_that_strips_alters_or_swallows_a_note_makes_nobody_look_old() {
    for trick in ["strip", "alter", "swallow the answer"] {
        let mut world = line(basic(), 3);
        world.corrupt(1, move |agent, mut event| {
            if let Event::Heard(_, Message::Query(query)) = &mut event
                && query.has_note()
            {
                match trick {
                    "strip" => query.options = [&[Query::GUIDED], &query.options[1..6]].concat(),
                    "alter" => *query.options.last_mut().unwrap() ^= 1,
                    _ if query.pair.source == id(2) => return,
                    _ => {}
                }
            }
            agent.obey(event);
        });
        assert_eq!(inquire(&mut world, 2), None, "{trick}");
        let refused = world.refusals(2, Refusal::BadQueryAuthenticator) > 0;
        assert_eq!(refused, trick != "swallow the answer");
    }
}

#[test]
fn a_member_that_answers_a_note_as_a_plain_query_is_the_first_release() {
    let mut world = line(basic(), 3);
    world.corrupt(2, |agent, mut event| {
        if let Event::Saying(said) = &mut event {
            if note_in(&said.message).is_some() {
                return;
            }
            if let Message::Reply(reply) = &mut said.message {
                let key = agent.keyring.key_to(id(0), Purpose::Reply).unwrap();
                reply.authenticator = reply_authenticator(&key, basic(), reply, false);
            }
        }
        agent.obey(event);
    });
    let first = Description { release: None, features: Features::default() };
    assert_eq!(inquire(&mut world, 2), Some(first));
}

#[test]
fn invariant_6_a_replayed_note_is_not_read_again() {
    let mut world = line(basic(), 3);
    let frames = world.listen();
    assert_eq!(inquire(&mut world, 2), ours());
    let note = Message::Query(said(&frames, 1, 2, note_in).remove(0));
    world.expect_refusal(1, 2, note.clone(), Refusal::DuplicateQuery);
    world.run(ms(30_000));
    world.expect_refusal(1, 2, note.clone(), Refusal::StaleTicket);
    world.restart(2);
    world.run(ms(1000));
    world.expect_refusal(1, 2, note, Refusal::StaleTicket);
}

#[test]
fn only_so_many_notes_are_read_from_one_member() {
    let mut world = line(basic(), 2);
    world.lookup(0, 1).unwrap();
    for _ in 0..MAX_NOTES + 1 {
        world.with_node(0, |node, now| node.handle_inquiry(now, id(1)));
        world.run(ms(10));
    }
    let answers = world.log.iter().filter(|it| matches!(it.what, Observed::Described(..)));
    assert_eq!((answers.count(), world.refusals(1, Refusal::RateLimited)), (MAX_NOTES, 1));
}
