//! A relay's role in a discovery: forwarding queries (step 2.2) and replies (step 4).

use super::checks::{
    avoids_a_common_relay, check_loop_free, check_members, check_metric_count, check_precursor,
    prefix_cost, query_path,
};
use super::seen::Seen;
use super::sent::{ReceivedReply, ReplyStatus, SentQuery};
use crate::context::Context;
use crate::identity::MemberId;
use crate::metric::Rules;
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{MAX_HOPS, Message, Pair, Query, QueryId};

/// The most copies of an ordinary query that are relayed. Each after the first must have come by a
/// clearly better path.
const MAX_COPIES: usize = 4;

pub(crate) struct Relay {
    seen: Seen<SentQuery>,
}

/// The neighbour from which this node received a query, given the copy with this node appended.
fn came_from(relayed: &Query) -> MemberId {
    *relayed.node_list.iter().rev().nth(1).unwrap_or(&relayed.pair.source)
}

impl Relay {
    pub(crate) fn new() -> Self {
        Self { seen: Seen::new() }
    }

    /// Finds the copy that this node relayed, and to which the sender of `copy` appended itself.
    pub(super) fn extended_by(&mut self, copy: &Query) -> Option<&mut SentQuery> {
        self.seen.copies_mut(copy).find(|sent| sent.is_extended_by(copy))
    }

    /// Steps 2.2.1 to 2.2.4: checks a query, and returns it with this node appended. Records
    /// nothing.
    pub(crate) fn extend(
        &self,
        cx: &Context,
        sender: MemberId,
        query: Query,
    ) -> Result<Query, Refusal> {
        require(query.next_in_guide().is_none_or(|next| next == cx.me), Refusal::NotInGuide)?;
        let mut relayed = query.clone();
        relayed.node_list.push(cx.me);
        if cx.rules.augmented() {
            relayed.metric_list.push(cx.metric_to(sender)?);
        }
        // Step 2.2.1.
        require(!self.previously_seen(cx.rules, &relayed), Refusal::DuplicateQuery)?;
        // Step 2.2.2.
        check_precursor(&query, sender)?;
        // Step 2.2.3, with this node on the list.
        let path = query_path(&relayed);
        check_loop_free(&path)?;
        // Step B 2.2.4.a.
        check_metric_count(cx.rules, &query)?;
        require(relayed.node_list.len() < MAX_HOPS, Refusal::HopLimit)?;
        check_members(cx, &path)?;
        Ok(relayed)
    }

    /// Steps 2.2.5 and B 2.2.7: remembers a copy as it leaves. Until then the copy does not count
    /// as seen, so a copy that is stuck in the backlog behind an attacker's queries suppresses no
    /// other.
    pub(crate) fn record(&mut self, cx: &Context, relayed: &Query) -> Result<(), Refusal> {
        self.seen.record(cx.now, came_from(relayed), relayed, SentQuery::new(cx, relayed.clone()))
    }

    pub(super) fn has_relayed(&self, query: &Query) -> bool {
        self.seen.copies(query).next().is_some()
    }

    /// Step 2.2.1: whether `relayed` is a duplicate. A later copy is not a duplicate if it came by
    /// a clearly better path, or the fastest path would hide the best one. Nor is a copy of a
    /// thorough query that avoids a relay common to the earlier copies.
    pub(super) fn previously_seen(&self, rules: Rules, relayed: &Query) -> bool {
        let cost = prefix_cost(rules, relayed);
        let lists = self.seen.copies(relayed).map(|earlier| earlier.query.node_list.as_slice());
        !avoids_a_common_relay(relayed, lists)
            && self.seen.copies(relayed).enumerate().any(|(index, earlier)| {
                index + 1 >= MAX_COPIES
                    || earlier.query.node_list == relayed.node_list
                    || !cost.clearly_beats(prefix_cost(rules, &earlier.query))
            })
    }

    /// Steps 4.2 to 4.2.2. A reply does not carry A, so it may match several recorded queries. It
    /// is checked against each, and the result of the check that got furthest is returned.
    pub(super) fn check_reply(
        &self,
        cx: &Context,
        received: &ReceivedReply,
    ) -> Result<ReplyStatus, Refusal> {
        let verdicts = (self.seen.matching(received.reply.pair, received.reply.id))
            .map(|sent| sent.check_reply(cx, received));
        let furthest = verdicts.min_by_key(|verdict| match verdict {
            Ok(ReplyStatus::Passed) => 0,
            Ok(ReplyStatus::Early) => 1,
            Err(Refusal::WrongPrefix) => 3,
            Err(_) => 2,
        });
        furthest.unwrap_or(Err(Refusal::UnknownQuery))
    }

    /// Step 4.4: adds this node's ticket to the reply, and sends the reply on towards S.
    pub(crate) fn forward(cx: &mut Context, received: ReceivedReply) {
        let (successor, predecessor) = (received.successor(), received.path[received.position - 1]);
        let mut reply = received.reply;
        reply.tickets.push(cx.ticket());
        cx.send_for(successor, predecessor, Message::Reply(reply));
    }

    /// Answers a recall: unicasts to `asker` this node's relayed copies of the query that came from
    /// `asker`, which failed to overhear them.
    pub(super) fn recall(
        &self,
        cx: &mut Context,
        asker: MemberId,
        (pair, id): (Pair, QueryId),
    ) -> Result<(), Refusal> {
        let came_from_asker = |sent: &&SentQuery| came_from(&sent.query) == asker;
        let mut found = false;
        for sent in self.seen.matching(pair, id).filter(came_from_asker).take(MAX_HOPS) {
            cx.send_for(asker, asker, Message::Query(sent.query.clone()));
            found = true;
        }
        require(found, Refusal::UnknownQuery)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.seen.poll_timeout()
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.seen.handle_timeout(now);
    }
}
