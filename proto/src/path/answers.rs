//! What the destination's own packets show of the route to it.
//!
//! Most traffic is answered, and while the answers keep coming the route needs few tallies and no
//! probes. Anyone can forge such packets, so they only ever put a check off for a bounded time.

use std::time::Duration;

use crate::action::Traffic;
use crate::round_trip::Peak;
use crate::time::Time;

/// The shortest wait for an answer that counts as a pause.
const LEAST_PAUSE: Duration = Duration::from_millis(30);
/// Shorter than a link takes to stall, so answers this recent crossed it while it seemed stalled.
const RECENT: Duration = Duration::from_millis(250);
/// Packets in a row without an answer, or answers fewer than usual, that call for a tally.
const MISSED_IN_A_ROW: u64 = 2;
const MISSED_IN_ALL: f64 = 4.0;
/// With fewer than this share of the usual answers, they have dwindled.
const USUAL_SHARE: f64 = 0.75;

/// Packets sent and heard between two tallies.
#[derive(Clone, Copy, Default)]
struct Counts {
    sent: u64,
    heard: u64,
}

#[derive(Default)]
pub(super) struct Answers {
    /// The destination's route to this node is this route backwards.
    two_way: bool,
    stretch: Counts,
    previous: Counts,
    last_heard: Option<Time>,
    /// Packets sent since then, and when the first of them was reported.
    unanswered: u64,
    waiting_since: Option<Time>,
    longest_wait: Peak,
    /// The present wait has caused a tally.
    pause_taken: bool,
}

impl Answers {
    pub(crate) fn note(&mut self, now: Time, Traffic { sent, heard }: Traffic, two_way: bool) {
        self.two_way = two_way;
        self.stretch.sent += sent.packets;
        self.stretch.heard += heard;
        if heard > 0 {
            let waited = self.waiting_since.take().map_or(Duration::ZERO, |since| now - since);
            self.longest_wait.sample(now, waited);
            (self.last_heard, self.unanswered, self.pause_taken) = (Some(now), 0, false);
        } else if sent.packets > 0 {
            self.unanswered += sent.packets;
            self.waiting_since.get_or_insert(now);
        }
    }

    /// A tally leaves. One that a pause caused does not cut the stretch short.
    pub(super) fn begin_stretch(&mut self, paused: bool) {
        if !paused {
            self.previous = std::mem::take(&mut self.stretch);
        }
    }

    fn are_expected(&self) -> bool {
        self.previous.heard + self.stretch.heard > 0
    }

    /// Whether there were answers, and they have stopped or become clearly fewer.
    pub(super) fn have_dwindled(&self) -> bool {
        let usual = self.previous.heard as f64 / self.previous.sent.max(1) as f64;
        let (expected, heard) = (usual * self.stretch.sent as f64, self.stretch.heard as f64);
        (self.are_expected() && self.unanswered >= MISSED_IN_A_ROW)
            || (heard < expected * USUAL_SHARE && expected - heard >= MISSED_IN_ALL)
    }

    pub(super) fn are_usual(&self) -> bool {
        self.are_expected() && !self.have_dwindled()
    }

    pub(super) fn stand_in_for_probes(&self) -> bool {
        self.two_way && self.are_expected()
    }

    pub(super) fn are_flowing(&self, now: Time) -> bool {
        let is_recent = self.last_heard.is_some_and(|heard| now - heard < RECENT);
        self.two_way && is_recent && !self.pause_taken
    }

    /// True, once for each wait, when an answer is clearly later than any has been lately.
    pub(super) fn take_pause(&mut self, now: Time) -> bool {
        let is_late = |since| now - since >= LEAST_PAUSE.max(self.longest_wait.timeout(since));
        let paused = !self.pause_taken && self.waiting_since.is_some_and(is_late);
        self.pause_taken |= paused;
        paused
    }
}
