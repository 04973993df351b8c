//! The changes that a random adversary makes to a message. Most keep it well formed, so that it
//! gets as far as the checks that matter.

use serde::Serialize;
use srp_proto::identity::{MemberId, Purpose};
use srp_proto::internal::wire::{Fault, Message, RouteError, Ticket};
use srp_proto::internal::{
    commit_id, commit_tag, error_tag, query_authenticator, reply_authenticator,
};
use srp_proto::metric::LinkMetric;

use super::scripted::remove_relay;
use super::unchecked::vouch;
use crate::adversary::Agent;
use crate::dice::Dice;

/// A very good and a very bad link metric. With only two values, adversaries that do not collude
/// often pick the same one.
pub(super) const EXTREMES: [LinkMetric; 2] = [1, 9000];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Edit {
    RemoveNode,
    InsertNode,
    ReplaceNode,
    SwapNodes,
    /// Moves the metric of the adversary's own link by ε, the most that its neighbour tolerates, or
    /// by just more.
    NudgeMetric,
    /// Sets any link's metric to an extreme.
    SetMetric,
    /// Gives the adversary's own node an extreme measurement for one link, which its checks then
    /// use.
    SkewReading,
    /// Recomputes the authenticators or tags with the adversary's own keys.
    Resign,
    /// Turns a confirm into a route error about its commit.
    ReportBroken,
    FlipBit,
    Drop,
    Duplicate,
    Replay,
    /// Sends the message to a random neighbour.
    Misdirect,
}

impl Edit {
    pub const ALL: [Self; 14] = [
        Self::RemoveNode,
        Self::InsertNode,
        Self::ReplaceNode,
        Self::SwapNodes,
        Self::NudgeMetric,
        Self::SetMetric,
        Self::SkewReading,
        Self::Resign,
        Self::ReportBroken,
        Self::FlipBit,
        Self::Drop,
        Self::Duplicate,
        Self::Replay,
        Self::Misdirect,
    ];

    /// Changes the message, if this is an edit of its content that suits its type.
    pub fn apply(self, agent: &mut Agent<'_>, dice: &mut Dice, message: &mut Message) {
        match self {
            Self::RemoveNode => remove_node(dice, message),
            Self::InsertNode => insert_node(random_member(agent, dice), dice, message),
            Self::ReplaceNode => {
                let stranger = random_member(agent, dice);
                if let Some(node) = nodes(message).and_then(|nodes| dice.pick_mut(nodes)) {
                    *node = stranger;
                }
            }
            Self::SwapNodes => {
                if let Some(nodes) = nodes(message).filter(|nodes| !nodes.is_empty()) {
                    let (a, b) = (dice.below(nodes.len()), dice.below(nodes.len()));
                    nodes.swap(a, b);
                }
            }
            Self::NudgeMetric | Self::SetMetric => change_metric(self, agent, dice, message),
            Self::Resign => drop(resign(agent, message)),
            Self::ReportBroken => drop(report_broken(agent, dice, message)),
            Self::FlipBit => {
                let mut bytes = message.encode();
                let bit = 8 + dice.below(bytes.len() * 8 - 8);
                bytes[bit / 8] ^= 1 << (bit % 8);
                if let Ok(flipped) = Message::decode(&bytes) {
                    *message = flipped;
                }
            }
            Self::SkewReading | Self::Drop | Self::Duplicate | Self::Replay | Self::Misdirect => {}
        }
    }
}

fn random_member(agent: &Agent<'_>, dice: &mut Dice) -> MemberId {
    let members: Vec<_> = agent.keyring.roster().iter().map(|entry| entry.certificate.id).collect();
    dice.pick(&members).copied().unwrap_or(agent.me())
}

fn nodes(message: &mut Message) -> Option<&mut Vec<MemberId>> {
    match message {
        Message::Query(query) => Some(&mut query.node_list),
        Message::Reply(reply) => Some(&mut reply.route),
        Message::Commit(commit) => Some(&mut commit.path),
        _ => None,
    }
}

fn remove<T>(list: &mut Vec<T>, position: usize) {
    if position < list.len() {
        list.remove(position);
    }
}

/// Lengthens a list by repeating the entry at `position`, or the last. An empty list stays empty.
fn repeat_entry<T: Clone>(list: &mut Vec<T>, position: usize) {
    if let Some(entry) = list.get(position).or(list.last()).cloned() {
        list.insert(position.min(list.len()), entry);
    }
}

