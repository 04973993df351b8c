//! When, and in which class, a node's discovery roles send their queries.

use super::example::{AIR, add_neighbor, at, context, member, ms, query};
use super::*;
use crate::action::Port;

/// A radio with ten neighbours, so that its relay window is over zero.
fn in_a_crowd() -> (Srp, Context) {
    let mut cx = context(AIR);
    (1..=10).for_each(|neighbor| _ = add_neighbor(&mut cx, neighbor));
    (Srp::new(), cx)
}

#[test]
fn discoveries_on_air_are_two_relay_windows_apart_or_three_seconds_while_a_crowd_meets() {
    for (millis, is_slowed) in [(19_999, true), (20_000, false), (20_001, false)] {
        let (mut srp, mut cx) = in_a_crowd();
        cx.now = at(millis);
        cx.pacer(Port(0)).is_meeting = true;
        srp.discover(&mut cx, member(1), Scope::Along(Vec::new()));
        let gap = if is_slowed { ms(3000) } else { cx.relay_window() * 2 };
        assert_eq!(srp.next_discovery(&cx), cx.now + gap, "{millis}");
    }
}

#[test]
fn a_later_copy_is_relayed_as_surplus_unless_the_query_is_thorough() {
    for (options, is_later, class) in [
        (vec![], false, Class::Relay),
        (vec![], true, Class::Surplus),
        (vec![Query::THOROUGH], true, Class::Relay),
    ] {
        let (mut srp, mut cx) = in_a_crowd();
        let copy = |path| Query { options: options.clone(), ..query(1, path) };
        if is_later {
            srp.relay.record(&cx, &copy(&[2, 4, 5, 0])).unwrap();
        }
        srp.handle_query(&mut cx, member(2), copy(&[2])).unwrap();
        cx.now = cx.now + ms(1000);
        assert_eq!(srp.backlog.pop(&mut cx).unwrap().class, class);
    }
}

#[test]
fn a_flood_is_repeated_by_unicast_to_a_lossy_neighbour_unless_that_has_answered_it() {
    for has_answered in [false, true] {
        let (mut srp, mut cx) = in_a_crowd();
        cx.neighbors.get_mut(&member(1)).unwrap().delivery.0 = 800;
        srp.discover(&mut cx, member(1), Scope::Flood);
        let Message::Query(Query { pair, id, .. }) = cx.outbox.pop_front().unwrap().message else {
            panic!("the flood did not leave");
        };
        if has_answered {
            let (authenticator, tickets) = (Default::default(), vec![cx.ticket()]);
            let reply =
                Reply { pair, id, authenticator, route: vec![], metric_list: vec![], tickets };
            // Even a reply that fails its checks shows that the query arrived.
            srp.handle_reply(&mut cx, member(1), reply).unwrap_err();
        }
        cx.now = cx.now + ms(100);
        srp.handle_timeout(&mut cx);
        let repairs = Vec::from_iter(cx.outbox.iter().map(|outgoing| outgoing.to));
        assert_eq!(repairs, if has_answered { vec![] } else { vec![Some(member(1))] });
    }
}
