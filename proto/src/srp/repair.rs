//! Retransmits a flooded query by unicast to neighbours that seem to have missed the broadcast.
//!
//! A neighbour that received a query is normally heard to relay or answer it. A neighbour that
//! stays silent is sent this node's copy by Send_L, if its link is lossy or the query is thorough,
//! and if few other relays could have reached it.

use std::collections::VecDeque;
use std::time::Duration;

use super::crowd::coverage;
use crate::context::Context;
use crate::identity::MemberId;
use crate::pacer::Class;
use crate::time::Time;
use crate::wire::{Message, Query};

/// Time for the broadcast and the neighbour's rebroadcast, added to the neighbour's relay delay.
const TRANSMISSION_TIME: Duration = Duration::from_millis(20);
/// A neighbour gets no repair if it is in range of this many other nodes that sent the query.
const ENOUGH_SENDERS: usize = 2;
/// The most unicasts that follow one broadcast.
const MAX_REPAIRS: usize = 4;

struct Pending {
    due: Time,
    query: Query,
    /// The neighbours that were heard to relay or answer the query.
    heard: Vec<MemberId>,
}

/// The broadcasts that may still need repair, oldest first. The pacer's limit on broadcasts bounds
/// their number.
#[derive(Default)]
pub(super) struct Repairs(VecDeque<Pending>);

impl Repairs {
    /// Starts the repair timer for a query that is being broadcast. The neighbours in `heard` are
    /// known to have the query already.
    pub(crate) fn schedule(&mut self, cx: &Context, query: &Query, heard: Vec<MemberId>) {
        if query.is_thorough() || cx.neighbors.values().any(|link| link.is_lossy()) {
            let due = cx.now + TRANSMISSION_TIME + cx.relay_window() * 3;
            self.0.push_back(Pending { due, query: query.clone(), heard });
        }
    }

    /// Records that `neighbor` has every pending query for which `same` is true.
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
                cx.neighbors.iter().filter(|(_, link)| link.is_lossy() || query.is_thorough());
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::Audience;
    use crate::pacer::Carrier;
    use crate::srp::example::{add_neighbor, context, member, members, query};

    /// The neighbours among members 1 to `count` that get a thorough query by unicast, if it came by
    /// member 2 and those in `heard`, which all reach member 5, have relayed it.
    fn repaired(count: u8, heard: &[u8]) -> Vec<MemberId> {
        let (mut repairs, mut cx) = (Repairs::default(), context(Carrier::Wire));
        (1..=count).for_each(|neighbor| _ = add_neighbor(&mut cx, neighbor));
        repairs.schedule(
            &cx,
            &Query { options: vec![Query::THOROUGH], ..query(1, &[2, 0]) },
            Vec::new(),
        );
        for sender in members(heard) {
            repairs.hear(sender, |_| true);
            repairs.hear(sender, |_| true);
            cx.audiences.insert(sender, Audience { members: members(&[5]), strong: 1 });
        }
        cx.now = cx.now + TRANSMISSION_TIME + cx.relay_window() * 3;
        assert_eq!(repairs.poll_timeout(), Some(cx.now));
        repairs.handle_timeout(&mut cx);
        cx.outbox.iter().filter_map(|outgoing| outgoing.to).collect()
    }

    #[test]
    fn a_silent_neighbour_gets_a_repair_unless_two_other_senders_reach_it() {
        assert_eq!(repaired(5, &[3, 4]), members(&[1]));
        let mut once_covered = repaired(5, &[3]);
        once_covered.sort();
        assert_eq!(once_covered, members(&[1, 4, 5]));
    }

    #[test]
    fn at_most_four_repairs_follow_a_broadcast_and_the_destinations_comes_first() {
        let repaired = repaired(30, &[]);
        assert_eq!((repaired.len(), repaired[0]), (4, member(1)));
    }
}
