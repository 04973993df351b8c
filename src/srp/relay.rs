//! An intermediate node: steps 2.2 and 4.4.

use std::collections::BTreeMap;
use std::time::Duration;

use super::backlog::Backlog;
use super::checks::{
    avoids_a_common_relay, check_loop_free, check_members, check_metric_count, check_precursor,
    query_path,
};
use super::crowd::is_needless;
use super::load::Load;
use super::repair::Repairs;
use super::seen::Seen;
use super::sent::{Placed, SentQuery, Standing};
use crate::budget::{Budget, Shares};
use crate::context::{CROWD, Context};
use crate::identity::MemberId;
use crate::metric::{Cost, Rules};
use crate::refusal::{Refusal, require};
use crate::time::{Time, earliest};
use crate::wire::{MAX_HOPS, Message, Pair, Query, QueryId};

/// How many copies of one query are relayed: the first, then only clearly better ones.
const MAX_COPIES: usize = 4;
const JITTER_PER_NEIGHBOR: Duration = Duration::from_micros(500);
const MAX_JITTER: Duration = Duration::from_millis(10);
/// Below a neighbour's share of any table, so that what a correct node relays always finds room.
const PACE: Budget = Budget::new(200, Duration::from_millis(8));

pub struct Relay {
    seen: Seen<SentQuery>,
    pace: Budget,
    backlog: Backlog,
    /// Queries waiting out their jitter, each with the neighbours heard to have sent it. The number
    /// keeps equal times apart.
    waiting: BTreeMap<(Time, u64), (Query, Vec<MemberId>)>,
    relayed: u64,
    /// By successor, and well below a link's allowance, which other pairs need too.
    replies: Shares,
}

fn prefix_cost(rules: Rules, query: &Query) -> Cost {
    rules.cost(query.node_list.len(), &query.metric_list)
}

/// The precursor of the node that relayed this copy.
fn came_from(relayed: &Query) -> MemberId {
    *relayed.node_list.iter().rev().nth(1).unwrap_or(&relayed.pair.source)
}

impl Relay {
    pub fn new() -> Self {
        Self {
            seen: Seen::new(),
            pace: PACE,
            backlog: Backlog::default(),
            waiting: BTreeMap::new(),
            relayed: 0,
            replies: Shares::new(512, Duration::from_millis(2)),
        }
    }

    pub fn load(&self) -> Load {
        Load(self.seen.count())
    }

    /// Our copy of a query that `copy` extends by one node.
    pub fn extended_by(&mut self, copy: &Query) -> Option<&mut SentQuery> {
        self.seen.copies_mut(copy).find(|sent| sent.is_extended_by(copy))
    }

    /// Notes who else has sent a query that we are about to.
    pub fn hear(&mut self, cx: &Context, sender: MemberId, copy: &Query) {
        for (query, heard) in self.waiting.values_mut().take_while(|_| cx.neighbors.len() >= CROWD)
        {
            if query.is_copy_of(copy) && !heard.contains(&sender) {
                heard.push(sender);
            }
        }
    }

    /// Step 2.2. Nothing is recorded until every check has passed.
    pub fn process(
        &mut self,
        cx: &mut Context,
        repairs: &mut Repairs,
        sender: MemberId,
        query: Query,
    ) -> Result<(), Refusal> {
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
        if self.backlog.is_empty() && self.pace.spend(cx.now) {
            return self.relay(cx, repairs, relayed);
        }
        self.backlog.push(cx, relayed);
        Ok(())
    }

    /// A copy counts as seen only from here on, so one that waits in a flooder's share of the
    /// backlog suppresses no other.
    fn relay(
        &mut self,
        cx: &mut Context,
        repairs: &mut Repairs,
        relayed: Query,
    ) -> Result<(), Refusal> {
        let sender = came_from(&relayed);
        // Steps 2.2.5 and B 2.2.7.
        self.seen.record(cx.now, sender, &relayed, SentQuery::new(cx, relayed.clone()))?;
        // Under a flood, silent neighbours are only busy.
        if self.backlog.is_empty() {
            repairs.expect(cx, &relayed, self.load());
        }
        // Step 2.2.4, after a pause if other neighbours of the sender may be about to speak too.
        let others = cx.neighbors.len().saturating_sub(2) as u32;
        let due = cx.now + cx.jitter((JITTER_PER_NEIGHBOR * others).min(MAX_JITTER));
        self.relayed += 1;
        self.waiting.insert((due, self.relayed), (relayed, vec![sender]));
        self.release(cx);
        Ok(())
    }

    /// A later copy counts as new if it came by another, clearly better way. Otherwise the fastest
    /// route would hide the best one.
    fn previously_seen(&self, rules: Rules, relayed: &Query) -> bool {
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
    pub fn check_reply(&self, cx: &Context, placed: &Placed) -> Result<Standing, Refusal> {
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
    pub fn forward(&mut self, cx: &mut Context, placed: Placed) -> Result<(), Refusal> {
        let (successor, predecessor) = (placed.successor(), placed.path[placed.position - 1]);
        self.replies.spend(cx.now, successor)?;
        let mut reply = placed.reply;
        reply.tickets.push(cx.ticket());
        cx.send_for(successor, predecessor, Message::Reply(reply));
        Ok(())
    }

    /// Sends a precursor the copies of a query that it should have overheard.
    pub fn recall(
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

    fn release(&mut self, cx: &mut Context) {
        while let Some(entry) = self.waiting.first_entry().filter(|entry| entry.key().0 <= cx.now) {
            let (query, heard) = entry.remove();
            if !is_needless(cx, &query, &heard) {
                cx.broadcast(Message::Query(query));
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let waiting = self.waiting.first_key_value().map(|((due, _), _)| *due);
        let turn = (!self.backlog.is_empty()).then(|| self.pace.ready());
        earliest([waiting, turn, self.seen.poll_timeout()])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context, repairs: &mut Repairs) {
        self.seen.handle_timeout(cx.now);
        while self.pace.ready() <= cx.now
            && let Some(relayed) = self.backlog.pop(cx)
        {
            let new = !self.previously_seen(cx.rules, &relayed) && self.pace.spend(cx.now);
            let outcome = require(new, Refusal::DuplicateQuery)
                .and_then(|()| self.relay(cx, repairs, relayed));
            cx.count_failure(outcome);
        }
        self.release(cx);
    }
}
