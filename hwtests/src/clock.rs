//! The wall clock, which is the clock that `ping -D` stamps its output with.

use std::time::{Duration, SystemTime};

/// Seconds since 1970, in the form that `ping -D` prints.
pub(crate) fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs_f64()
}
