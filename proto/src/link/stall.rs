//! Detects that a link has stopped working, well before Send_L gives up on it.
//!
//! A link is *stalled* once an acknowledgement is very late. A stall is only a warning: routes over
//! the link stay installed until replacements are ready. A link that carries a busy one-way flow is
//! *watched*: it is probed frequently, so that there is always an acknowledgement to wait for.

use std::time::Duration;

use crate::round_trip::Peak;
use crate::time::Time;

/// How long a link is probed after a request to watch it. Tallies renew the request every second.
const WATCH_TIME: Duration = Duration::from_millis(2500);
/// The probe interval of the end with the lower address, and of the other end. A probe received
/// restarts the interval, so when both ends watch a link, only the faster end sends probes.
const PROBE_INTERVALS: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(125)];
/// The shortest wait before a stall. It exceeds the 200 ms that a radio may spend off channel to
/// scan.
const MIN_STALL_TIME: Duration = Duration::from_millis(280);
/// For this long after a link recovers from a stall, the radio's failure reports are ignored.
const RADIO_HOLD_DOWN: Duration = Duration::from_secs(30);
/// The link stalls when the radio has given up on this many frames in a row, each after its
/// retries.
const RADIO_FAILURES: u8 = 3;

pub(super) struct StallDetector {
    interval: Duration,
    watched_until: Time,
    /// When an acknowledgement or a probe last showed that the link works in both directions.
    last_confirmed: Time,
    /// While an acknowledgement is outstanding: when the wait began, and the retransmission
    /// timeout.
    waiting: Option<(Time, Duration)>,
    /// The longest recent wait for an acknowledgement.
    slowest: Peak,
    radio_failures: u8,
    ignore_radio_until: Time,
    stalled: bool,
}

impl StallDetector {
    /// `leads` must be true at exactly one end of the link. That end probes at the shorter
    /// interval.
    pub(crate) fn new(now: Time, leads: bool) -> Self {
        Self {
            interval: PROBE_INTERVALS[usize::from(!leads)],
            watched_until: Time::ZERO,
            last_confirmed: now,
            waiting: None,
            slowest: Peak::default(),
            radio_failures: 0,
            ignore_radio_until: Time::ZERO,
            stalled: false,
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stalled
    }

    pub(crate) fn watch(&mut self, now: Time) {
        self.watched_until = now + WATCH_TIME;
    }

    /// Records the transmission of a message whose retransmission timeout is `timeout`.
    pub(crate) fn note_sent(&mut self, now: Time, timeout: Duration) {
        self.waiting.get_or_insert((now, timeout));
    }

    /// Records an acknowledgement, which ends any stall. `more` says that other messages are still
    /// unacknowledged.
    pub(super) fn note_acknowledged(&mut self, now: Time, more: bool) {
        let waiting = self.waiting.take();
        self.slowest.sample(now, waiting.map_or(Duration::ZERO, |(since, _)| now - since));
        if std::mem::take(&mut self.stalled) {
            self.ignore_radio_until = now + RADIO_HOLD_DOWN;
        }
        self.waiting = waiting.filter(|_| more).map(|(_, timeout)| (now, timeout));
        self.last_confirmed = now;
        self.radio_failures = 0;
    }

    /// Records a probe from the neighbour. A neighbour sends a new probe only after its last one
    /// was acknowledged, so the link works in both directions.
    pub(super) fn note_probed(&mut self, now: Time) {
        self.last_confirmed = now;
    }

    /// Records that the radio gave up on a frame. Returns true if the caller should retransmit at
    /// once, to find out quickly whether the link is broken.
    pub(crate) fn note_radio_failure(&mut self, now: Time) -> bool {
        if self.waiting.is_none() || self.stalled || now < self.ignore_radio_until {
            return false;
        }
        self.radio_failures += 1;
        self.stalled = self.radio_failures >= RADIO_FAILURES;
        !self.stalled
    }

    /// When the link will count as stalled, unless an acknowledgement arrives first.
    pub(super) fn stalls_at(&self) -> Option<Time> {
        let (since, timeout) = self.waiting.filter(|_| !self.stalled)?;
        Some(since + MIN_STALL_TIME.max(self.slowest.timeout(since)).max(timeout * 2))
    }

    /// When to send a probe, if nothing else is sent first.
    pub(super) fn probe_due(&self) -> Option<Time> {
        Some(self.last_confirmed + self.interval).filter(|due| *due < self.watched_until)
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.stalled |= self.stalls_at().is_some_and(|due| due <= now);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srp::example::{at, ms};

    /// What each of four failures of the radio leads to: a retransmission, and a stall.
    fn failures(detector: &mut StallDetector, millis: u64) -> [(bool, bool); 4] {
        [(); 4].map(|()| (detector.note_radio_failure(at(millis)), detector.is_stalled()))
    }

    #[test]
    fn three_radio_failures_stall_a_link_that_awaits_an_acknowledgement_and_did_not_just_recover() {
        let (stalls, ignored) =
            ([(true, false), (true, false), (false, true), (false, true)], [(false, false); 4]);
        let mut detector = StallDetector::new(at(0), true);
        assert_eq!(failures(&mut detector, 0), ignored);
        detector.note_sent(at(0), ms(20));
        assert_eq!(failures(&mut detector, 0), stalls);
        detector.note_acknowledged(at(0), true);
        assert_eq!(failures(&mut detector, 29_999), ignored);
        assert_eq!(failures(&mut detector, 30_000), stalls);
    }

    #[test]
    fn a_link_stalls_after_two_retransmission_timeouts_and_at_least_280_ms() {
        let stalls_at = [20, 200].map(|timeout| {
            let mut detector = StallDetector::new(at(0), true);
            detector.note_sent(at(0), ms(timeout));
            detector.stalls_at()
        });
        assert_eq!(stalls_at, [Some(at(280)), Some(at(400))]);
    }

    #[test]
    fn a_watched_link_is_probed_100_ms_after_the_last_sign_of_life_until_the_watch_ends() {
        let mut detector = StallDetector::new(at(0), true);
        detector.watch(at(0));
        let due = [2399, 2400].map(|millis| {
            detector.note_probed(at(millis));
            detector.probe_due()
        });
        assert_eq!(due, [Some(at(2499)), None]);
    }
}
