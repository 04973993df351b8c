//! The clock that `ping` stamps its answers with.

use std::time::{Duration, SystemTime};

/// Seconds since 1970, as `ping` gives them.
pub(crate) fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or(Duration::ZERO).as_secs_f64()
}
