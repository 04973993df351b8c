//! Leaves out a rebroadcast that would reach nobody new.
//!
//! A broadcast's tags show whom its sender hears. They are only a hint: a false one can hold back a
//! first query, and the thorough one that follows is always relayed.

use crate::context::{CROWD, Context};
use crate::identity::MemberId;
use crate::wire::Query;

/// Other relays that must have been heard, so that the source still has routes to choose from.
const OTHER_RELAYS: usize = 3;

/// `heard` are the neighbours that have sent us this query.
pub fn is_needless(cx: &Context, query: &Query, heard: &[MemberId]) -> bool {
    let reached = |neighbor: &MemberId| {
        let hears_it = |sender| cx.audiences.get(sender).is_some_and(|all| all.contains(neighbor));
        heard.contains(neighbor) || heard.iter().any(hears_it)
    };
    query.options.is_empty()
        && cx.neighbors.len() >= CROWD
        && heard.len() > OTHER_RELAYS
        && cx.neighbors.keys().all(reached)
}
