//! Decides whether and when to challenge *prospects*: senders that are heard but have no session.
//!
//! A broadcast at the lowest rate sometimes reaches a node that no unicast would. Such a link is
//! not worth a handshake if its ends have a good neighbour in common, or while other prospects are
//! waiting. In those cases the sender must first deliver its first two broadcasts, or three of any
//! four. These broadcasts cannot be authenticated, so they decide only when a challenge is sent.
//!
//! On a shared channel, challenges are sent one at a time at random intervals. Otherwise every node
//! that heard a hello would answer it at the same moment.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::action::{Hop, Port};
use crate::context::Context;
use crate::identity::MemberId;
use crate::pacer::{Class, Pacer};
use crate::time::Time;
use crate::wire::{Body, Broadcast};

/// How many broadcast counters are remembered for each sender.
const REMEMBERED: usize = 4;
/// The most senders that may wait to be challenged. A further sender replaces a random one.
const MAX_WAITING: usize = 32;
/// The total size of a handshake's three frames, the first two reports and their acknowledgements.
const HANDSHAKE_BYTES: usize = 1100;

/// The mean time between one node's challenges. If the whole crowd keeps to it, handshakes take a
/// quarter of the channel, and more where they need retries.
pub(super) fn challenge_interval(pacer: &Pacer) -> Duration {
    let others = (pacer.crowd + pacer.prospects).saturating_sub(3);
    pacer.frame_airtime(HANDSHAKE_BYTES, true) * (1 + 4 * others)
}

#[derive(Default)]
pub(super) struct Prospects {
    /// The latest broadcast counters of each prospect that is in the roster, newest first.
    heard: BTreeMap<MemberId, [Option<u64>; REMEMBERED]>,
    waiting: Vec<(MemberId, Hop)>,
    /// When the pause before the next challenge began, and its length as a percentage of
    /// `challenge_interval`. Storing a percentage lets a pause lengthen if the crowd grows
    /// meanwhile.
    pause: (Time, u32),
}

impl Prospects {
    /// Records a frame from a sender with no session, and queues the sender for a challenge if it
    /// qualifies.
    pub(crate) fn hear(&mut self, cx: &mut Context, sender: (MemberId, Hop), frame: &Body<'_>) {
        let qualifies = match frame {
            Body::Broadcast(broadcast) => self.admits(cx, sender.0, broadcast),
            _ => true,
        };
        if !qualifies || self.waiting.contains(&sender) {
            return;
        }
        if self.waiting.len() == MAX_WAITING {
            self.waiting.swap_remove(cx.below(MAX_WAITING));
        }
        if self.waiting.is_empty() {
            self.pause(cx);
        }
        self.waiting.push(sender);
    }

    /// Records a broadcast, and returns whether its sender now qualifies for a challenge.
    fn admits(&mut self, cx: &Context, sender: MemberId, frame: &Broadcast<'_>) -> bool {
        let is_good = |id| {
            cx.neighbors.get(id).is_some_and(|link| link.delivery.share() >= 0.5 && !link.stalled)
        };
        let within_two_hops = frame.tags.iter().any(|(receiver, _)| is_good(receiver));
        let has_choice = within_two_hops || (cx.is_on_air() && self.waiting.len() > 1);
        if !has_choice || cx.keyring.roster().member(sender).is_none() {
            return true;
        }
        let heard = self.heard.entry(sender).or_default();
        // The counter went backwards: the sender has restarted, or its frames are being forged.
        // Either way the recorded counters say nothing about the link.
        if heard[0].is_some_and(|latest| frame.counter < latest) {
            return true;
        }
        let was_heard = |behind: &u64| heard.contains(&Some(frame.counter.wrapping_sub(*behind)));
        let admitted = match heard[1] {
            None => was_heard(&1),
            Some(_) => (1..=3).filter(was_heard).count() >= 2,
        };
        if heard[0] != Some(frame.counter) {
            heard.rotate_right(1);
            heard[0] = Some(frame.counter);
        }
        admitted
    }

    fn pause(&mut self, cx: &mut Context) {
        self.pause = (cx.now, cx.below(201) as u32);
    }

    pub(crate) fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// When the next challenge may be sent, if a sender is waiting. Challenges leave part of the
    /// pacer's allowance for responses, or a crowd would start many handshakes and finish none.
    pub(crate) fn due(&self, pacer: &Pacer) -> Option<Time> {
        let ready = pacer.ready_with_room(Class::Handshake);
        let (began, hundredths) = self.pause;
        let pause_ends =
            began.max(pacer.listens_until()) + challenge_interval(pacer) * hundredths / 100;
        (!self.waiting.is_empty()).then_some(pause_ends.max(ready))
    }

