//! The steps that more than one role runs, and the two authenticators.

use crate::codec::{Codec, put_list};
use crate::context::Context;
use crate::identity::{MacKey, MemberId, Tag};
use crate::metric::{Cost, Rules};
use crate::refusal::{Refusal, require};
use crate::wire::{Query, Reply, VERSION};

/// A = f_K(S, T, Q). The leading letter keeps a query from being read as a one-hop reply.
pub fn query_authenticator(key: &MacKey, rules: Rules, query: &Query) -> Tag {
    let mut text = vec![b'Q', VERSION, rules.code()];
    (query.pair, query.id).put(&mut text);
    put_list(&query.options, &mut text);
    key.tag(&[&text])
}

/// A′ = f_K(S, T, Q, Route, MetricList). The leading letter says whether T read a note in the
/// query, so that no relay can make T look like a release that does not.
pub fn reply_authenticator(key: &MacKey, rules: Rules, reply: &Reply, note_read: bool) -> Tag {
    let mut text = vec![if note_read { b'N' } else { b'R' }, VERSION, rules.code()];
    (reply.pair, reply.id).put(&mut text);
    put_list(&reply.route, &mut text);
    put_list(&reply.metric_list, &mut text);
    key.tag(&[&text])
}

/// The node that must have sent this copy of the query.
pub fn precursor(query: &Query) -> MemberId {
    query.node_list.last().copied().unwrap_or(query.pair.source)
}

/// The cost of the way that this copy has come.
pub(super) fn prefix_cost(rules: Rules, query: &Query) -> Cost {
    rules.cost(query.node_list.len(), &query.metric_list)
}

/// Steps 2.2.2 and 2.3.2.
pub(super) fn check_precursor(query: &Query, sender: MemberId) -> Result<(), Refusal> {
    require(precursor(query) == sender, Refusal::WrongPrecursor)
}

/// Steps 2.2.3, 2.3.3 and 4.3, on a whole path with both its ends.
pub fn check_loop_free(path: &[MemberId]) -> Result<(), Refusal> {
    let repeats = path.iter().enumerate().any(|(index, node)| path[..index].contains(node));
    require(!repeats, Refusal::Loop)
}

/// Steps B 2.2.4.a and B 2.3.4.a.
pub(super) fn check_metric_count(rules: Rules, query: &Query) -> Result<(), Refusal> {
    let expected = rules.metric_count(query.node_list.len());
    require(query.metric_list.len() == expected, Refusal::MetricCount)
}

/// A route through a revoked or unknown member could never be committed.
pub(crate) fn check_members(cx: &Context, path: &[MemberId]) -> Result<(), Refusal> {
    let roster = cx.keyring.roster();
    require(path.iter().all(|id| roster.member(*id).is_some()), Refusal::UnknownMember)
}

/// Whether a copy of a thorough query avoids a relay that all the earlier copies went through.
///
/// A false copy must name the member that made it. Acting on such copies, despite 2.2.1 and 2.3.1,
/// means that one member cannot suppress every true copy by rushing (though it may by
/// flooding). Each leaves fewer relays
/// common to all, so there are at most as many as a list has entries.
pub(super) fn avoids_a_common_relay<'a>(
    copy: &Query,
    earlier: impl Iterator<Item = &'a [MemberId]>,
) -> bool {
    let earlier: Vec<_> = earlier.filter(|_| copy.is_thorough()).collect();
    let common = |relay: &&MemberId| earlier.iter().all(|list| list.contains(relay));
    let mut relays = earlier.first().into_iter().copied().flatten().filter(common);
    relays.any(|relay| !copy.node_list.contains(relay))
}

/// S ‖ NodeList ‖ T.
pub fn query_path(query: &Query) -> Vec<MemberId> {
    [&[query.pair.source], query.node_list.as_slice(), &[query.pair.destination]].concat()
}

/// Step 4.6: S, V1, …, Vn−1, T.
pub fn reply_path(reply: &Reply) -> Vec<MemberId> {
    let relays = reply.route.iter().rev().copied();
    [reply.pair.source].into_iter().chain(relays).chain([reply.pair.destination]).collect()
}
