//! The Secure Routing Protocol: Appendices A and B of the paper, step by step.
//!
//! Discovery yields routes and installs nothing. `docs/protocol.md` lists where these steps depart
//! from the paper, and why.

mod backlog;
pub mod checks;
mod crowd;
mod destination;
mod load;
mod relay;
mod repair;
mod seen;
mod sent;
mod source;

use std::collections::VecDeque;

#[cfg(test)]
pub use backlog::MAX_BACKLOG;
#[cfg(test)]
pub use seen::{MAX_QUERIES_PER_NEIGHBOR, QUERY_LIFETIME};

use self::checks::check_precursor;
use self::destination::Destination;
use self::relay::Relay;
use self::repair::Repairs;
use self::sent::{Placed, Standing};
use self::source::Source;
use crate::context::Context;
use crate::identity::MemberId;
use crate::link::SEND_TIMEOUT;
use crate::metric::LinkMetric;
use crate::refusal::{Refusal, require};
use crate::time::{Time, earliest};
use crate::wire::{Message, Pair, Query, QueryId, Reply, Ticket};

const MAX_EARLY_PER_NEIGHBOR: usize = 16;

/// How far a query goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    Flood,
    /// A flood that finds a way round every single relay.
    Thorough,
    /// Through these relays alone.
    Along(Vec<MemberId>),
}

/// SRP's output: a route that the source has accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Discovered {
    /// S first, T last.
    pub path: Vec<MemberId>,
    /// One for each link. Empty under basic SRP.
    pub metrics: Vec<LinkMetric>,
    /// One from each node after S.
    pub tickets: Vec<Ticket>,
}

#[derive(Debug)]
pub enum Outcome {
    Found(Discovered),
    /// Step 5: the discovery for this destination has failed or concluded.
    Ended(MemberId),
}

pub struct Srp {
    source: Source,
    relay: Relay,
    destination: Destination,
    repairs: Repairs,
    /// Replies that wait for their sender's copy of the query, and until when.
    early: VecDeque<(Time, Placed)>,
    outcomes: Vec<Outcome>,
}

impl Srp {
    pub fn new() -> Self {
        Self {
            source: Source::new(),
            relay: Relay::new(),
            destination: Destination::new(),
            repairs: Repairs::new(),
            early: VecDeque::new(),
            outcomes: Vec::new(),
        }
    }

    pub fn discover(&mut self, cx: &mut Context, destination: MemberId, scope: Scope) {
        self.source.discover(cx, &mut self.repairs, destination, scope, self.relay.load());
    }

    pub fn is_flooding(&self, destination: MemberId) -> bool {
        self.source.is_flooding(destination)
    }

    pub fn take_outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.outcomes)
    }

    /// Step 2. Overhearing comes before 2.2.1, which would discard the very copies it needs.
    pub fn handle_query(
        &mut self,
        cx: &mut Context,
        sender: MemberId,
        query: Query,
    ) -> Result<(), Refusal> {
        self.repairs.hear(sender, |ours| ours.is_copy_of(&query));
        self.relay.hear(cx, sender, &query);
        let is_source = query.pair.source == cx.me;
        let extended = if is_source {
            let sent = self.source.sent(query.pair.destination, query.id);
            sent.filter(|sent| sent.is_extended_by(&query))
        } else {
            self.relay.extended_by(&query)
        };
        if let Some(sent) = extended {
            check_precursor(&query, sender)?;
            let verdict = sent.overhear(cx, &query);
            self.retry_early(cx, sender, query.id);
            verdict
        } else if is_source {
            Err(Refusal::DuplicateQuery)
        } else if query.pair.destination == cx.me {
            self.destination.process(cx, sender, query)
        } else {
            self.relay.process(cx, &mut self.repairs, sender, query)
        }
    }

    /// Step 4. A reply that fails changes nothing, so it never ends a discovery.
    pub fn handle_reply(
        &mut self,
        cx: &mut Context,
        sender: MemberId,
        reply: Reply,
    ) -> Result<(), Refusal> {
        self.repairs.hear(sender, |ours| (ours.pair, ours.id) == (reply.pair, reply.id));
        let Some(early) = self.advance(cx, Placed::new(cx, sender, reply)?)? else { return Ok(()) };
        // Broadcasts get lost, so ask for the copy that step 4.2 needs.
        let held = self.early.iter().filter(|(_, placed)| placed.successor() == sender).count();
        require(held < MAX_EARLY_PER_NEIGHBOR, Refusal::NotInForwardList)?;
        cx.send_for(sender, sender, Message::Recall((early.reply.pair, early.reply.id)));
        self.early.push_back((cx.now + SEND_TIMEOUT, early));
        Ok(())
    }

    pub fn handle_recall(
        &self,
        cx: &mut Context,
        sender: MemberId,
        query: (Pair, QueryId),
    ) -> Result<(), Refusal> {
        self.relay.recall(cx, sender, query)
    }

    /// Runs steps 4.2 to 4.6. Gives the reply back if it is early.
    fn advance(&mut self, cx: &mut Context, placed: Placed) -> Result<Option<Placed>, Refusal> {
        let is_source = placed.position == 0;
        let standing = if is_source {
            let sent = self.source.sent(placed.reply.pair.destination, placed.reply.id);
            sent.ok_or(Refusal::UnknownQuery)?.check_reply(cx, &placed)?
        } else {
            self.relay.check_reply(cx, &placed)?
        };
        match standing {
            Standing::Early => return Ok(Some(placed)),
            Standing::Passed if is_source => {
                self.outcomes.push(Outcome::Found(self.source.accept(cx, placed)?));
            }
            Standing::Passed => self.relay.forward(cx, placed)?,
        }
        Ok(None)
    }

    fn retry_early(&mut self, cx: &mut Context, sender: MemberId, id: QueryId) {
        for (until, placed) in std::mem::take(&mut self.early) {
            let concerned = placed.successor() == sender && placed.reply.id == id;
            match if concerned { self.advance(cx, placed) } else { Ok(Some(placed)) } {
                Ok(still_early) => self.early.extend(still_early.map(|placed| (until, placed))),
                Err(refusal) => cx.count(refusal),
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.source.poll_timeout(),
            self.relay.poll_timeout(),
            self.destination.poll_timeout(),
            self.repairs.poll_timeout(),
            self.early.front().map(|(until, _)| *until),
        ])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        self.source.handle_timeout(cx.now, &mut self.outcomes);
        self.relay.handle_timeout(cx, &mut self.repairs);
        self.repairs.handle_timeout(cx);
        self.destination.handle_timeout(cx.now);
        while self.early.front().is_some_and(|(until, _)| *until <= cx.now) {
            self.early.pop_front();
            // Step 4.2 is never waived.
            cx.count(Refusal::NotInForwardList);
        }
    }
}