    /// The sender to challenge now, if any.
    pub(crate) fn pop(&mut self, cx: &mut Context, port: Port) -> Option<(MemberId, Hop)> {
        self.due(cx.pacer(port)).filter(|due| *due <= cx.now)?;
        self.pause(cx);
        Some(self.waiting.swap_remove(cx.below(self.waiting.len())))
    }

    /// Removes `member`, which has completed a handshake.
    pub(crate) fn forget(&mut self, member: MemberId) {
        self.heard.remove(&member);
        self.waiting.retain(|(waiting, _)| *waiting != member);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pacer::Carrier;
    use crate::srp::example::{AIR, add_neighbor, context, hop, member};

    fn broadcast(counter: u64) -> Body<'static> {
        let tags = vec![(member(2), Default::default())];
        Body::Broadcast(Broadcast { counter, split: false, tags, message: &[] })
    }

    /// Which of `sender`'s broadcasts is the first to queue it, while `others` senders wait already.
    /// Each broadcast has a tag for member 2.
    fn queued_by(cx: &mut Context, others: u8, sender: u8, counters: &[u64]) -> Option<usize> {
        let waiting = (0..others).map(|other| (member(100 + other), hop(100 + other))).collect();
        let mut prospects = Prospects { waiting, ..Prospects::default() };
        counters.iter().position(|counter| {
            prospects.hear(cx, (member(sender), hop(sender)), &broadcast(*counter));
            prospects.waiting() > others.into()
        })
    }

    #[test]
    fn with_a_good_neighbour_in_common_a_member_must_deliver_two_at_first_or_three_of_four() {
        let mut cx = context(Carrier::Wire);
        add_neighbor(&mut cx, 2);
        assert_eq!(queued_by(&mut cx, 0, 1, &[5, 6]), Some(1));
        assert_eq!(queued_by(&mut cx, 0, 1, &[5, 7, 8]), Some(2));
        assert_eq!(queued_by(&mut cx, 0, 1, &[5, 7, 9, 13, 14]), None);
        assert_eq!(queued_by(&mut cx, 0, 1, &[5, 5, 5]), None);
    }

    #[test]
    fn a_stranger_or_a_counter_that_goes_back_is_not_made_to_wait() {
        let mut cx = context(Carrier::Wire);
        add_neighbor(&mut cx, 2);
        assert_eq!(queued_by(&mut cx, 0, 9, &[5]), Some(0));
        assert_eq!(queued_by(&mut cx, 0, 1, &[500, 5]), Some(1));
    }

    #[test]
    fn a_weak_or_stalled_neighbour_in_common_is_no_reason_to_wait() {
        for (delivery, stalled, queued) in
            [(500, false, None), (499, false, Some(0)), (500, true, Some(0))]
        {
            let mut cx = context(Carrier::Wire);
            let link = add_neighbor(&mut cx, 2);
            link.delivery.0 = delivery;
            link.stalled = stalled;
            assert_eq!(queued_by(&mut cx, 0, 1, &[5]), queued, "{delivery}, {stalled}");
        }
    }

    #[test]
    fn on_air_a_member_must_also_prove_its_link_while_two_others_wait() {
        let queued = |carrier, others| queued_by(&mut context(carrier), others, 1, &[5]).is_some();
        assert_eq!([0, 1, 2].map(|others| queued(AIR, others)), [true, true, false]);
        assert!(queued(Carrier::Wire, 2));
    }

    #[test]
    fn a_sender_waits_only_once_and_only_until_its_handshake_and_at_most_32_wait() {
        let (mut cx, mut prospects) = (context(Carrier::Wire), Prospects::default());
        let mut hear = |prospects: &mut Prospects, sender| {
            prospects.hear(&mut cx, (member(sender), hop(sender)), &broadcast(1));
        };
        [1, 1, 2].into_iter().for_each(|sender| hear(&mut prospects, sender));
        assert_eq!(prospects.waiting(), 2);
        prospects.forget(member(1));
        assert_eq!(prospects.waiting, [(member(2), hop(2))]);
        (100..200).for_each(|sender| hear(&mut prospects, sender));
        assert_eq!(prospects.waiting(), MAX_WAITING);
    }

    #[test]
    fn challenges_slow_down_with_the_crowd_and_its_prospects() {
        let mut pacer = Pacer::new(Time::ZERO, AIR);
        let handshake = pacer.frame_airtime(HANDSHAKE_BYTES, true);
        assert_eq!(challenge_interval(&pacer), handshake);
        pacer.crowd = 5;
        pacer.prospects = 8;
        assert_eq!(challenge_interval(&pacer), handshake * 41);
    }
}
