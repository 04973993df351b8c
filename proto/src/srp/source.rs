//! The querying node: steps 1, 2.1, 4.5, 4.6 and 5.
//!
//! The paper's ReplyWait ends a discovery and starts the next. Here it only starts the next: a
//! query stays open for `LONGEST_WAIT`, or whoever answers first could shut out every slower route.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::backlog::MAX_WAIT;
use super::checks::{check_members, query_authenticator, reply_authenticator};
use super::sent::{Placed, SentQuery};
use super::{Discovered, Outcome, Scope};
use crate::action::{Action, Finding};
use crate::codec::Codec;
use crate::context::Context;
use crate::identity::{MemberId, Purpose, Tag};
use crate::refusal::{Refusal, require};
use crate::round_trip::{LONGEST_WAIT, RoundTrip};
use crate::time::{Time, earliest};
use crate::wire::{Pair, Query, QueryId};

const REPLY_WAIT_MIN: Duration = Duration::from_millis(200);
/// The longest first ReplyWait. Any relay can make the replies that it carries slow.
const FIRST_WAIT_MAX: Duration = Duration::from_millis(800);
const REPLY_WAIT_MAX: Duration = Duration::from_millis(1600);
const REPLY_WAIT_MAX_ON_AIR: Duration = Duration::from_millis(6400);
/// Enough to reach either.
const DOUBLINGS: u8 = 5;
/// How long a longer ReplyWait is remembered after the discovery that failed.
const BACK_OFF_MEMORY: Duration = Duration::from_secs(2);
const MAX_OPEN_PER_DESTINATION: usize = 16;

/// A query whose replies are accepted.
struct Open {
    sent: SentQuery,
    started: Time,
    answered: bool,
}

/// The latest flood for one destination. No other begins until it has ended.
struct Flood {
    started: Time,
    ends: Time,
    /// The floods before it that went unanswered.
    failures: u8,
    /// It is thorough and has yet to be broadcast. A reply to another query must not end it, since
    /// the relay that it is to find a way round could bring one about.
    must_leave: bool,
    answered: bool,
}

#[derive(Default)]
pub(crate) struct Source {
    /// By destination, oldest first.
    open: BTreeMap<MemberId, VecDeque<Open>>,
    floods: BTreeMap<MemberId, Flood>,
    /// How often in a row each destination has not answered, and when we forget that.
    backed_off: BTreeMap<MemberId, (u8, Time)>,
    /// From a query to its first reply.
    round_trip: RoundTrip,
}

impl Source {
    /// Whether a flood for this destination is under way.
    pub(crate) fn is_flooding(&self, destination: MemberId) -> bool {
        self.floods.contains_key(&destination)
    }

    /// After how long a first reply is overdue, by the replies so far.
    pub(crate) fn reply_timeout(&self) -> Duration {
        self.round_trip.timeout().unwrap_or_default().min(FIRST_WAIT_MAX)
    }

    /// Step 1. The caller sends the query. A flood that follows failures is thorough.
    pub(crate) fn discover(
        &mut self,
        cx: &mut Context,
        destination: MemberId,
        scope: Scope,
    ) -> Result<Query, Refusal> {
        if let Scope::Along(relays) = scope {
            return self.ask(cx, destination, (Query::GUIDED, relays).to_bytes());
        }
        let backed_off = self.backed_off.remove(&destination);
        let failures = backed_off.filter(|(_, until)| cx.now < *until).map_or(0, |it| it.0);
        // Until its query has left the backlog, a flood can only end by being dropped from it.
        let (started, ends) = (cx.now, cx.now + MAX_WAIT);
        // On a radio, one failure is most likely a collision.
        let thorough = failures > u8::from(cx.is_on_air()) || scope == Scope::Thorough;
        let flood = Flood { started, ends, failures, must_leave: thorough, answered: false };
        self.floods.insert(destination, flood);
        self.ask(cx, destination, if thorough { vec![Query::THOROUGH] } else { Vec::new() })
    }

    /// Step 1.1. Q is random, so it does not repeat after a restart.
    pub(crate) fn ask(
        &mut self,
        cx: &mut Context,
        destination: MemberId,
        options: Vec<u8>,
    ) -> Result<Query, Refusal> {
        let key = cx.keyring.key_to(destination, Purpose::Query)?;
        let mut query = Query {
            pair: Pair { source: cx.me, destination },
            id: cx.random(),
            options,
            authenticator: Tag::default(),
            node_list: Vec::new(),
            metric_list: Vec::new(),
        };
        query.authenticator = query_authenticator(&key, cx.rules, &query);
        let open = self.open.entry(destination).or_default();
        if open.len() == MAX_OPEN_PER_DESTINATION {
            open.pop_front();
        }
        let sent = SentQuery::new(cx, query.clone());
        open.push_back(Open { sent, started: cx.now, answered: false });
        Ok(query)
    }

