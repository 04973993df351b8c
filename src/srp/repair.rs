//! Makes up for lost broadcasts, one hop at a time.
//!
//! A neighbour that has a query is heard to relay or answer it. One that stays silent, and may well
//! have missed it, is sent our copy by Send_L.

use std::collections::VecDeque;
use std::time::Duration;

use crate::context::{Context, Neighbor};
use crate::identity::MemberId;
use crate::time::Time;
use crate::wire::{Message, Query, QueryId};

/// Time for our jitter, the neighbour's, and both frames.
const PAUSE: Duration = Duration::from_millis(30);
/// In a crowd, others' copies make up for the rest.
const MAX_REPAIRS: usize = 4;

struct Pending {
    due: Time,
    query: Query,
    payer: MemberId,
    silent: Vec<MemberId>,
}

/// Holds only the last moments' queries, whose rate the source and the relay limit.
#[derive(Default)]
pub struct Repairs(VecDeque<Pending>);

impl Repairs {
    /// We are broadcasting `query`, on behalf of `payer`.
    pub fn expect(&mut self, cx: &Context, payer: MemberId, query: &Query) {
        let next_in_guide = query.next_in_guide();
        let at_risk = |(id, link): &(&MemberId, &Neighbor)| match next_in_guide {
            Some(next) => next == **id,
            None => link.lossy || query.is_thorough(),
        };
        let lacks_it = |id: &MemberId| *id != query.pair.source && !query.node_list.contains(id);
        let neighbors = cx.neighbors.iter().filter(at_risk).map(|(id, _)| *id);
        let silent: Vec<_> = neighbors.filter(lacks_it).collect();
        if !silent.is_empty() {
            self.0.push_back(Pending { due: cx.now + PAUSE, query: query.clone(), payer, silent });
        }
    }

    /// `neighbor` has shown that it has this query.
    pub fn hear(&mut self, neighbor: MemberId, id: QueryId) {
        for pending in self.0.iter_mut().filter(|pending| pending.query.id == id) {
            pending.silent.retain(|silent| *silent != neighbor);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.0.front().map(|pending| pending.due)
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        while self.poll_timeout().is_some_and(|due| due <= cx.now) {
            let Some(Pending { query, payer, mut silent, .. }) = self.0.pop_front() else { break };
            for _ in 0..silent.len().min(MAX_REPAIRS) {
                let destination = silent.iter().position(|id| *id == query.pair.destination);
                let chosen = destination.unwrap_or_else(|| cx.below(silent.len()));
                cx.send_for(payer, silent.swap_remove(chosen), Message::Query(query.clone()));
            }
        }
    }
}
