//! The Secure Routing Protocol: Appendices A and B of the paper, step by step.
//!
//! Discovery yields routes and installs nothing. `docs/protocol.md` lists where these steps depart
//! from the paper, and why.

mod backlog;
pub(crate) mod checks;
mod crowd;
mod destination;
mod mailbox;
mod relay;
mod repair;
mod seen;
mod sent;
mod source;

use std::collections::VecDeque;
use std::time::Duration;

pub use backlog::{LIGHT_BURST, MAX_BACKLOG};
pub use mailbox::MAX_NOTES;
pub use seen::MAX_QUERIES_PER_NEIGHBOR;

use self::backlog::{Backlog, Turn};
use self::checks::check_precursor;
use self::destination::Destination;
use self::relay::Relay;
use self::repair::Repairs;
use self::sent::{Placed, Standing};
use self::source::Source;
use crate::context::Context;
use crate::identity::MemberId;
use crate::metric::LinkMetric;
use crate::pacer::{Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::round_trip::LONGEST_WAIT;
use crate::time::{Time, earliest};
use crate::wire::{Extensions, Message, Note, Pair, Query, QueryId, Reply, Ticket};

/// Between discoveries while a crowd's handshakes need the air.
const MEETING_GAP: Duration = Duration::from_secs(3);
const MAX_EARLY_PER_NEIGHBOR: usize = 16;

/// How far a query goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Flood,
    /// A flood that finds a way round every single relay.
    Thorough,
    /// Through these relays alone.
    Along(Vec<MemberId>),
}

/// SRP's output: a route that the source has accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Discovered {
    /// S first, T last.
    pub path: Vec<MemberId>,
    /// One for each link. Empty under basic SRP.
    pub metrics: Vec<LinkMetric>,
    /// One from each node after S.
    pub tickets: Vec<Ticket>,
    /// From the query to this reply.
    pub round_trip: Duration,
}

#[derive(Debug)]
pub(crate) enum Outcome {
    Found(Discovered),
    /// Step 5: the discovery for this destination has failed or concluded.
    Ended(MemberId),
    /// A member's note has come along this path, which ends at this node.
    Note {
        path: Vec<MemberId>,
        note: Note,
    },
    /// A member has received our note, and has proved that it did or did not read it.
    NoteAnswered {
        by: MemberId,
        read: bool,
    },
}

pub(crate) struct Srp {
    source: Source,
    relay: Relay,
    destination: Destination,
    backlog: Backlog,
    repairs: Repairs,
    /// Replies that wait for their sender's copy of the query, and until when.
    early: VecDeque<(Time, Placed)>,
    outcomes: Vec<Outcome>,
    next_discovery: Time,
}

impl Srp {
    pub(crate) fn new() -> Self {
        Self {
            source: Source::default(),
            relay: Relay::new(),
            destination: Destination::new(),
            backlog: Backlog::default(),
            repairs: Repairs::default(),
            early: VecDeque::new(),
            outcomes: Vec::new(),
            next_discovery: Time::ZERO,
        }
    }

    /// From when another discovery may begin. Those under way get the air first, or a node with
    /// many to make would begin them all and finish none in time.
    pub(crate) fn next_discovery(&self, cx: &Context) -> Time {
        self.next_discovery.max(cx.slowest(Pacer::calm_at))
    }

    /// Step 1. A flood may begin only while no other for this destination is under way.
    pub(crate) fn discover(&mut self, cx: &mut Context, destination: MemberId, scope: Scope) {
        if cx.is_on_air() {
            let is_meeting = cx.now < cx.slowest(Pacer::met_at);
            self.next_discovery =
                cx.now + if is_meeting { MEETING_GAP } else { cx.relay_window() * 2 };
        }
        let query = self.source.discover(cx, destination, scope);
        let outcome = query.map(|query| self.send_own(cx, query));
        cx.count_failure(outcome);
    }

    /// Sends a note along `path`, which begins at this node. `ticket` is one of the receiver's.
    /// A note that arrives ends in `Outcome::NoteAnswered`, and one that is lost in nothing.
    pub(crate) fn send_note(
        &mut self,
        cx: &mut Context,
        path: &[MemberId],
        ticket: Ticket,
        fields: Extensions,
    ) {
        let [_, relays @ .., receiver] = path else { return };
        let note = Note { receiver_ticket: ticket, sender_ticket: cx.ticket(), fields };
        let options = note.to_options(relays).ok_or(Refusal::Malformed);
        let query = options.and_then(|options| self.source.ask(cx, *receiver, options));
        let outcome = query.map(|query| self.send_own(cx, query));
        cx.count_failure(outcome);
    }

