//! What *return traffic*, the destination's own packets to this node, shows of the route there.
//!
//! Most flows are answered, and while the answers keep coming the route needs few tallies and no
//! probes. Anyone can forge such packets, so they only ever postpone a check, for a bounded time.

use std::time::Duration;

use crate::action::Traffic;
use crate::round_trip::Peak;
use crate::time::Time;

/// The shortest wait for an answer that counts as a pause.
const LEAST_PAUSE: Duration = Duration::from_millis(30);
/// Shorter than a link takes to stall, so answers this recent crossed it while it seemed stalled.
const RECENT: Duration = Duration::from_millis(250);
/// Return traffic has *fallen* when this many packets in a row get no answer.
const MISSED_IN_A_ROW: u64 = 2;
/// It has also fallen when an interval is this many answers short of the usual number, and has
/// under `USUAL_SHARE` of that number.
const MISSED_IN_ALL: f64 = 4.0;
const USUAL_SHARE: f64 = 0.75;

/// Packets sent and heard between two tallies.
#[derive(Clone, Copy, Default)]
struct Counts {
    sent: u64,
    heard: u64,
}

#[derive(Default)]
pub(super) struct ReturnTraffic {
    /// The destination's route to this node is this route backwards.
    two_way: bool,
    interval: Counts,
    previous: Counts,
    last_heard: Option<Time>,
    /// Packets sent since `last_heard`.
    unanswered: u64,
    /// When the host reported the first of those packets.
    waiting_since: Option<Time>,
    longest_wait: Peak,
    /// The present wait has caused a tally.
    pause_taken: bool,
}

impl ReturnTraffic {
    pub(super) fn note(&mut self, now: Time, Traffic { sent, heard }: Traffic, two_way: bool) {
        self.two_way = two_way;
        self.interval.sent += sent.packets;
        self.interval.heard += heard;
        if heard > 0 {
            let waited = self.waiting_since.take().map_or(Duration::ZERO, |since| now - since);
            self.longest_wait.sample(now, waited);
            self.last_heard = Some(now);
            self.unanswered = 0;
            self.pause_taken = false;
        } else if sent.packets > 0 {
            self.unanswered += sent.packets;
            self.waiting_since.get_or_insert(now);
        }
    }

    /// A tally is sent, which begins a new interval unless a pause in the answers caused it.
    pub(super) fn begin_interval(&mut self, paused: bool) {
        if !paused {
            self.previous = std::mem::take(&mut self.interval);
        }
    }

    fn is_expected(&self) -> bool {
        self.previous.heard + self.interval.heard > 0
    }

    /// Whether there were answers, and they have stopped or become clearly fewer.
    pub(super) fn has_fallen(&self) -> bool {
        let usual = self.previous.heard as f64 / self.previous.sent.max(1) as f64;
        let (expected, heard) = (usual * self.interval.sent as f64, self.interval.heard as f64);
        (self.is_expected() && self.unanswered >= MISSED_IN_A_ROW)
            || (heard < expected * USUAL_SHARE && expected - heard >= MISSED_IN_ALL)
    }

    pub(super) fn is_usual(&self) -> bool {
        self.is_expected() && !self.has_fallen()
    }

    pub(super) fn replaces_probes(&self) -> bool {
        self.two_way && self.is_expected()
    }

    pub(super) fn is_flowing(&self, now: Time) -> bool {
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