    /// Step 1.2: the query is being broadcast, and ReplyWait begins. False if it is no longer
    /// needed.
    pub(super) fn note_broadcast(&mut self, cx: &Context, query: &Query) -> bool {
        let reply_wait = self.reply_timeout().max(REPLY_WAIT_MIN + cx.relay_window() * 8);
        if let Some(open) = self.find(query.pair.destination, query.id) {
            open.started = cx.now;
        }
        let flood = self.floods.get_mut(&query.pair.destination);
        let Some(flood) = flood.filter(|flood| !flood.answered && !query.has_note()) else {
            return query.has_note();
        };
        let longest = if cx.is_on_air() { REPLY_WAIT_MAX_ON_AIR } else { REPLY_WAIT_MAX };
        (flood.started, flood.must_leave) = (cx.now, false);
        flood.ends = cx.now + (reply_wait * (1 << flood.failures)).min(longest);
        true
    }

    fn find(&mut self, destination: MemberId, id: QueryId) -> Option<&mut Open> {
        self.open.get_mut(&destination)?.iter_mut().find(|open| open.sent.query.id == id)
    }

    /// The open query that has this Q.
    pub(crate) fn sent(&mut self, destination: MemberId, id: QueryId) -> Option<&mut SentQuery> {
        self.find(destination, id).map(|open| &mut open.sent)
    }

    /// Steps 4.5 and 4.6, for a reply that has passed 4.1 to 4.3.
    pub(crate) fn accept(&mut self, cx: &mut Context, placed: Placed) -> Result<Outcome, Refusal> {
        let Placed { reply, path, metrics, .. } = placed;
        let destination = reply.pair.destination;
        let open = self.find(destination, reply.id).ok_or(Refusal::UnknownQuery)?;
        let key = cx.keyring.key_from(destination, Purpose::Reply)?;
        let is_authentic = |note_read| {
            reply_authenticator(&key, cx.rules, &reply, note_read) == reply.authenticator
        };
        let has_note = open.sent.query.has_note();
        let note_read = has_note && is_authentic(true);
        require(note_read || is_authentic(false), Refusal::BadReplyAuthenticator)?;
        if has_note {
            return Ok(Outcome::NoteAnswered { by: destination, read: note_read });
        }
        check_members(cx, &path)?;
        let (since, round_trip) = (open.started, cx.now - open.started);
        if !std::mem::replace(&mut open.answered, true) {
            self.round_trip.sample(round_trip);
        }
        self.backed_off.remove(&destination);
        // Step 5.2: once answered, a discovery lasts only ReplyWait_min.
        if let Some(flood) = self.floods.get_mut(&destination).filter(|it| !it.must_leave) {
            (flood.answered, flood.ends) = (true, flood.started + REPLY_WAIT_MIN);
        }
        cx.act(Action::Discovered(Finding { path: path.clone(), metrics: metrics.clone(), since }));
        let tickets = reply.tickets.into_iter().rev().collect();
        Ok(Outcome::Found(Discovered { path, metrics, tickets, round_trip }))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        let closing = self.open.values().flatten().map(|it| it.started + LONGEST_WAIT);
        earliest([closing.min(), self.floods.values().map(|flood| flood.ends).min()])
    }

    /// Step 5. Whoever still wants a route calls `discover` again, which completes 5.1.
    pub(crate) fn handle_timeout(&mut self, cx: &Context, outcomes: &mut Vec<Outcome>) {
        let now = cx.now;
        self.backed_off.retain(|_, (_, until)| now < *until);
        self.open.retain(|_, open| {
            open.retain(|open| now < open.started + LONGEST_WAIT);
            !open.is_empty()
        });
        self.floods.retain(|&destination, flood| {
            if now < flood.ends {
                return true;
            }
            outcomes.push(Outcome::Ended(destination));
            if !flood.answered {
                let failures = (flood.failures + 1).min(DOUBLINGS);
                self.backed_off.insert(destination, (failures, now + BACK_OFF_MEMORY));
            }
            false
        });
    }
}
