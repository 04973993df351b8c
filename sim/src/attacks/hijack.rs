//! Everything that one member can try, alone, to get at another pair's packets.

use std::collections::BTreeSet;

use srp_proto::identity::{MemberId, Purpose, Tag};
use srp_proto::internal::wire::{
    Commit, Confirm, Fault, Message, Query, QueryId, Reply, RouteError, Ticket,
};
use srp_proto::internal::{
    commit_id, commit_tag, error_tag, query_authenticator, reply_authenticator,
};
use srp_proto::metric::ONE;
use srp_proto::{MAX_HOPS, Pair};

use super::scripted::Shorten;
use super::unchecked::{extended, is_transit, vouch};
use crate::adversary::{Adversary, Agent, Event};

#[derive(Default)]
pub(super) struct Hijack {
    shorten: Shorten,
    attacked: BTreeSet<QueryId>,
}

impl Adversary for Hijack {
    fn act(&mut self, agent: &mut Agent<'_>, event: Event) {
        if let Event::Heard(sender, message @ Message::Query(query)) = &event
            && is_transit(agent.me(), message)
            && !query.node_list.contains(&agent.me())
            && query.node_list.len() < MAX_HOPS - 2
            && self.attacked.insert(query.id)
        {
            answer_as_destination(agent, *sender, query);
            ask_as_source(agent, query);
            redirect(agent, *sender, query.pair);
        }
        self.shorten.act(agent, event);
    }
}

/// Forges two replies: one as if it were the destination, and one as if the destination were its
/// neighbour.
fn answer_as_destination(agent: &mut Agent<'_>, precursor: MemberId, query: &Query) {
    let rules = agent.node.rules();
    let Ok(key) = agent.keyring.key_to(query.pair.source, Purpose::Reply) else { return };
    let relayed = extended(agent, query.clone());
    agent.send(precursor, Message::Query(relayed.clone()));
    for (shown, tickets) in [(query, 1), (&relayed, 2)] {
        let last_link = rules.augmented().then_some(ONE);
        let mut reply = Reply {
            pair: query.pair,
            id: query.id,
            authenticator: Tag::default(),
            route: shown.node_list.iter().rev().copied().collect(),
            metric_list: shown.metric_list.iter().copied().chain(last_link).rev().collect(),
            tickets: vec![Ticket::default(); tickets],
        };
        reply.authenticator = reply_authenticator(&key, rules, &reply, false);
        agent.send(precursor, Message::Reply(reply));
    }
}

/// Floods a query in the source's name, so that the destination would route back through it.
fn ask_as_source(agent: &mut Agent<'_>, query: &Query) {
    let Ok(key) = agent.keyring.key_to(query.pair.destination, Purpose::Query) else { return };
    let id = query.id.map(|byte| !byte);
    let mut forged = Query { id, node_list: Vec::new(), metric_list: Vec::new(), ..query.clone() };
    forged.authenticator = query_authenticator(&key, agent.node.rules(), &forged);
    agent.broadcast(Message::Query(extended(agent, forged)));
}

/// Forges a commit, a confirm and a route error, to move the pair's route onto itself. It has only
/// its own keys to authenticate them with.
fn redirect(agent: &mut Agent<'_>, neighbor: MemberId, pair: Pair) {
    let (me, rules) = (agent.me(), agent.node.rules());
    let Ok(key) = agent.keyring.key_to(neighbor, Purpose::Commit) else { return };
    let Pair { source, destination } = pair;
    for path in [vec![source, me, neighbor, destination], vec![source, neighbor, me, destination]] {
        let tickets = vec![Ticket::default(); path.len()];
        let mut commit = Commit {
            epoch: 0,
            sequence: u64::MAX,
            nonce: [0; 16],
            discovered: true,
            path,
            tickets,
            tags: Vec::new(),
        };
        let id = commit_id(rules, &commit);
        commit.tags = vec![commit_tag(&key, &id, Ticket::default()); 3];
        agent.send(neighbor, Message::Commit(commit));
        let mut confirm = Confirm { pair, commit: id, vouchers: Vec::new() };
        (0..2).for_each(|_| vouch(agent, &mut confirm, ONE));
        agent.send(neighbor, Message::Confirm(confirm));
        if let Ok(key) = agent.keyring.key_to(source, Purpose::RouteError) {
            let (fault, tag) = (Fault::LinkBroken, error_tag(&key, &id, me, Fault::LinkBroken));
            agent.send(
                neighbor,
                Message::RouteError(RouteError { pair, commit: id, reporter: me, fault, tag }),
            );
        }
    }
}
