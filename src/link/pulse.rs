//! Whether a link still answers, judged well before Send_L gives up on it.
//!
//! A link is *stalled* once it has left a message unacknowledged for too long. That is an alarm and
//! no more: routes over it stay until others are ready. A link that carries a busy route is probed,
//! so that there is always something for it to acknowledge.

use std::time::Duration;

use crate::time::Time;

/// How long a request to watch the link holds. Tallies repeat it every second.
const WATCH_TIME: Duration = Duration::from_millis(2500);
/// The end that leads probes at the first pace, which keeps the other from ever doing so.
const PROBE_INTERVALS: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(125)];
/// Above the 200 ms for which a radio may be away on a scan.
const LEAST_PATIENCE: Duration = Duration::from_millis(280);
/// How long a slow answer, or a false alarm, makes us more patient.
const MEMORY: Duration = Duration::from_secs(30);
/// Frames in a row that the radio gave up on, each after its own retries.
const RADIO_FAILURES: u8 = 3;

pub struct Pulse {
    interval: Duration,
    watched_until: Time,
    /// When the link last showed that it works both ways.
    proved: Time,
    /// Since when an acknowledgement has been owed.
    waiting: Option<Time>,
    /// The longest recent wait for one, and when that is forgotten.
    slowest: (Duration, Time),
    radio_failures: u8,
    /// Until then the radio's word is not enough, since an alarm proved false.
    wary_until: Time,
    stalled: bool,
}

impl Pulse {
    pub fn new(now: Time, leads: bool) -> Self {
        Self {
            interval: PROBE_INTERVALS[usize::from(!leads)],
            watched_until: Time::ZERO,
            proved: now,
            waiting: None,
            slowest: (Duration::ZERO, Time::ZERO),
            radio_failures: 0,
            wary_until: Time::ZERO,
            stalled: false,
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.stalled
    }

    pub fn watch(&mut self, now: Time) {
        self.watched_until = now + WATCH_TIME;
    }

    pub fn note_sent(&mut self, now: Time) {
        self.waiting.get_or_insert(now);
    }

    /// `more` if other messages are still unacknowledged.
    pub fn note_acknowledged(&mut self, now: Time, more: bool) {
        let took = self.waiting.map_or(Duration::ZERO, |since| now - since);
        if took >= self.slowest.0 || now >= self.slowest.1 {
            self.slowest = (took, now + MEMORY);
        }
        if std::mem::take(&mut self.stalled) {
            self.wary_until = now + MEMORY;
        }
        (self.proved, self.waiting, self.radio_failures) = (now, more.then_some(now), 0);
    }

    /// A neighbour sends a new probe only once it has our acknowledgement of its last.
    pub fn note_probed(&mut self, now: Time) {
        self.proved = now;
    }

    /// The radio could not deliver a frame. True if the next try should follow at once.
    pub fn note_radio_failure(&mut self, now: Time) -> bool {
        if self.waiting.is_none() || self.stalled || now < self.wary_until {
            return false;
        }
        self.radio_failures += 1;
        self.stalled = self.radio_failures >= RADIO_FAILURES;
        !self.stalled
    }

    fn alarm_due(&self) -> Option<Time> {
        let since = self.waiting.filter(|_| !self.stalled)?;
        let slowest = if since < self.slowest.1 { self.slowest.0 } else { Duration::ZERO };
        Some(since + LEAST_PATIENCE.max(slowest * 3 / 2))
    }

    fn probe_due(&self) -> Option<Time> {
        let due = self.proved + self.interval;
        (self.waiting.is_none() && due < self.watched_until).then_some(due)
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.alarm_due().or(self.probe_due())
    }

    /// True if a probe should be sent.
    pub fn handle_timeout(&mut self, now: Time) -> bool {
        self.stalled |= self.alarm_due().is_some_and(|due| due <= now);
        self.probe_due().is_some_and(|due| due <= now)
    }
}
