//! The protocol's monotonic time. The host passes it in, and this crate never reads a clock.

use std::ops::{Add, Sub};
use std::time::Duration;

/// A monotonic instant, in microseconds since an origin that the host chooses. It is unrelated to
/// the date. Arithmetic saturates, and never panics.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    /// The origin. As a deadline, it has always passed.
    pub const ZERO: Self = Self(0);

    /// Whole milliseconds since the origin, rounded down.
    pub fn as_millis(self) -> u64 {
        self.0 / 1000
    }

    /// Subtracts `span`, stopping at the origin.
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

/// The earliest of the deadlines that are set, or `None` if none is.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Time>>) -> Option<Time> {
    deadlines.into_iter().flatten().min()
}