fn remove_node(dice: &mut Dice, message: &mut Message) {
    match message {
        Message::Query(query) if !query.node_list.is_empty() => {
            let position = dice.below(query.node_list.len() - 1);
            query.node_list.remove(position);
            remove(&mut query.metric_list, (position + 1).min(query.node_list.len()));
        }
        Message::Reply(reply) if !reply.route.is_empty() => {
            let position = dice.below(reply.route.len());
            remove_relay(reply, position);
        }
        Message::Commit(commit) => {
            let position = dice.below(commit.tags.len());
            remove(&mut commit.path, position + 1);
            remove(&mut commit.tickets, position + 1);
            remove(&mut commit.tags, position);
        }
        Message::Confirm(confirm) => {
            let position = dice.below(confirm.vouchers.len());
            remove(&mut confirm.vouchers, position);
        }
        _ => {}
    }
}

fn insert_node(node: MemberId, dice: &mut Dice, message: &mut Message) {
    let Some(nodes) = nodes(message) else { return };
    let position = dice.below(nodes.len() + 1);
    nodes.insert(position, node);
    match message {
        Message::Query(query) => repeat_entry(&mut query.metric_list, position),
        Message::Reply(reply) => {
            repeat_entry(&mut reply.metric_list, position);
            if position < reply.tickets.len() - usize::from(!reply.tickets.is_empty()) {
                reply.tickets.insert(position + 1, Ticket::default());
            }
        }
        Message::Commit(commit) => {
            repeat_entry(&mut commit.tickets, position);
            repeat_entry(&mut commit.tags, position);
        }
        _ => {}
    }
}

fn change_metric(edit: Edit, agent: &mut Agent<'_>, dice: &mut Dice, message: &mut Message) {
    let step = agent.node.rules().epsilon + u32::from(dice.chance(0.2));
    let (upwards, own) = (dice.chance(0.5), edit == Edit::NudgeMetric);
    let changed = |metric: LinkMetric| match (own, upwards) {
        (true, true) => metric.saturating_add(step),
        (true, false) => metric.saturating_sub(step),
        (false, _) => EXTREMES[usize::from(upwards)],
    };
    let metric = match message {
        Message::Query(query) if own => query.metric_list.last_mut(),
        Message::Query(query) => dice.pick_mut(&mut query.metric_list),
        Message::Reply(reply) => dice.pick_mut(&mut reply.metric_list),
        Message::Confirm(confirm) if own || dice.chance(0.5) => {
            if let Some(voucher) = confirm.vouchers.pop() {
                vouch(agent, confirm, changed(voucher.metric));
            }
            None
        }
        Message::Confirm(confirm) => {
            dice.pick_mut(&mut confirm.vouchers).map(|voucher| &mut voucher.metric)
        }
        _ => None,
    };
    if let Some(metric) = metric {
        *metric = changed(*metric);
    }
}

fn resign(agent: &mut Agent<'_>, message: &mut Message) -> Option<()> {
    let (rules, keyring) = (agent.node.rules(), &mut *agent.keyring);
    match message {
        Message::Query(query) => {
            let key = keyring.key_to(query.pair.destination, Purpose::Query).ok()?;
            query.authenticator = query_authenticator(&key, rules, query);
        }
        Message::Reply(reply) => {
            let key = keyring.key_to(reply.pair.source, Purpose::Reply).ok()?;
            reply.authenticator = reply_authenticator(&key, rules, reply, false);
        }
        Message::Commit(commit) => {
            commit.sequence = commit.sequence.wrapping_add(1);
            let id = commit_id(rules, commit);
            for ((node, ticket), tag) in
                commit.path.iter().zip(&commit.tickets).skip(1).zip(&mut commit.tags)
            {
                *tag = keyring
                    .key_to(*node, Purpose::Commit)
                    .map_or(*tag, |key| commit_tag(&key, &id, *ticket));
            }
        }
        _ => {}
    }
    Some(())
}

fn report_broken(agent: &mut Agent<'_>, dice: &mut Dice, message: &mut Message) -> Option<()> {
    let (pair, commit) = match message {
        Message::Confirm(confirm) => (confirm.pair, confirm.commit),
        Message::RouteError(error) => (error.pair, error.commit),
        _ => return None,
    };
    let reporter = if dice.chance(0.5) { agent.me() } else { random_member(agent, dice) };
    let key = agent.keyring.key_to(pair.source, Purpose::RouteError).ok()?;
    let (fault, tag) = (Fault::LinkBroken, error_tag(&key, &commit, reporter, Fault::LinkBroken));
    *message = Message::RouteError(RouteError { pair, commit, reporter, fault, tag });
    Some(())
}
