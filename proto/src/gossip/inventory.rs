//! Exchanges certificates with a neighbour on release 0.1.0, which compares them by serial alone
//! and knows only the network's first authority key.

use std::collections::BTreeMap;

use super::batches;
use crate::identity::{MemberId, Roster, SignedCertificate};
use crate::wire::Inventory;

const SERIALS_PER_INVENTORY: usize = 150;

/// Lists the serials in force from the address `first`, as many as fit.
pub(super) fn ask(roster: &Roster, first: MemberId) -> Inventory {
    let mut held = (roster.within(first..=MemberId::MAX))
        .map(|entry| (entry.certificate.id, entry.certificate.serial));
    let serials = held.by_ref().take(SERIALS_PER_INVENTORY).collect();
    let last = held.next().map_or(MemberId::MAX, |(beyond, _)| MemberId(beyond.0 - 1));
    Inventory { first, last, serials }
}

/// The certificates in force that the asker would accept, in batches of one message each. It is
/// never sent a certificate whose key is revoked, which would bring the key back to life there.
pub(super) fn answer(roster: &Roster, question: Inventory) -> Vec<Vec<SignedCertificate>> {
    let theirs: BTreeMap<MemberId, u32> = question.serials.into_iter().collect();
    let missing = roster.within(question.first..=question.last).filter(|entry| {
        entry.by_first_key && theirs.get(&entry.certificate.id) < Some(&entry.certificate.serial)
    });
    batches(missing, 2).0
}
