//! Scripted attacks on route discovery. `Behaviour` says what each does.

use std::collections::BTreeMap;

use srp_proto::identity::MemberId;
use srp_proto::internal::wire::{Message, Query, QueryId, Reply};

use super::unchecked::{UncheckedRelay, extended, is_transit};
use crate::adversary::{Adversary, Agent, Event};

/// Returns a transit message with its sender. Handles any other event as a correct node would.
fn transit_message(agent: &mut Agent<'_>, event: Event) -> Option<(MemberId, Message)> {
    match event {
        Event::Heard(sender, message) | Event::Tunnelled(sender, message)
            if is_transit(agent.me(), &message) =>
        {
            Some((sender, message))
        }
        other => {
            agent.obey(other);
            None
        }
    }
}

/// Returns a transit query that has not been seen yet, and relays other transit messages unchecked.
fn next_query(
    relay: &mut UncheckedRelay,
    agent: &mut Agent<'_>,
    event: Event,
) -> Option<(MemberId, Query)> {
    match transit_message(agent, event)? {
        (sender, Message::Query(query)) => {
            relay.is_new(agent.me(), &query).then_some((sender, query))
        }
        (_, message) => {
            relay.pass(agent, message);
            None
        }
    }
}

#[derive(Default)]
pub(super) struct Shorten {
    relay: UncheckedRelay,
    precursors: BTreeMap<QueryId, MemberId>,
}

impl Adversary for Shorten {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        match transit_message(agent, event) {
            Some((sender, Message::Query(query))) if self.relay.is_new(agent.me(), &query) => {
                self.precursors.entry(query.id).or_insert(sender);
                let cut = Query { node_list: Vec::new(), metric_list: Vec::new(), ..query };
                agent.broadcast(Message::Query(extended(agent, cut)));
            }
            // The reply claims a link to the source that does not exist, so send it to the
            // neighbour that the query really came from.
            Some((_, Message::Reply(mut reply))) => {
                reply.tickets.push(Default::default());
                if let Some(precursor) = self.precursors.get(&reply.id) {
                    agent.send(*precursor, Message::Reply(reply));
                }
            }
            Some((_, message)) => self.relay.pass(agent, message),
            None => {}
        }
    }
}

#[derive(Default)]
pub(super) struct Rush(UncheckedRelay);

impl Adversary for Rush {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        if let Event::Heard(_, message @ Message::Commit(_)) = &event
            && is_transit(agent.me(), message)
        {
            return;
        }
        if let Some((_, query)) = next_query(&mut self.0, agent, event) {
            agent.broadcast(Message::Query(extended(agent, query)));
        }
    }
}

pub(super) struct Tunnel(UncheckedRelay);

impl Tunnel {
    pub(super) fn new(partners: Vec<MemberId>) -> Self {
        Self(UncheckedRelay::new(partners))
    }
}

impl Adversary for Tunnel {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        let Some((_, query)) = next_query(&mut self.0, agent, event) else { return };
        let relayed = Message::Query(extended(agent, query));
        agent.tunnel.extend(self.0.colluders.iter().map(|partner| (*partner, relayed.clone())));
        // The previous hop must overhear the query being relayed, or it would refuse the reply.
        agent.broadcast(relayed);
    }
}

#[derive(Default)]
pub(super) struct Hide(UncheckedRelay);

impl Adversary for Hide {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        if let Some((_, query)) = next_query(&mut self.0, agent, event) {
            agent.broadcast(Message::Query(query));
        }
    }
}

/// On S, M1, Y, M2, T this is M2. It shows T the list {M1, M2}, and puts Y back in the reply so
/// that Y relays it. It acts only on messages that pass every check it could make.
pub(super) struct SpliceOut {
    partners: Vec<MemberId>,
    /// Each query as it was before the edit, which is how the previous hop overheard it.
    unedited: BTreeMap<QueryId, Query>,
}

impl SpliceOut {
    pub(super) fn new(partners: Vec<MemberId>) -> Self {
        Self { partners, unedited: BTreeMap::new() }
    }
}

impl Adversary for SpliceOut {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        match event {
            Event::Saying(said) => {
                if let Message::Query(query) = &said.message
                    && let [.., first, hidden, _] = query.node_list[..]
                    && self.partners.contains(&first)
                {
                    self.unedited.insert(query.id, query.clone());
                    let mut shown = query.clone();
                    shown.node_list.retain(|node| *node != hidden);
                    shown.metric_list.pop();
                    let neighbors: Vec<_> =
                        agent.node.links().map(|(neighbor, _)| neighbor).collect();
                    for neighbor in neighbors {
                        let copy = if neighbor == hidden { query } else { &shown };
                        agent.send(neighbor, Message::Query(copy.clone()));
                    }
                } else {
                    agent.obey(Event::Saying(said));
                }
            }
            Event::Heard(sender, Message::Reply(mut reply)) => {
                if let Some(unedited) = self.unedited.get(&reply.id) {
                    replace_prefix(&mut reply, unedited.node_list.len() - 1, unedited);
                }
                agent.obey(Event::Heard(sender, Message::Reply(reply)));
            }
            other => agent.obey(other),
        }
    }
}

/// Puts a query's lists in place of the first `relays` relays of a reply's route.
pub(super) fn replace_prefix(reply: &mut Reply, relays: usize, query: &Query) {
    reply.route.truncate(reply.route.len().saturating_sub(relays));
    reply.route.extend(query.node_list.iter().rev());
    reply.metric_list.truncate(reply.metric_list.len().saturating_sub(relays));
    reply.metric_list.extend(query.metric_list.iter().rev());
}

/// On the route S, M1, Y, M2, T this is M1. Once a reply has passed its checks, it removes Y again.
pub(super) struct SpliceIn(Vec<MemberId>);

impl SpliceIn {
    pub(super) fn new(partners: Vec<MemberId>) -> Self {
        Self(partners)
    }
}

impl Adversary for SpliceIn {
    fn act(&mut self, agent: &mut Agent<'_>, mut event: Event) {
        if let Event::Saying(said) = &mut event
            && let Message::Reply(reply) = &mut said.message
            && let Some(me @ 2..) = reply.route.iter().position(|node| *node == agent.me())
            && self.0.contains(&reply.route[me - 2])
        {
            remove_relay(reply, me - 1);
        }
        agent.obey(event);
    }
}

/// Removes a relay from a reply's route, with its ticket and the metric of its onward link.
pub(super) fn remove_relay(reply: &mut Reply, position: usize) {
    reply.route.remove(position);
    if position < reply.metric_list.len() {
        reply.metric_list.remove(position);
    }
    if position + 1 < reply.tickets.len() {
        reply.tickets.remove(position + 1);
    }
}
