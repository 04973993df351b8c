//! A relay that skips the protocol's checks, and reaches its colluders through tunnels. The
//! scripted and random adversaries are built on it.

use std::collections::{BTreeMap, BTreeSet};

use srp_proto::MAX_HOPS;
use srp_proto::identity::{MemberId, Purpose, Tag};
use srp_proto::internal::wire::{CommitId, Confirm, Message, Query, QueryId, Ticket, Voucher};
use srp_proto::internal::{commit_id, precursor, reply_path, voucher_tag};
use srp_proto::metric::LinkMetric;

use crate::adversary::Agent;

/// The metric that an adversary claims for a link that does not exist.
const INVENTED_METRIC: LinkMetric = 1;

#[derive(Default)]
pub(super) struct UncheckedRelay {
    pub colluders: Vec<MemberId>,
    relayed: BTreeSet<(QueryId, Option<MemberId>)>,
    commits: BTreeMap<CommitId, Vec<MemberId>>,
}

/// Whether `me` would only relay this routing message, being neither its source nor its
/// destination.
pub(super) fn is_transit(me: MemberId, message: &Message) -> bool {
    let ends = match message {
        Message::Query(query) => [query.pair.source, query.pair.destination],
        Message::Reply(reply) => [reply.pair.source, reply.pair.destination],
        Message::Confirm(confirm) => [confirm.pair.source, confirm.pair.destination],
        Message::RouteError(error) => [error.pair.source, error.pair.destination],
        Message::Commit(commit) => {
            [commit.path.first(), commit.path.last()].map(|end| end.copied().unwrap_or(me))
        }
        _ => return false,
    };
    !ends.contains(&me)
}

fn metric_to(agent: &Agent<'_>, node: MemberId) -> LinkMetric {
    let real = agent.node.links().find(|(neighbor, _)| *neighbor == node);
    real.map_or(INVENTED_METRIC, |(_, link)| link.metric)
}

/// The query with the adversary appended to its node list, and a metric for the link to it.
pub(super) fn extended(agent: &Agent<'_>, mut query: Query) -> Query {
    let precursor = precursor(&query);
    query.node_list.truncate(MAX_HOPS - 2);
    query.metric_list.truncate(MAX_HOPS - 2);
    query.node_list.push(agent.me());
    if agent.node.rules().augmented() {
        query.metric_list.push(metric_to(agent, precursor));
    }
    query
}

/// Adds the adversary's voucher to a confirm, with a valid tag over any metric that it chooses.
pub(super) fn vouch(agent: &mut Agent<'_>, confirm: &mut Confirm, metric: LinkMetric) {
    let mut voucher = Voucher { metric, ticket: Ticket::default(), tag: Tag::default() };
    if let Ok(key) = agent.keyring.key_to(confirm.pair.source, Purpose::Confirm) {
        let onward = confirm.vouchers.last().map_or(0, |last| last.metric);
        voucher.tag = voucher_tag(&key, &confirm.commit, &voucher, onward);
    }
    confirm.vouchers.push(voucher);
}

impl UncheckedRelay {
    pub(super) fn new(colluders: Vec<MemberId>) -> Self {
        Self { colluders, ..Self::default() }
    }

    /// True the first time that a query arrives from each previous hop, unless it already lists
    /// `me`.
    pub(super) fn is_new(&mut self, me: MemberId, query: &Query) -> bool {
        !query.node_list.contains(&me)
            && self.relayed.insert((query.id, query.node_list.last().copied()))
    }

    /// Whether the message's path uses one of the adversary's tunnels, or it confirms a commit that
    /// was relayed unchecked. The adversary's own node would drop either, so this relay must carry
    /// it.
    pub(super) fn must_carry(&self, agent: &Agent<'_>, message: &Message) -> bool {
        let path = match message {
            Message::Reply(reply) => reply_path(reply),
            Message::Commit(commit) => commit.path.clone(),
            Message::Confirm(confirm) => return self.commits.contains_key(&confirm.commit),
            _ => return false,
        };
        let is_tunnel = |far: &MemberId| {
            self.colluders.contains(far) && agent.node.links().all(|(neighbor, _)| neighbor != *far)
        };
        path.windows(2).any(|hop| hop.contains(&agent.me()) && hop.iter().any(is_tunnel))
    }

    /// Sends a message to the first of `nodes` that is a neighbour or a colluder.
    fn deliver<'a>(
        &self,
        agent: &mut Agent<'_>,
        nodes: impl Iterator<Item = &'a MemberId>,
        message: Message,
    ) {
        for node in nodes {
            if agent.node.links().any(|(neighbor, _)| neighbor == *node) {
                return agent.send(*node, message);
            }
            if self.colluders.contains(node) {
                return agent.tunnel.push((*node, message));
            }
        }
    }

    /// Forwards a reply, commit, confirm or route error by one hop. It makes up tickets and
    /// vouchers for any nodes that the message has skipped, as well as it can without their keys.
    pub(super) fn pass(&mut self, agent: &mut Agent<'_>, mut message: Message) {
        let path = match &message {
            Message::Reply(reply) => Some(reply_path(reply)),
            Message::Commit(commit) => Some(commit.path.clone()),
            Message::Confirm(confirm) => self.commits.get(&confirm.commit).cloned(),
            Message::RouteError(error) => self.commits.get(&error.commit).cloned(),
            _ => None,
        };
        let Some(path) = path else { return };
        let Some(k @ 1..) = path.iter().position(|node| *node == agent.me()) else { return };
        let onward = path.len() - 1 - k;
        match &mut message {
            Message::Reply(reply) => reply.tickets.resize(onward + 1, Ticket::default()),
            Message::Commit(commit) => {
                // A commit goes only forwards, so colluders cannot pass one round for ever.
                if self
                    .commits
                    .insert(commit_id(agent.node.rules(), commit), path.clone())
                    .is_none()
                {
                    self.deliver(agent, path[k + 1..].iter(), message);
                }
                return;
            }
            Message::Confirm(confirm) => {
                confirm.vouchers.truncate(onward);
                while confirm.vouchers.len() < onward {
                    vouch(agent, confirm, INVENTED_METRIC);
                }
                let metric = metric_to(agent, path[k - 1]);
                vouch(agent, confirm, metric);
            }
            _ => {}
        }
        self.deliver(agent, path[..k].iter().rev(), message);
    }
}
