//! The checks that several roles in a discovery share, and the authenticators A and A′.

use crate::codec::{Codec, put_list};
use crate::context::Context;
use crate::identity::{MacKey, MemberId, Tag};
use crate::metric::{Cost, Rules};
use crate::refusal::{Refusal, require};
use crate::wire::{Query, Reply, VERSION};

/// Computes A = f_K(S, T, Q), which also covers the query's options. The input starts with a letter
/// of its own, so that A cannot pass as the A′ of a one-hop reply.
pub fn query_authenticator(key: &MacKey, rules: Rules, query: &Query) -> Tag {
    let mut text = vec![b'Q', VERSION, rules.code()];
    (query.pair, query.id).put(&mut text);
    put_list(&query.options, &mut text);
    key.tag(&[&text])
}

/// Computes A′ = f_K(S, T, Q, Route, MetricList). The input's first letter says whether T read a
/// note in the query, so that no relay can make T appear to run a release without notes.
pub fn reply_authenticator(key: &MacKey, rules: Rules, reply: &Reply, note_read: bool) -> Tag {
    let mut text = vec![if note_read { b'N' } else { b'R' }, VERSION, rules.code()];
    (reply.pair, reply.id).put(&mut text);
    put_list(&reply.route, &mut text);
    put_list(&reply.metric_list, &mut text);
    key.tag(&[&text])
}

/// The node that must have sent this copy of the query: the last relay listed, or else the source.
pub fn precursor(query: &Query) -> MemberId {
    query.node_list.last().copied().unwrap_or(query.pair.source)
}

/// The cost of the path that this copy of the query has travelled so far.
pub(super) fn prefix_cost(rules: Rules, query: &Query) -> Cost {
    rules.cost(query.node_list.len(), &query.metric_list)
}

/// Steps 2.2.2 and 2.3.2: the query must come from the last node that it lists.
pub(super) fn check_precursor(query: &Query, sender: MemberId) -> Result<(), Refusal> {
    require(precursor(query) == sender, Refusal::WrongPrecursor)
}

/// Steps 2.2.3, 2.3.3 and 4.3: no node may appear twice. `path` must include S and T.
pub fn check_loop_free(path: &[MemberId]) -> Result<(), Refusal> {
    let repeats = path.iter().enumerate().any(|(index, node)| path[..index].contains(node));
    require(!repeats, Refusal::Loop)
}

/// Steps B 2.2.4.a and B 2.3.4.a: the query must carry one metric for each relay listed, or none
/// under basic SRP.
pub(super) fn check_metric_count(rules: Rules, query: &Query) -> Result<(), Refusal> {
    let expected = rules.metric_count(query.node_list.len());
    require(query.metric_list.len() == expected, Refusal::MetricCount)
}

/// Refuses a path through a revoked or unknown member, since such a path could never be committed.
pub(crate) fn check_members(cx: &Context, path: &[MemberId]) -> Result<(), Refusal> {
    let roster = cx.keyring.roster();
    require(path.iter().all(|id| roster.member(*id).is_some()), Refusal::UnknownMember)
}

/// Whether `copy` is a thorough query that avoids a relay through which all the `earlier` copies
/// came.
///
/// Nodes act on such a copy despite steps 2.2.1 and 2.3.1. That defeats *rushing*, in which a
/// member relays a false copy early so that the true copies are dropped as duplicates: a false copy
/// must name its maker, so a true copy that avoids the maker is still accepted. (A member that also
/// floods can still suppress it.) Each accepted copy shrinks the set of common relays, so the
/// length of the first copy's list bounds their number.
pub(super) fn avoids_a_common_relay<'a>(
    copy: &Query,
    earlier: impl Iterator<Item = &'a [MemberId]>,
) -> bool {
    let earlier: Vec<_> = earlier.filter(|_| copy.is_thorough()).collect();
    let common = |relay: &&MemberId| earlier.iter().all(|list| list.contains(relay));
    let mut relays = earlier.first().into_iter().copied().flatten().filter(common);
    relays.any(|relay| !copy.node_list.contains(relay))
}

/// The whole path that a query describes: S, the relays listed, and T. A clone check seeks no T.
pub fn query_path(query: &Query) -> Vec<MemberId> {
    let destination = (!query.is_clone_check()).then_some(query.pair.destination);
    [&[query.pair.source], query.node_list.as_slice(), destination.as_slice()].concat()
}

/// Step 4.6: the whole path that a reply describes, from S to T.
pub fn reply_path(reply: &Reply) -> Vec<MemberId> {
    let relays = reply.route.iter().rev().copied();
    [reply.pair.source].into_iter().chain(relays).chain([reply.pair.destination]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srp::example::{members, query};

    #[test]
    fn a_later_copy_counts_only_if_it_is_thorough_and_avoids_a_relay_of_every_earlier_copy() {
        let earlier = [members(&[3, 4]), members(&[5, 4])];
        let counts = |flags, path: &[u8]| {
            let copy = Query { options: vec![flags], ..query(1, path) };
            avoids_a_common_relay(&copy, earlier.iter().map(Vec::as_slice))
        };
        assert!(counts(Query::THOROUGH, &[2, 3, 5]));
        assert!(!counts(Query::THOROUGH, &[2, 6, 4]));
        assert!(!counts(Query::GUIDED, &[2, 3, 5]));
    }
}
