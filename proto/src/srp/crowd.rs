//! Decides how long to delay a query's rebroadcast, and whether to suppress the rebroadcast.
//!
//! Suppression relies on the neighbour lists in hellos, which are not authenticated. A false list
//! can suppress an ordinary query, but the thorough query that follows is always relayed.

use std::time::Duration;

use crate::context::{Context, Neighbor};
use crate::identity::MemberId;
use crate::wire::Query;

/// A node with fewer neighbours than this never suppresses a rebroadcast.
const MIN_NEIGHBORS_TO_SUPPRESS: usize = 6;
/// A rebroadcast is suppressed only if this many neighbours besides the first have sent the query,
/// so that the source still gets a choice of paths.
const OTHER_RELAYS: usize = 1;

/// How long to wait before rebroadcasting a query from `sender`: 0.5 to 1.5 relay windows at
/// random, and up to two more if the link is lossy. So the copy that came by the best path usually
/// arrives first, and is the only one relayed.
pub(crate) fn relay_delay(cx: &mut Context, sender: MemberId) -> Duration {
    let loss = cx.neighbors.get(&sender).map_or(0.0, |link| 1.0 - link.delivery.share());
    cx.jitter(cx.relay_window()) + cx.relay_window().mul_f64(0.5 + 2.0 * loss)
}

/// How many of `senders` listed `neighbor` in their last hello.
pub(super) fn coverage(cx: &Context, senders: &[MemberId], neighbor: MemberId) -> usize {
    let audiences = senders.iter().filter_map(|sender| cx.audiences.get(sender));
    audiences.filter(|audience| audience.members.contains(&neighbor)).count()
}

/// Whether to suppress a rebroadcast of `query`, because the neighbours in `heard`, which have
/// already sent it, reach all of this node's other neighbours.
pub(super) fn is_needless(cx: &Context, query: &Query, heard: &[MemberId]) -> bool {
    let is_reached = |(neighbor, link): (&MemberId, &Neighbor)| {
        let mut audiences = heard.iter().filter_map(|sender| cx.audiences.get(sender));
        heard.contains(neighbor)
            || cx.is_fringe(*neighbor)
            || audiences.any(|audience| {
                audience.has_strong_link_to(*neighbor)
                    || (!link.is_strong() && audience.members.contains(neighbor))
            })
    };
    !query.is_thorough()
        && cx.neighbors.len() >= MIN_NEIGHBORS_TO_SUPPRESS
        && heard.len() > OTHER_RELAYS
        && cx.neighbors.iter().all(is_reached)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::Audience;
    use crate::srp::example::{AIR, add_neighbor, context, member, members, query};

    /// A radio whose neighbours are members 1 to `count`. Member 1 reports strong links to them all.
    fn crowd(count: u8) -> Context {
        let mut cx = context(AIR);
        (1..=count).for_each(|neighbor| _ = add_neighbor(&mut cx, neighbor));
        let members = Vec::from_iter((2..=count).map(member));
        cx.audiences.insert(member(1), Audience { strong: members.len(), members });
        cx
    }

    #[test]
    fn a_rebroadcast_is_needless_among_six_neighbours_once_two_have_sent_it_unless_it_is_thorough()
    {
        let (ordinary, heard) = (query(1, &[9, 0]), members(&[1, 2, 3]));
        let thorough = Query { options: vec![Query::THOROUGH], ..ordinary.clone() };
        assert_eq!(
            [1, 2, 3].map(|count| is_needless(&crowd(6), &ordinary, &heard[..count])),
            [false, true, true]
        );
        assert!(!is_needless(&crowd(5), &ordinary, &heard));
        assert!(!is_needless(&crowd(6), &thorough, &heard));
    }

    #[test]
    fn a_neighbour_that_others_reach_only_weakly_needs_a_rebroadcast_if_this_node_reaches_it_well()
    {
        for (our_delivery, is_listed, expected) in
            [(1000, true, false), (500, true, true), (500, false, false)]
        {
            let mut cx = crowd(6);
            add_neighbor(&mut cx, 7).delivery.0 = our_delivery;
            cx.audiences
                .get_mut(&member(1))
                .unwrap()
                .members
                .extend(is_listed.then_some(member(7)));
            assert_eq!(is_needless(&cx, &query(1, &[9, 0]), &members(&[1, 2])), expected);
        }
    }

    #[test]
    fn a_copy_that_came_by_a_lossy_link_is_delayed_longer() {
        for (delivery, windows) in [(1000, 0.5..=1.5), (250, 2.0..=3.0)] {
            let mut cx = crowd(6);
            add_neighbor(&mut cx, 1).delivery.0 = delivery;
            for _ in 0..20 {
                let delay = relay_delay(&mut cx, member(1)).div_duration_f64(cx.relay_window());
                assert!(windows.contains(&delay), "{delay}");
            }
        }
    }
}
