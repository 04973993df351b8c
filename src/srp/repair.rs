//! Makes up for lost broadcasts, one hop at a time.
//!
//! A neighbour that has a query is heard to relay or answer it. One that stays silent, and may well
//! have missed it, is sent our copy by Send_L.

use std::collections::VecDeque;
use std::time::Duration;

use super::load::Load;
use crate::budget::Budget;
use crate::context::{Context, Neighbor};
use crate::identity::MemberId;
use crate::time::Time;
use crate::wire::{Message, Query};

/// Time for our jitter, the neighbour's, and both frames.
const PAUSE: Duration = Duration::from_millis(30);
/// In a crowd, others' copies make up for the rest.
const MAX_REPAIRS: usize = 4;

struct Pending {
    due: Time,
    query: Query,
    silent: Vec<MemberId>,
}

/// Holds only the last moments' queries, whose rate the source and the relay limit.
pub struct Repairs {
    pending: VecDeque<Pending>,
    /// A flooder must not be able to multiply its queries.
    budget: Budget,
}

impl Repairs {
    pub fn new() -> Self {
        Self { pending: VecDeque::new(), budget: Budget::new(128, Duration::from_millis(10)) }
    }

    /// We are broadcasting `query`.
    pub fn expect(&mut self, cx: &Context, query: &Query, load: Load) {
        let next_in_guide = query.next_in_guide();
        let at_risk = |(id, link): &(&MemberId, &Neighbor)| match next_in_guide {
            Some(next) => next == **id,
            None => link.lossy || (query.is_thorough() && load.is_calm()),
        };
        let lacks_it = |id: &MemberId| *id != query.pair.source && !query.node_list.contains(id);
        let neighbors = cx.neighbors.iter().filter(at_risk).map(|(id, _)| *id);
        let silent: Vec<_> = neighbors.filter(lacks_it).collect();
        if !silent.is_empty() {
            self.pending.push_back(Pending { due: cx.now + PAUSE, query: query.clone(), silent });
        }
    }

    /// `neighbor` has shown that it has the queries that `same` picks.
    pub fn hear(&mut self, neighbor: MemberId, same: impl Fn(&Query) -> bool) {
        for pending in self.pending.iter_mut().filter(|pending| same(&pending.query)) {
            pending.silent.retain(|silent| *silent != neighbor);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.pending.front().map(|pending| pending.due)
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        while self.poll_timeout().is_some_and(|due| due <= cx.now) {
            let Some(Pending { query, mut silent, .. }) = self.pending.pop_front() else { break };
            for _ in 0..silent.len().min(MAX_REPAIRS) {
                let destination = silent.iter().position(|id| *id == query.pair.destination);
                let chosen = destination.unwrap_or_else(|| cx.below(silent.len()));
                let neighbor = silent.swap_remove(chosen);
                if self.budget.spend(cx.now) {
                    cx.send_for(neighbor, neighbor, Message::Query(query.clone()));
                }
            }
        }
    }
}
