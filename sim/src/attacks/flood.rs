//! Queries that pass every relay's checks, as fast as a member cares to send them.

use srp_proto::Pair;
use srp_proto::identity::{Purpose, Tag};
use srp_proto::internal::query_authenticator;
use srp_proto::internal::wire::{Message, Query};

use super::unchecked::extended;
use crate::adversary::Agent;
use crate::dice::Dice;

/// Broadcasts one query for a random member: its own, or one that it claims to relay for another.
pub fn flood(agent: &mut Agent<'_>, dice: &mut Dice) {
    let members: Vec<_> = agent.keyring.roster().iter().map(|entry| entry.certificate.id).collect();
    let [other, destination] = [(); 2].map(|()| members[dice.below(members.len())]);
    let source = if dice.chance(0.5) { agent.me() } else { other };
    let Ok(key) = agent.keyring.key_to(destination, Purpose::Query) else { return };
    let mut query = Query {
        pair: Pair { source, destination },
        id: dice.bytes(),
        options: Vec::new(),
        authenticator: Tag::default(),
        node_list: Vec::new(),
        metric_list: Vec::new(),
    };
    query.authenticator = query_authenticator(&key, agent.node.rules(), &query);
    let query = if source == agent.me() { query } else { extended(agent, query) };
    agent.broadcast(Message::Query(query));
}
