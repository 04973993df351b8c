//! An intermediate node: steps 2.2 and 4.4.

use super::checks::{
    avoids_a_common_relay, check_loop_free, check_members, check_metric_count, check_precursor,
    prefix_cost, query_path,
};
use super::seen::Seen;
use super::sent::{Placed, SentQuery, Standing};
use crate::context::Context;
use crate::identity::MemberId;
use crate::metric::Rules;
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{MAX_HOPS, Message, Pair, Query, QueryId};

/// How many copies of one query are relayed: the first, then only clearly better ones.
const MAX_COPIES: usize = 4;

pub(crate) struct Relay {
    seen: Seen<SentQuery>,
}

/// The precursor of the node that relayed this copy.
fn came_from(relayed: &Query) -> MemberId {
    *relayed.node_list.iter().rev().nth(1).unwrap_or(&relayed.pair.source)
}

impl Relay {
    pub(crate) fn new() -> Self {
        Self { seen: Seen::new() }
    }

    /// Our copy of a query that `copy` extends by one node.
    pub(super) fn extended_by(&mut self, copy: &Query) -> Option<&mut SentQuery> {
        self.seen.copies_mut(copy).find(|sent| sent.is_extended_by(copy))
    }

    /// Steps 2.2.1 to 2.2.4. Returns the copy to relay, and records nothing.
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

    /// Steps 2.2.5 and B 2.2.7. A copy counts as seen only from here on, so one that waits in a
    /// flooder's share of the backlog suppresses no other.
    pub(crate) fn record(&mut self, cx: &Context, relayed: &Query) -> Result<(), Refusal> {
        self.seen.record(cx.now, came_from(relayed), relayed, SentQuery::new(cx, relayed.clone()))
    }

    pub(super) fn has_relayed(&self, query: &Query) -> bool {
        self.seen.copies(query).next().is_some()
    }

    /// A later copy counts as new if it came by another, clearly better way. Otherwise the fastest
    /// route would hide the best one.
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

    /// Steps 4.2 to 4.2.2. A reply has no A, so it may match copies of several queries, and passes
    /// if it passes for one.
    pub(super) fn check_reply(&self, cx: &Context, placed: &Placed) -> Result<Standing, Refusal> {
        let verdicts = (self.seen.matching(placed.reply.pair, placed.reply.id))
            .map(|sent| sent.check_reply(cx, placed));
        let furthest = verdicts.min_by_key(|verdict| match verdict {
            Ok(Standing::Passed) => 0,
            Ok(Standing::Early) => 1,
            Err(Refusal::WrongPrefix) => 3,
            Err(_) => 2,
        });
        furthest.unwrap_or(Err(Refusal::UnknownQuery))
    }

    /// Step 4.4.
    pub(crate) fn forward(cx: &mut Context, placed: Placed) {
        let (successor, predecessor) = (placed.successor(), placed.path[placed.position - 1]);
        let mut reply = placed.reply;
        reply.tickets.push(cx.ticket());
        cx.send_for(successor, predecessor, Message::Reply(reply));
    }

    /// Sends a precursor the copies of a query that it should have overheard.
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
