//! Timers that follow the measured round trip.
//!
//! Every wait in the protocol has two deadlines. An answer is *overdue* after a time estimated from
//! earlier round trips, and the node then retransmits or tries another path. A late answer is still
//! accepted until `LONGEST_WAIT`, when the exchange has *failed*.

use std::time::Duration;

use crate::time::Time;

/// The time after which an unanswered exchange has failed. It allows for a round trip of 3 s and
/// some retransmissions.
pub const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// How long `Peak` remembers a slow answer.
const PEAK_MEMORY: Duration = Duration::from_secs(30);

/// RFC 6298's estimator: the smoothed round trip and its mean deviation.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RoundTrip(Option<(Duration, Duration)>);

impl RoundTrip {
    pub(crate) fn sample(&mut self, took: Duration) {
        self.0 = Some(self.0.map_or((took, took / 2), |(smoothed, deviation)| {
            ((smoothed * 7 + took) / 8, (deviation * 3 + smoothed.abs_diff(took)) / 4)
        }));
    }

    /// The retransmission timeout: the time after which an answer is overdue. `None` before the
    /// first sample.
    pub(crate) fn timeout(self) -> Option<Duration> {
        self.0.map(|(smoothed, deviation)| smoothed + (deviation * 4).max(smoothed / 4))
    }
}

/// The longest wait for an answer in the last `PEAK_MEMORY`.
///
/// Failure detection uses this maximum, because a false alarm is costly. Retransmission uses the
/// tighter estimate of `RoundTrip`, because a needless retransmission is cheap.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Peak {
    longest: Duration,
    /// When `longest` is forgotten.
    until: Time,
}

impl Peak {
    pub(crate) fn sample(&mut self, now: Time, took: Duration) {
        if took >= self.longest || now >= self.until {
            *self = Self { longest: took, until: now + PEAK_MEMORY };
        }
    }

    /// How long a wait that began at `since` may last before it suggests a failure: 1.5 times the
    /// peak, or zero if the peak had been forgotten by `since`.
    pub(crate) fn timeout(self, since: Time) -> Duration {
        if since < self.until { self.longest * 3 / 2 } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    #[test]
    fn the_timeout_settles_just_above_a_steady_round_trip_and_jumps_with_a_slow_one() {
        let mut round_trip = RoundTrip::default();
        assert_eq!(round_trip.timeout(), None);
        round_trip.sample(ms(80));
        assert_eq!(round_trip.timeout(), Some(ms(240)));
        (0..100).for_each(|_| round_trip.sample(ms(80)));
        assert_eq!(round_trip.timeout(), Some(ms(100)));
        round_trip.sample(ms(880));
        assert_eq!(round_trip.timeout(), Some(ms(980)));
    }

    #[test]
    fn a_peak_outlasts_quicker_answers_and_is_then_forgotten() {
        let (mut peak, at) = (Peak::default(), |millis| Time::ZERO + ms(millis));
        peak.sample(at(0), ms(400));
        peak.sample(at(29_000), ms(10));
        assert_eq!([at(29_999), at(30_000)].map(|since| peak.timeout(since)), [ms(600), ms(0)]);
    }
}
