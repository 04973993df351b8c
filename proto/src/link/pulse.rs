//! Whether a link still answers, judged well before Send_L gives up on it.
//!
//! A link is *stalled* once it has left a message unacknowledged for too long. That is an alarm and
//! no more: routes over it stay until others are ready. A link that carries a busy one-way flow is
//! probed, so that there is always something for it to acknowledge.

use std::time::Duration;

use crate::round_trip::Peak;
use crate::time::Time;

/// How long a request to watch the link holds. Tallies repeat it every second.
const WATCH_TIME: Duration = Duration::from_millis(2500);
/// The end that leads probes at the first pace, which keeps the other from ever doing so.
const PROBE_INTERVALS: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(125)];
/// Above the 200 ms for which a radio may be away on a scan.
const LEAST_PATIENCE: Duration = Duration::from_millis(280);
/// For this long after a false alarm, the radio's word is not enough for another.
const WARY_TIME: Duration = Duration::from_secs(30);
/// Frames in a row that the radio gave up on, each after its own retries.
const RADIO_FAILURES: u8 = 3;

pub(super) struct Pulse {
    interval: Duration,
    watched_until: Time,
    /// When the link last showed that it works both ways.
    proved: Time,
    /// Since when an acknowledgement has been owed, and how long that usually takes at most.
    waiting: Option<(Time, Duration)>,
    slowest: Peak,
    radio_failures: u8,
    wary_until: Time,
    stalled: bool,
}

impl Pulse {
    pub(crate) fn new(now: Time, leads: bool) -> Self {
        Self {
            interval: PROBE_INTERVALS[usize::from(!leads)],
            watched_until: Time::ZERO,
            proved: now,
            waiting: None,
            slowest: Peak::default(),
            radio_failures: 0,
            wary_until: Time::ZERO,
            stalled: false,
        }
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.stalled
    }

    pub(crate) fn watch(&mut self, now: Time) {
        self.watched_until = now + WATCH_TIME;
    }

    /// A message has left, whose acknowledgement is overdue after `timeout`.
    pub(crate) fn note_sent(&mut self, now: Time, timeout: Duration) {
        self.waiting.get_or_insert((now, timeout));
    }

    /// `more` if other messages are still unacknowledged.
    pub(super) fn note_acknowledged(&mut self, now: Time, more: bool) {
        let waiting = self.waiting.take();
        self.slowest.sample(now, waiting.map_or(Duration::ZERO, |(since, _)| now - since));
        if std::mem::take(&mut self.stalled) {
            self.wary_until = now + WARY_TIME;
        }
        self.waiting = waiting.filter(|_| more).map(|(_, timeout)| (now, timeout));
        (self.proved, self.radio_failures) = (now, 0);
    }

    /// A neighbour sends a new probe only once it has our acknowledgement of its last.
    pub(super) fn note_probed(&mut self, now: Time) {
        self.proved = now;
    }

    /// The radio could not deliver a frame. True if the next try should follow at once.
    pub(crate) fn note_radio_failure(&mut self, now: Time) -> bool {
        if self.waiting.is_none() || self.stalled || now < self.wary_until {
            return false;
        }
        self.radio_failures += 1;
        self.stalled = self.radio_failures >= RADIO_FAILURES;
        !self.stalled
    }

    pub(super) fn alarm_due(&self) -> Option<Time> {
        let (since, timeout) = self.waiting.filter(|_| !self.stalled)?;
        Some(since + LEAST_PATIENCE.max(self.slowest.timeout(since)).max(timeout * 2))
    }

    /// When to send a probe, if nothing else is sent first.
    pub(super) fn probe_due(&self) -> Option<Time> {
        Some(self.proved + self.interval).filter(|due| *due < self.watched_until)
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.stalled |= self.alarm_due().is_some_and(|due| due <= now);
    }
}
