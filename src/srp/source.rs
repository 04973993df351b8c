//! The querying node: steps 1, 2.1, 4.5, 4.6 and 5.

use std::collections::BTreeMap;
use std::time::Duration;

use super::checks::{check_members, query_authenticator, reply_authenticator};
use super::load::Load;
use super::repair::Repairs;
use super::sent::{Placed, SentQuery};
use super::{Discovered, Outcome, Scope};
use crate::action::{Action, Finding};
use crate::budget::Budget;
use crate::codec::Codec;
use crate::context::Context;
use crate::identity::{MemberId, Purpose, Tag};
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{Message, Pair, Query, QueryId};

pub const REPLY_WAIT_MIN: Duration = Duration::from_millis(200);
pub const REPLY_WAIT_MAX: Duration = Duration::from_millis(1600);
/// From the one to the other.
const DOUBLINGS: u8 = 3;
/// How long a longer ReplyWait is remembered after the discovery that failed.
const BACK_OFF_MEMORY: Duration = Duration::from_secs(2);

/// The current route discovery for one destination.
struct Discovery {
    /// `None` if the query was held back.
    sent: Option<SentQuery>,
    started: Time,
    reply_wait: Duration,
    /// The floods before it that went unanswered.
    failures: u8,
    answered: bool,
    guided: bool,
}

impl Discovery {
    /// Step 5.2: once answered, it lasts only ReplyWait_min.
    fn ends(&self) -> Time {
        self.started + if self.answered { REPLY_WAIT_MIN } else { self.reply_wait }
    }
}

pub struct Source {
    current: BTreeMap<MemberId, Discovery>,
    /// How often in a row each destination has not answered, and when we forget that.
    backed_off: BTreeMap<MemberId, (u8, Time)>,
    floods: Budget,
}

impl Source {
    pub fn new() -> Self {
        Self {
            current: BTreeMap::new(),
            backed_off: BTreeMap::new(),
            floods: Budget::new(100, Duration::from_millis(20)),
        }
    }

    /// Whether a flood for this destination is under way.
    pub fn is_flooding(&self, destination: MemberId) -> bool {
        self.current.get(&destination).is_some_and(|discovery| !discovery.guided)
    }

    /// Step 1, unless a flood for this destination is under way. One that follows a failure is
    /// always thorough.
    pub fn discover(
        &mut self,
        cx: &mut Context,
        repairs: &mut Repairs,
        destination: MemberId,
        scope: Scope,
        load: Load,
    ) {
        if self.is_flooding(destination) {
            return;
        }
        let guided = matches!(scope, Scope::Along(_));
        let backed_off = if guided { None } else { self.backed_off.remove(&destination) };
        let failures = backed_off.filter(|(_, until)| cx.now < *until).map_or(0, |it| it.0);
        let options = match scope {
            Scope::Along(relays) => (Query::GUIDED, relays).to_bytes(),
            Scope::Flood if failures == 0 => Vec::new(),
            Scope::Flood | Scope::Thorough => vec![Query::THOROUGH],
        };
        let sent = require(failures < 2 || !load.holds_back(cx), Refusal::RateLimited)
            .and_then(|()| self.ask(cx, destination, options));
        let sent = sent.inspect_err(|it| cx.count(*it)).ok();
        if let Some(sent) = &sent {
            repairs.expect(cx, &sent.query, load);
        }
        let reply_wait = (load.least_wait() * (1 << failures)).min(REPLY_WAIT_MAX);
        let discovery =
            Discovery { sent, started: cx.now, reply_wait, failures, answered: false, guided };
        self.current.insert(destination, discovery);
    }

    fn ask(
        &mut self,
        cx: &mut Context,
        destination: MemberId,
        options: Vec<u8>,
    ) -> Result<SentQuery, Refusal> {
        let key = cx.keyring.key_to(destination, Purpose::Query)?;
        require(self.floods.spend(cx.now), Refusal::RateLimited)?;
        // Step 1.1. Q is random, so it does not repeat after a restart.
        let mut query = Query {
            pair: Pair { source: cx.me, destination },
            id: cx.random(),
            options,
            authenticator: Tag::default(),
            node_list: Vec::new(),
            metric_list: Vec::new(),
        };
        query.authenticator = query_authenticator(&key, cx.rules, &query);
        // Step 1.2.
        cx.broadcast(Message::Query(query.clone()));
        Ok(SentQuery::new(cx, query))
    }

    /// The query of the current discovery, if this is its Q.
    pub fn sent(&mut self, destination: MemberId, id: QueryId) -> Option<&mut SentQuery> {
        self.current.get_mut(&destination)?.sent.as_mut().filter(|sent| sent.query.id == id)
    }

    /// Steps 4.5 and 4.6, for a reply that has passed 4.1 to 4.3.
    pub fn accept(&mut self, cx: &mut Context, placed: Placed) -> Result<Discovered, Refusal> {
        let Placed { reply, path, metrics, .. } = placed;
        let destination = reply.pair.destination;
        let key = cx.keyring.key_from(destination, Purpose::Reply)?;
        let authentic = reply_authenticator(&key, cx.rules, &reply) == reply.authenticator;
        require(authentic, Refusal::BadReplyAuthenticator)?;
        check_members(cx, &path)?;
        let discovery = self.current.get_mut(&destination).ok_or(Refusal::UnknownQuery)?;
        discovery.answered = true;
        let since = discovery.started;
        cx.act(Action::Discovered(Finding { path: path.clone(), metrics: metrics.clone(), since }));
        let tickets = reply.tickets.into_iter().rev().collect();
        Ok(Discovered { path, metrics, tickets })
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.current.values().map(Discovery::ends).min()
    }

    /// Step 5. Whoever still wants a route calls `discover` again, which completes 5.1.
    pub fn handle_timeout(&mut self, now: Time, outcomes: &mut Vec<Outcome>) {
        self.backed_off.retain(|_, (_, until)| now < *until);
        self.current.retain(|&destination, discovery| {
            let ended = discovery.ends() <= now;
            if ended {
                outcomes.push(Outcome::Ended(destination));
            }
            if ended && !discovery.answered && !discovery.guided {
                let failures = (discovery.failures + 1).min(DOUBLINGS);
                self.backed_off.insert(destination, (failures, now + BACK_OFF_MEMORY));
            }
            !ended
        });
    }
}
