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
