//! Shares an interface's unicasts among their *payers*: the members on whose behalf they are sent.
//!
//! Payers take turns while messages wait for the pacer. Each may also use only a part of this
//! node's airtime, and beyond that part its messages are sent as surplus. So a member that keeps
//! this node relaying or answering cannot spend the savings that other routes need.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::identity::MemberId;
use crate::pacer::{Class, Pacer};
use crate::time::Time;

/// In the long run, another member may use one part in this many of this node's share.
const PART: u32 = 3;
/// It may use at once what its part earns in this time.
const BURST: Duration = Duration::from_secs(12);

#[derive(Default)]
pub(super) struct Payers {
    /// For other members: when their part will have earned all that was sent for them.
    debts: BTreeMap<MemberId, Time>,
    /// While messages wait for the pacer: the payers served, each with the number of its last turn.
    turns: BTreeMap<MemberId, u64>,
    turn: u64,
}

impl Payers {
    /// From when a message of this class may be sent for `payer`.
    pub(crate) fn ready(&self, pacer: &Pacer, payer: MemberId, class: Class) -> Time {
        pacer.ready(class).max(self.within_part(payer).min(pacer.ready(Class::Surplus)))
    }

    fn within_part(&self, payer: MemberId) -> Time {
        self.debts.get(&payer).map_or(Time::ZERO, |debt| debt.earlier_by(BURST))
    }

    /// The payer with the lowest value has waited longest.
    pub(crate) fn last_turn(&self, payer: MemberId) -> Option<u64> {
        self.turns.get(&payer).copied()
    }

    pub(super) fn take_turn(&mut self, payer: MemberId) {
        self.turn += 1;
        self.turns.insert(payer, self.turn);
    }

    /// Charges another member for a message that took `cost` to earn. Returns the class that the
    /// pacer should charge it to.
    pub(crate) fn charge(
        &mut self,
        now: Time,
        payer: MemberId,
        class: Class,
        cost: Duration,
    ) -> Class {
        if now < self.within_part(payer) {
            return Class::Surplus;
        }
        let debt = self.debts.entry(payer).or_default();
        *debt = now.max(*debt) + cost * PART;
        class
    }

    /// No message waits for the pacer, so turns begin afresh.
    pub(crate) fn settle(&mut self, now: Time) {
        self.turns.clear();
        self.debts.retain(|_, debt| now < *debt);
    }
}
