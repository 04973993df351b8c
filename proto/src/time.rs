//! Time as the protocol core sees it: a number handed in, never a clock read.

use std::ops::{Add, Sub};
use std::time::Duration;

/// Microseconds since an arbitrary origin. It never runs backwards and says nothing of the date.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Self = Self(0);

    pub fn as_millis(self) -> u64 {
        self.0 / 1000
    }

    /// No earlier than the origin.
    pub(crate) fn earlier_by(self, span: Duration) -> Self {
        Self::ZERO + (self - (Self::ZERO + span))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let micros = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(micros))
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// The first of several optional deadlines.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}
