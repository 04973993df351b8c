//! Members that are heard and have no session yet, and whether a handshake is worth its airtime.
//!
//! A broadcast at the lowest rate now and then reaches a node that no unicast would. A link like
//! that is not worth having where its two ends share a good neighbour, so there it must first
//! deliver its first two broadcasts, or three of any four. These broadcasts cannot be authenticated, and decide only when
//! a challenge is sent.

use std::collections::BTreeMap;

use crate::context::Context;
use crate::identity::MemberId;
use crate::wire::Broadcast;

/// Counters remembered for each sender, so that a forged frame does not hide a real one.
const REMEMBERED: usize = 4;

/// Holds only members of the roster.
#[derive(Default)]
pub struct Prospects(BTreeMap<MemberId, [Option<u64>; REMEMBERED]>);

impl Prospects {
    /// Notes a broadcast from a sender with no session. True if it should be challenged.
    pub fn admits(&mut self, cx: &Context, sender: MemberId, frame: &Broadcast<'_>) -> bool {
        let is_good = |id| cx.neighbors.get(id).is_some_and(|it| it.delivery.share() >= 0.5 && !it.stalled);
        let within_two_hops = frame.tags.iter().any(|(receiver, _)| is_good(receiver));
        if !within_two_hops || cx.keyring.roster().member(sender).is_none() {
            return true;
        }
        let heard = self.0.entry(sender).or_default();
        let was_heard = |behind: &u64| heard.contains(&Some(frame.counter.wrapping_sub(*behind)));
        let admitted = match heard[1] {
            None => was_heard(&1),
            Some(_) => (1..=3).filter(was_heard).count() >= 2,
        };
        heard.rotate_right(1);
        heard[0] = Some(frame.counter);
        admitted
    }

    pub fn forget(&mut self, member: MemberId) {
        self.0.remove(&member);
    }
}