    /// Step 1.2.
    fn send_own(&mut self, cx: &mut Context, query: Query) {
        if let Some(next) = query.next_in_guide() {
            return cx.send(next, Message::Query(query));
        }
        self.backlog.push(cx, query, cx.now, false);
        self.broadcast_due(cx);
    }

    /// Step 2.2.
    fn relay(&mut self, cx: &mut Context, sender: MemberId, query: Query) -> Result<(), Refusal> {
        let relayed = self.relay.extend(cx, sender, query)?;
        if let Some(next) = relayed.next_in_guide() {
            self.relay.record(cx, &relayed)?;
            // The precursor needs its copy for step 4.2.
            for receiver in [next, sender] {
                cx.send_for(sender, receiver, Message::Query(relayed.clone()));
            }
            return Ok(());
        }
        let due = cx.now + crowd::hold(cx, sender);
        let is_optional = self.relay.has_relayed(&relayed) && !relayed.is_thorough();
        self.backlog.push(cx, relayed, due, is_optional);
        self.broadcast_due(cx);
        Ok(())
    }

    fn broadcast_due(&mut self, cx: &mut Context) {
        while let Some(Turn { query, class, heard }) = self.backlog.pop(cx) {
            if query.pair.source == cx.me {
                // A reply to an earlier query may have come while this one waited.
                if !self.source.note_broadcast(cx, &query) {
                    continue;
                }
            } else {
                if let Err(refusal) = self.relay.record(cx, &query) {
                    cx.count(refusal);
                    continue;
                }
                let (rules, relay) = (cx.rules, &self.relay);
                self.backlog.prune(cx, &query, |copy| relay.previously_seen(rules, copy));
            }
            if crowd::is_needless(cx, &query, &heard) {
                continue;
            }
            if class != Class::Surplus {
                self.repairs.expect(cx, &query, heard);
            }
            cx.broadcast(class, Message::Query(query));
        }
    }

    /// After how long a first reply is overdue, by the replies so far.
    pub(crate) fn reply_timeout(&self) -> Duration {
        self.source.reply_timeout()
    }

    pub(crate) fn is_flooding(&self, destination: MemberId) -> bool {
        self.source.is_flooding(destination)
    }

    pub(crate) fn take_outcomes(&mut self) -> Vec<Outcome> {
        std::mem::take(&mut self.outcomes)
    }

    /// Step 2. Overhearing comes before 2.2.1, which would discard the very copies it needs.
    pub(crate) fn handle_query(
        &mut self,
        cx: &mut Context,
        sender: MemberId,
        query: Query,
    ) -> Result<(), Refusal> {
        self.repairs.hear(sender, |ours| ours.is_copy_of(&query));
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
        } else if query.options.is_empty() && cx.is_fringe(sender) {
            Err(Refusal::FringeLink)
        } else if query.pair.destination == cx.me {
            self.destination.process(cx, sender, query).map(|note| self.outcomes.extend(note))
        } else {
            self.relay(cx, sender, query)
        }
    }

    /// Step 4. A reply that fails changes nothing, so it never ends a discovery.
    pub(crate) fn handle_reply(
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
        self.early.push_back((cx.now + LONGEST_WAIT, early));
        Ok(())
    }

    pub(crate) fn handle_recall(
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
                self.outcomes.push(self.source.accept(cx, placed)?);
            }
            Standing::Passed => Relay::forward(cx, placed),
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

    pub(crate) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        earliest([
            self.backlog.poll_timeout(cx),
            self.source.poll_timeout(),
            self.relay.poll_timeout(),
            self.destination.poll_timeout(),
            self.repairs.poll_timeout(),
            self.early.front().map(|(until, _)| *until),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        self.relay.handle_timeout(cx.now);
        self.broadcast_due(cx);
        self.source.handle_timeout(cx, &mut self.outcomes);
        self.repairs.handle_timeout(cx);
        self.destination.handle_timeout(cx.now);
        while self.early.front().is_some_and(|(until, _)| *until <= cx.now) {
            self.early.pop_front();
            // Step 4.2 is never waived.
            cx.count(Refusal::NotInForwardList);
        }
    }
}
