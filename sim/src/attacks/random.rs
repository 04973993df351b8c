//! An adversary that drops, edits and replays messages at random, from a seed.
//!
//! An independent one (Definition 1) puts all it hears through its own correct node, and so ignores
//! what fails a check. It edits only what that node has accepted or says. An arbitrary one
//! (Definition 2) also relays unchecked, replays anything, and tunnels to its colluders.

use std::collections::VecDeque;
use std::time::Duration;

use serde::Serialize;
use srp_proto::identity::MemberId;
use srp_proto::internal::wire::{Message, Query, Reply};
use srp_proto::internal::{Budget, Outgoing, check_loop_free, precursor, query_path};
use srp_proto::{Neighbor, Time};

use super::edits::{EXTREMES, Edit};
use super::scripted::replace_prefix;
use super::unchecked::{UncheckedRelay, extended, is_transit};
use crate::adversary::{Adversary, Agent, Event};
use crate::dice::Dice;

const REMEMBERED_MESSAGES: usize = 32;
/// Limits an adversary's edits. Two that react to each other's forgeries would otherwise never
/// stop.
const EDITS_PER_SECOND: u32 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Model {
    Independent,
    Arbitrary,
}

pub(crate) struct Random {
    model: Model,
    edits: Vec<Edit>,
    /// The chance that the adversary tampers with any one message.
    rate: f64,
    dice: Dice,
    relay: UncheckedRelay,
    /// Recent messages, for replay.
    memory: VecDeque<Message>,
    /// Recently edited queries: each as the adversary's node made it, and as it was sent.
    altered: VecDeque<(Query, Query)>,
    /// The link whose measurement is falsified now, with its true metric.
    skewed: Option<Neighbor>,
    edit_budget: Budget,
}

fn remember<T>(memory: &mut VecDeque<T>, item: T) {
    if memory.len() == REMEMBERED_MESSAGES {
        memory.pop_front();
    }
    memory.push_back(item);
}

fn is_routing(message: &Message) -> bool {
    matches!(
        message,
        Message::Query(_)
            | Message::Reply(_)
            | Message::Commit(_)
            | Message::Confirm(_)
            | Message::RouteError(_)
    )
}

/// Whether a reply's route begins with this copy of the query.
fn answers(reply: &Reply, query: &Query) -> bool {
    reply.id == query.id
        && reply.route.iter().rev().take(query.node_list.len()).eq(&query.node_list)
        && reply.metric_list.iter().rev().take(query.metric_list.len()).eq(&query.metric_list)
}

impl Random {
    pub(crate) fn new(
        model: Model,
        colluders: Vec<MemberId>,
        edits: Vec<Edit>,
        rate: f64,
        seed: u64,
    ) -> Self {
        let refill = Duration::from_secs(1) / EDITS_PER_SECOND;
        Self {
            model,
            edits,
            rate,
            dice: Dice::new(seed),
            relay: UncheckedRelay::new(colluders),
            memory: VecDeque::new(),
            altered: VecDeque::new(),
            skewed: None,
            edit_budget: Budget::new(EDITS_PER_SECOND, refill),
        }
    }

    fn tampers(&mut self, now: Time) -> bool {
        self.dice.chance(self.rate) && self.edit_budget.spend(now)
    }

    /// Reverses the adversary's edit of a query in a reply to it, or in an overheard copy. Such a
    /// message is valid if it matches what was sent, but the adversary's node knows only the
    /// original.
    fn undo(&self, message: &mut Message) {
        for (original, sent) in self.altered.iter().rev() {
            match message {
                Message::Reply(reply) if answers(reply, sent) => {
                    return replace_prefix(reply, sent.node_list.len(), original);
                }
                Message::Query(copy)
                    if copy.id == sent.id
                        && copy.node_list.starts_with(&sent.node_list)
                        && copy.metric_list.starts_with(&sent.metric_list) =>
                {
                    copy.node_list.splice(..sent.node_list.len(), original.node_list.clone());
                    copy.metric_list.splice(..sent.metric_list.len(), original.metric_list.clone());
                    return;
                }
                _ => {}
            }
        }
    }

