//! Senders that are heard and have no session yet: whether to challenge each, and when.
//!
//! A broadcast at the lowest rate now and then reaches a node that no unicast would. A link like
//! that is not worth a handshake where its two ends share a good neighbour, or while others wait
//! for theirs. There it must first deliver its first two broadcasts, or three of any four. These
//! broadcasts cannot be authenticated, and decide only when a challenge is sent.
//!
//! On a radio, challenges leave one at a time and at random, because everyone who heard a hello
//! would otherwise answer it at the same moment.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::action::{Hop, Port};
use crate::context::Context;
use crate::identity::MemberId;
use crate::pacer::{Class, Pacer};
use crate::time::Time;
use crate::wire::{Body, Broadcast};

/// Counters remembered for each sender.
const REMEMBERED: usize = 4;
/// Senders that wait to be challenged. Beyond it a new one takes the place of one at random.
const MAX_WAITING: usize = 32;
/// A handshake's three frames and the two reports that follow, with their acknowledgements.
const HANDSHAKE_BYTES: usize = 1100;

/// The mean time between one node's challenges. If the whole crowd keeps to it, handshakes take a
/// quarter of the channel, and more where they need retries.
pub(super) fn challenge_interval(pacer: &Pacer) -> Duration {
    let others = (pacer.crowd + pacer.prospects).saturating_sub(3);
    pacer.frame_airtime(HANDSHAKE_BYTES, true) * (1 + 4 * others)
}

#[derive(Default)]
pub(super) struct Prospects {
    /// The latest counters of members of the roster.
    heard: BTreeMap<MemberId, [Option<u64>; REMEMBERED]>,
    waiting: Vec<(MemberId, Hop)>,
    /// When the pause before the next challenge began, and its length in hundredths of the mean.
    /// It grows with the crowd while it lasts.
    pause: (Time, u32),
}

impl Prospects {
    /// Notes a frame from a sender with no session.
    pub(crate) fn hear(&mut self, cx: &mut Context, sender: (MemberId, Hop), frame: &Body<'_>) {
        let is_earned = match frame {
            Body::Broadcast(broadcast) => self.admits(cx, sender.0, broadcast),
            _ => true,
        };
        if !is_earned || self.waiting.contains(&sender) {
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

    fn admits(&mut self, cx: &Context, sender: MemberId, frame: &Broadcast<'_>) -> bool {
        let is_good =
            |id| cx.neighbors.get(id).is_some_and(|it| it.delivery.share() >= 0.5 && !it.stalled);
        let within_two_hops = frame.tags.iter().any(|(receiver, _)| is_good(receiver));
        let has_choice = within_two_hops || (cx.is_on_air() && self.waiting.len() > 1);
        if !has_choice || cx.keyring.roster().member(sender).is_none() {
            return true;
        }
        let heard = self.heard.entry(sender).or_default();
        // The sender has restarted, or someone forges its frames. Either way the count says
        // nothing.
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

    /// A challenge leaves room in the pacer for responses, or a crowd would begin handshakes and
    /// finish none.
    pub(crate) fn due(&self, pacer: &Pacer) -> Option<Time> {
        let ready = pacer.ready_with_room(Class::Handshake);
        let (began, hundredths) = self.pause;
        let pause_ends = began + challenge_interval(pacer) * hundredths / 100;
        (!self.waiting.is_empty()).then_some(pause_ends.max(ready))
    }

    /// The sender to challenge now, if any.
    pub(crate) fn pop(&mut self, cx: &mut Context, port: Port) -> Option<(MemberId, Hop)> {
        self.due(cx.pacer(port)).filter(|due| *due <= cx.now)?;
        self.pause(cx);
        Some(self.waiting.swap_remove(cx.below(self.waiting.len())))
    }

    /// `member` has proved itself in a handshake.
    pub(crate) fn forget(&mut self, member: MemberId) {
        self.heard.remove(&member);
        self.waiting.retain(|(waiting, _)| *waiting != member);
    }
}
