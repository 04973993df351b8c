//! When to rebroadcast a query among other nodes that are about to, and when not to at all.
//!
//! A broadcast's tags show whom its sender hears. They are only a hint: a false one can hold back a
//! first query, and the thorough one that follows is always relayed.

use std::time::Duration;

use crate::context::{Context, Neighbor};
use crate::identity::MemberId;
use crate::wire::Query;

/// With fewer neighbours than this, every query is worth relaying.
const CROWD: usize = 6;
/// Other relays that must have been heard, so that the source still has routes to choose from.
const OTHER_RELAYS: usize = 1;

/// How long to hold a copy from `sender`. Every hop adds to the wait, and a lossy one adds more,
/// so that the copy that came the best way is usually the first and only one relayed.
pub(crate) fn hold(cx: &mut Context, sender: MemberId) -> Duration {
    let loss = cx.neighbors.get(&sender).map_or(0.0, |link| 1.0 - link.delivery.share());
    cx.jitter(cx.relay_window()) + cx.relay_window().mul_f64(0.5 + 2.0 * loss)
}

/// How many of `senders` addressed their last broadcast to `neighbor`.
pub(super) fn coverage(cx: &Context, senders: &[MemberId], neighbor: MemberId) -> usize {
    let audiences = senders.iter().filter_map(|sender| cx.audiences.get(sender));
    audiences.filter(|audience| audience.members.contains(&neighbor)).count()
}

/// Whether a rebroadcast would reach nobody new. `heard` are the neighbours that have sent `query`.
pub(super) fn is_needless(cx: &Context, query: &Query, heard: &[MemberId]) -> bool {
    let is_reached = |(neighbor, link): (&MemberId, &Neighbor)| {
        let mut audiences = heard.iter().filter_map(|sender| cx.audiences.get(sender));
        heard.contains(neighbor)
            || cx.is_fringe(*neighbor)
            || audiences.any(|it| {
                it.has_strong_link_to(*neighbor)
                    || (!link.is_strong() && it.members.contains(neighbor))
            })
    };
    !query.is_thorough()
        && cx.neighbors.len() >= CROWD
        && heard.len() > OTHER_RELAYS
        && cx.neighbors.iter().all(is_reached)
}
