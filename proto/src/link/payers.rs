//! Shares an interface's unicast airtime among *payers*: the members on whose behalf messages are
//! sent.
//!
//! While messages wait for the pacer, their payers are served round-robin. Each other member also
//! has a token bucket for a part of this node's share, beyond which its messages go in the
//! `Surplus` class. So a member that keeps this node relaying or answering cannot spend the savings
//! that other routes need.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::identity::MemberId;
use crate::pacer::{Class, Pacer};
use crate::time::Time;

/// In the long run, each other member may use 1/`PART` of this node's share.
const PART: u32 = 3;
/// The depth of each member's token bucket, as the time that it takes to fill.
const BURST: Duration = Duration::from_secs(12);

#[derive(Default)]
pub(super) struct Payers {
    /// Each other member's token bucket, stored as the time when it will be full again.
    debts: BTreeMap<MemberId, Time>,
    /// The number of each payer's last turn. Cleared whenever no message waits for the pacer.
    turns: BTreeMap<MemberId, u64>,
    /// The number of the latest turn.
    turn: u64,
}

impl Payers {
    /// The earliest time at which a message of this class may be sent for `payer`.
    pub(crate) fn ready(&self, pacer: &Pacer, payer: MemberId, class: Class) -> Time {
        pacer.ready(class).max(self.within_part(payer).min(pacer.ready(Class::Surplus)))
    }

    /// The earliest time at which the payer's token bucket is not empty.
    fn within_part(&self, payer: MemberId) -> Time {
        self.debts.get(&payer).map_or(Time::ZERO, |debt| debt.earlier_by(BURST))
    }

    /// The number of the payer's last turn. The payer with the lowest value, or `None`, goes next.
    pub(crate) fn last_turn(&self, payer: MemberId) -> Option<u64> {
        self.turns.get(&payer).copied()
    }

    pub(super) fn take_turn(&mut self, payer: MemberId) {
        self.turn += 1;
        self.turns.insert(payer, self.turn);
    }

    /// Charges `payer` for a message whose airtime takes this node `cost` to earn. Returns the
    /// class to charge in the pacer: `Surplus` if the payer's bucket is empty, and otherwise
    /// `class`.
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

    /// Resets the round-robin order and forgets full buckets. Call when no message waits for the
    /// pacer.
    pub(crate) fn settle(&mut self, now: Time) {
        self.turns.clear();
        self.debts.retain(|_, debt| now < *debt);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srp::example::{AIR, at, member, ms};

    #[test]
    fn a_member_beyond_its_part_is_charged_as_surplus_until_its_bucket_refills() {
        let mut payers = Payers::default();
        let mut charge =
            |millis, payer| payers.charge(at(millis), member(payer), Class::Route, ms(1000));
        // Each second of the share costs the member three, of a burst of twelve.
        assert_eq!([0; 5].map(|millis| charge(millis, 1)), [Class::Route; 5]);
        assert_eq!([charge(2999, 1), charge(2999, 2)], [Class::Surplus, Class::Route]);
        assert_eq!([charge(3000, 1), charge(3000, 1)], [Class::Route, Class::Surplus]);
    }

    #[test]
    fn a_member_beyond_its_part_waits_for_its_bucket_or_for_surplus_airtime() {
        let (mut payers, mut pacer) = (Payers::default(), Pacer::new(Time::ZERO, AIR));
        payers.charge(at(100_000), member(1), Class::Route, ms(5000));
        let waits = |pacer: &Pacer| {
            [1, 2].map(|payer| payers.ready(pacer, member(payer), Class::Route) - at(100_000))
        };
        assert_eq!(waits(&pacer), [ms(0), ms(0)]);
        pacer.charge(at(100_000), Class::Surplus, ms(1000));
        assert_eq!(waits(&pacer), [ms(3000), ms(0)]);
    }

    #[test]
    fn the_payer_that_was_served_longest_ago_goes_next() {
        let mut payers = Payers::default();
        let turns = [(); 6].map(|()| {
            let next = [3, 1, 2].into_iter().min_by_key(|payer| payers.last_turn(member(*payer)));
            payers.take_turn(member(next.unwrap()));
            next.unwrap()
        });
        assert_eq!(turns, [3, 1, 2, 3, 1, 2]);
    }

    #[test]
    fn settling_forgets_the_turns_and_the_full_buckets_but_no_debt() {
        let mut payers = Payers::default();
        for payer in [1, 2] {
            payers.take_turn(member(payer));
            payers.charge(at(0), member(payer), Class::Route, ms(1000) * payer.into());
        }
        payers.settle(at(3000));
        assert!(payers.turns.is_empty());
        assert_eq!(payers.debts, [(member(2), at(6000))].into());
    }
}
