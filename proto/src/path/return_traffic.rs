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
    /// How long the present wait had lasted at the latest report that showed no answer. The answer
    /// may come at any time before the next report, which can be 200 ms later.
    waited: Duration,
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
            self.longest_wait.sample(now, self.waited);
            self.waiting_since = None;
            self.last_heard = Some(now);
            self.unanswered = 0;
            self.pause_taken = false;
        } else if sent.packets > 0 {
            self.unanswered += sent.packets;
            self.waiting_since.get_or_insert(now);
        }
        self.waited = self.waiting_since.map_or(Duration::ZERO, |since| now - since);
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::action::Volume;
    use crate::srp::example::at;

    /// Takes the host's reports, each a time in milliseconds and the number of answers to one
    /// packet sent. Returns the times at which a pause was found.
    fn pauses(reports: &[(u64, u64)]) -> Vec<u64> {
        let mut traffic = ReturnTraffic::default();
        let is_pause = |&(millis, heard): &(u64, u64)| {
            let now = Time::ZERO + Duration::from_millis(millis);
            traffic.note(now, Traffic { sent: Volume { packets: 1, bytes: 84 }, heard }, true);
            traffic.take_pause(now).then_some(millis)
        };
        reports.iter().filter_map(is_pause).collect()
    }

    #[test]
    fn a_long_gap_between_the_hosts_reports_is_not_taken_for_a_slow_answer() {
        // The first report comes as the held packets leave, and the second 200 ms later.
        let reports = [(0, 0), (200, 1), (240, 1), (280, 0), (320, 0), (360, 0)];
        assert_eq!(pauses(&reports), [320]);
    }

    #[test]
    fn a_pause_must_clearly_outlast_the_recent_ones() {
        let earlier = [(0, 1), (40, 0), (80, 0), (120, 0), (160, 1)];
        let later = [(200, 0), (240, 0), (280, 0), (320, 0), (360, 0)];
        assert_eq!(pauses(&[earlier, later].concat()), [80, 320]);
    }

    fn note(traffic: &mut ReturnTraffic, packets: u64, heard: u64) {
        traffic.note(at(0), Traffic { sent: Volume { packets, bytes: 0 }, heard }, true);
    }

    #[test]
    fn return_traffic_has_fallen_when_it_is_four_answers_and_a_quarter_short_of_the_usual() {
        let has_fallen = |sent, heard| {
            let mut traffic = ReturnTraffic::default();
            // One answer to two packets is usual.
            note(&mut traffic, 20, 10);
            traffic.begin_interval(false);
            note(&mut traffic, sent, heard);
            // A tally that a pause causes does not make the fewer answers the usual number.
            traffic.begin_interval(true);
            traffic.has_fallen()
        };
        assert_eq!([has_fallen(80, 29), has_fallen(80, 30)], [true, false]);
        assert_eq!([has_fallen(16, 4), has_fallen(16, 5), has_fallen(8, 1)], [true, false, false]);
    }

    #[test]
    fn an_idle_flow_awaits_no_answer() {
        let mut traffic = ReturnTraffic::default();
        note(&mut traffic, 1, 1);
        note(&mut traffic, 0, 0);
        assert!(!traffic.take_pause(at(1000)));
    }

    #[test]
    fn an_answer_outweighs_a_stall_for_under_250_ms() {
        let mut traffic = ReturnTraffic::default();
        note(&mut traffic, 1, 1);
        assert_eq!([249, 250].map(|millis| traffic.is_flowing(at(millis))), [true, false]);
    }
}