    fn hear(&mut self, agent: &mut Agent<'_>, sender: MemberId, mut message: Message) {
        if self.model == Model::Arbitrary && is_transit(agent.me(), &message) {
            remember(&mut self.memory, message.clone());
            if self.tampers(agent.now) || self.relay.must_carry(agent, &message) {
                return self.relay_unchecked(agent, message);
            }
        }
        self.undo(&mut message);
        agent.obey(Event::Heard(sender, message));
    }

    /// Falsifies one link's measurement, or restores it if one is false already. One link at a time
    /// leaves routes able to cross the others.
    fn skew_reading(&mut self, agent: &mut Agent<'_>) {
        let links: Vec<_> = agent.node.links().map(|(_, link)| link).collect();
        let (link, reading) = match self.skewed.take() {
            Some(link) => (link, link.metric),
            None => {
                let Some(link) = self.dice.pick(&links).copied() else { return };
                self.skewed = Some(link);
                (link, EXTREMES[self.dice.below(2)])
            }
        };
        agent.node.handle_reading(agent.now, link.hop, reading);
    }

    fn relay_unchecked(&mut self, agent: &mut Agent<'_>, message: Message) {
        match message {
            Message::Query(query) if self.relay.is_new(agent.me(), &query) => {
                self.edit_and_send(agent, None, Message::Query(extended(agent, query)));
            }
            other => self.relay.pass(agent, other),
        }
    }

    fn edit_and_send(
        &mut self,
        agent: &mut Agent<'_>,
        mut to: Option<MemberId>,
        original: Message,
    ) {
        let mut message = original.clone();
        if let Message::Reply(reply) = &mut message
            && let Some((original, sent)) =
                self.altered.iter().rfind(|(original, _)| answers(reply, original))
            && self.dice.chance(0.3)
        {
            // Restore the route that the destination saw, so that its authenticator is valid.
            replace_prefix(reply, original.node_list.len(), sent);
        }
        remember(&mut self.memory, original.clone());
        let mut copies = 1;
        while self.tampers(agent.now) {
            match self.dice.pick(&self.edits).copied() {
                Some(Edit::Drop) => copies = 0,
                Some(Edit::Duplicate) => copies = 2,
                Some(Edit::Replay) => {
                    message =
                        self.dice.pick(self.memory.make_contiguous()).cloned().unwrap_or(message);
                }
                Some(Edit::Misdirect) => {
                    let neighbors: Vec<_> =
                        agent.node.links().map(|(neighbor, _)| neighbor).collect();
                    to = self.dice.pick(&neighbors).copied();
                }
                Some(Edit::SkewReading) => self.skew_reading(agent),
                Some(edit) => edit.apply(agent, &mut self.dice, &mut message),
                None => break,
            }
        }
        if let (Message::Query(original), Message::Query(sent)) = (&original, &message)
            && original != sent
            && original.id == sent.id
        {
            // A reply can be valid only if the edited query ends with the adversary and has no
            // loop.
            if precursor(sent) == agent.me() && check_loop_free(&query_path(sent)).is_ok() {
                remember(&mut self.altered, (original.clone(), sent.clone()));
            }
            // Often send the previous hop the unedited query first, so that it puts the adversary
            // on its ForwardList and will accept a reply from it.
            if !original.node_list.is_empty() && self.dice.chance(0.7) {
                let mut before = original.clone();
                before.node_list.pop();
                agent.send(precursor(&before), Message::Query(original.clone()));
            }
        }
        if self.model == Model::Arbitrary && matches!(message, Message::Query(_)) {
            let colluder = self.dice.pick(&self.relay.colluders).copied();
            agent.tunnel.extend(
                colluder
                    .filter(|_| self.tampers(agent.now))
                    .map(|colluder| (colluder, message.clone())),
            );
        }
        for _ in 0..copies {
            agent.node.transmit(Outgoing { to, message: message.clone(), payer: agent.me() });
        }
    }
}

impl Adversary for Random {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        match event {
            Event::Heard(sender, message) if is_routing(&message) => {
                self.hear(agent, sender, message)
            }
            Event::Saying(said) if is_routing(&said.message) => {
                self.edit_and_send(agent, said.to, said.message)
            }
            Event::Tunnelled(_, message) if self.model == Model::Arbitrary => {
                self.relay_unchecked(agent, message)
            }
            other => agent.obey(other),
        }
    }
}
