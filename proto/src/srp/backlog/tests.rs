use super::*;
use crate::pacer::Carrier;
use crate::srp::example::{AIR, add_neighbor, context, member, members, ms, query};
use crate::wire::Note;

/// Queues `query`, due at once.
fn push(backlog: &mut Backlog, cx: &mut Context, query: Query, is_optional: bool) {
    let now = cx.now;
    backlog.push(cx, query, now, is_optional);
}

/// Passes a query through the queue, and returns its class.
fn class(backlog: &mut Backlog, cx: &mut Context, query: Query, is_optional: bool) -> Class {
    push(backlog, cx, query, is_optional);
    backlog.pop(cx).unwrap().class
}

/// How many queries along `path` pass in the `Relay` class at this moment.
fn light_queries(backlog: &mut Backlog, cx: &mut Context, path: &[u8]) -> usize {
    (0..=255).filter(|q| class(backlog, cx, query(*q, path), false) == Class::Relay).count()
}

#[test]
fn a_note_or_a_second_copy_cannot_delay_floods() {
    let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
    let note =
        Note { receiver_ticket: cx.ticket(), sender_ticket: cx.ticket(), fields: <_>::default() };
    let note = Query { options: note.to_options(&[]).unwrap(), ..query(1, &[0]) };
    let mut class = |query, is_optional| class(&mut backlog, &mut cx, query, is_optional);
    assert_eq!([class(query(1, &[0]), false), class(note, false)], [Class::Flood, Class::Surplus]);
    let copies = [false, true].map(|is_optional| class(query(1, &[2, 0]), is_optional));
    assert_eq!(copies, [Class::Relay, Class::Surplus]);
}

#[test]
fn a_member_is_heavy_after_32_queries_and_the_node_that_relays_them_is_charged_no_further() {
    let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
    assert_eq!(light_queries(&mut backlog, &mut cx, &[3, 2, 0]), 32);
    // On a wire, a member earns a query every 12 ms. A heavy member can owe up to four.
    cx.now = cx.now + ms(12 * 10);
    assert_eq!(light_queries(&mut backlog, &mut cx, &[2, 0]), 10);
    assert_eq!(light_queries(&mut backlog, &mut cx, &[3, 0]), 6);
}

#[test]
fn a_member_is_charged_once_for_an_ordinary_query_and_for_each_copy_of_a_thorough_one() {
    for (options, left) in [(vec![], 31), (vec![Query::THOROUGH], 29)] {
        let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
        for relay in 4..7 {
            let copy = Query { options: options.clone(), ..query(1, &[3, relay, 0]) };
            push(&mut backlog, &mut cx, copy, false);
        }
        while backlog.pop(&mut cx).is_some() {}
        assert_eq!(light_queries(&mut backlog, &mut cx, &[3, 0]), left);
    }
}

#[test]
fn a_full_queue_drops_the_oldest_query_of_its_largest_branch() {
    let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
    let of = |backlog: &Backlog, source| -> Vec<u8> {
        let queries = backlog.waiting.iter().map(|waiting| &waiting.query);
        queries
            .filter(|query| query.pair.source == member(source))
            .map(|query| query.id[0])
            .collect()
    };
    // All three sources are behind one neighbour.
    for (source, count) in [(3, 2), (4, 255), (5, 2)] {
        (0..count).for_each(|q| push(&mut backlog, &mut cx, query(q, &[source, 2, 0]), false));
    }
    assert_eq!([of(&backlog, 3), of(&backlog, 5)], [[0, 1], [0, 1]]);
    assert_eq!(of(&backlog, 4), Vec::from_iter(3..255));
    assert_eq!(cx.refused, [(Refusal::QueryBacklogFull, 3)].into());
}

#[test]
fn a_neighbour_counts_as_heard_if_it_is_no_farther_from_the_source_than_this_node() {
    let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
    for path in [&[3, 4, 0][..], &[3, 4, 5, 0], &[3, 4, 5, 6, 0]] {
        push(&mut backlog, &mut cx, query(1, path), false);
    }
    assert_eq!(backlog.pop(&mut cx).unwrap().heard, members(&[4, 5]));
}

#[test]
fn pruning_drops_only_the_needless_copies_of_one_query() {
    let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
    let queries = [query(1, &[3, 4, 0]), query(2, &[3, 4, 0]), query(1, &[3, 5, 0])];
    queries.iter().for_each(|query| push(&mut backlog, &mut cx, query.clone(), false));
    backlog.prune(&mut cx, &queries[0], |copy| copy.came_by(member(4)));
    assert!(backlog.waiting.iter().map(|waiting| &waiting.query).eq(&queries[1..]));
}

/// A node with enough neighbours for its relay window to be over zero.
fn in_a_crowd(carrier: Carrier) -> (Backlog, Context) {
    let mut cx = context(carrier);
    (1..=10).for_each(|neighbor| _ = add_neighbor(&mut cx, neighbor));
    (Backlog::default(), cx)
}

/// How many relay windows this node's own flood has yet to wait.
fn own_wait(backlog: &Backlog, cx: &Context) -> f64 {
    let own = backlog.waiting.iter().find(|waiting| waiting.class == Class::Flood).unwrap();
    (own.due - cx.now).div_duration_f64(cx.relay_window())
}

#[test]
fn on_air_a_flood_waits_three_to_nine_relay_windows_after_any_other_flood() {
    for (carrier, other, is_deferred) in
        [(AIR, &[2, 0][..], true), (AIR, &[0], true), (Carrier::Wire, &[2, 0], false)]
    {
        let (mut backlog, mut cx) = in_a_crowd(carrier);
        let waits = Vec::from_iter((0..50).map(|q| {
            cx.now = cx.now + ms(1000);
            backlog = Backlog::default();
            class(&mut backlog, &mut cx, query(q, other), false);
            push(&mut backlog, &mut cx, query(q, &[0]), false);
            own_wait(&backlog, &cx)
        }));
        let allowed = if is_deferred { 2.99..=9.0 } else { 0.0..=0.0 };
        assert!(waits.iter().all(|wait| allowed.contains(wait)), "{waits:?}");
        assert_eq!(waits.iter().any(|wait| *wait > 6.0), is_deferred);
    }
}

#[test]
fn only_new_floods_postpone_this_nodes_flood_and_only_for_two_seconds() {
    for (after, q, is_postponed) in [(1999, 2, true), (2000, 2, false), (1999, 1, false)] {
        let (mut backlog, mut cx) = in_a_crowd(AIR);
        push(&mut backlog, &mut cx, query(0, &[0]), false);
        push(&mut backlog, &mut cx, query(1, &[3, 4, 0]), false);
        cx.now = cx.now + ms(after);
        push(&mut backlog, &mut cx, query(q, &[3, 5, 0]), false);
        assert_eq!(own_wait(&backlog, &cx) > 0.0, is_postponed, "{after}, {q}");
    }
}

#[test]
fn a_query_waits_for_its_own_class_and_is_dropped_after_three_seconds() {
    let (mut backlog, mut cx) = (Backlog::default(), context(Carrier::Wire));
    let began = cx.now;
    cx.pacer(crate::Port(0)).charge(began, Class::Relay, ms(60_000));
    push(&mut backlog, &mut cx, query(1, &[2, 0]), false);
    assert_eq!(backlog.poll_timeout(&cx), Some(cx.ready(Class::Relay)));
    for (after, waiting) in [(3000, 1), (3001, 0)] {
        cx.now = began + ms(after);
        assert!(backlog.pop(&mut cx).is_none());
        assert_eq!(backlog.waiting.len(), waiting);
    }
}
