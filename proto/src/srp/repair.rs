//! Makes up for lost broadcasts, one hop at a time.
//!
//! A neighbour that has a query is heard to relay or answer it. One that stays silent is sent our
//! copy by Send_L, if it may well have missed ours and had little chance to hear anyone else's.

use std::collections::VecDeque;
use std::time::Duration;

use super::crowd::coverage;
use crate::context::Context;
use crate::identity::MemberId;
use crate::pacer::Class;
use crate::time::Time;
use crate::wire::{Message, Query};

/// Time for both frames, on top of the neighbour's jitter.
const PAUSE: Duration = Duration::from_millis(20);
/// A neighbour that this many other relays addressed is left to them.
const ENOUGH_SENDERS: usize = 2;
const MAX_REPAIRS: usize = 4;

struct Pending {
    due: Time,
    query: Query,
    /// The neighbours that have shown that they have the query.
    heard: Vec<MemberId>,
}

/// Holds only the last moments' broadcasts, whose rate the pacer limits.
#[derive(Default)]
pub(super) struct Repairs(VecDeque<Pending>);

impl Repairs {
    /// We are broadcasting `query`, which these neighbours have sent us.
    pub(crate) fn expect(&mut self, cx: &Context, query: &Query, heard: Vec<MemberId>) {
        if query.is_thorough() || cx.neighbors.values().any(|link| link.is_lossy()) {
            let due = cx.now + PAUSE + cx.relay_window() * 3;
            self.0.push_back(Pending { due, query: query.clone(), heard });
        }
    }

    /// `neighbor` has shown that it has the queries that `same` picks.
    pub(crate) fn hear(&mut self, neighbor: MemberId, same: impl Fn(&Query) -> bool) {
        for pending in &mut self.0 {
            if same(&pending.query) && !pending.heard.contains(&neighbor) {
                pending.heard.push(neighbor);
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.0.front().map(|pending| pending.due)
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        while self.poll_timeout().is_some_and(|due| due <= cx.now) {
            let Some(Pending { query, heard, .. }) = self.0.pop_front() else { break };
            let at_risk =
                cx.neighbors.iter().filter(|(_, it)| it.is_lossy() || query.is_thorough());
            let mut silent: Vec<_> = at_risk.map(|(id, _)| *id).collect();
            silent.retain(|id| {
                !query.came_by(*id)
                    && !cx.is_fringe(*id)
                    && !heard.contains(id)
                    && coverage(cx, &heard, *id) < ENOUGH_SENDERS
            });
            let affordable = if cx.ready(Class::Surplus) <= cx.now { MAX_REPAIRS } else { 0 };
            for _ in 0..silent.len().min(affordable) {
                let destination = silent.iter().position(|id| *id == query.pair.destination);
                let chosen = destination.unwrap_or_else(|| cx.below(silent.len()));
                let neighbor = silent.swap_remove(chosen);
                cx.send_for(neighbor, neighbor, Message::Query(query.clone()));
            }
        }
    }
}
