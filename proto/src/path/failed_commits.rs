//! The relays of paths to one destination whose commits were not confirmed.
//!
//! The source cannot tell which relay was at fault, so it prefers the path whose relays have failed
//! least often. A hostile relay is on every path that it spoils, so its count outgrows those of the
//! correct relays beside it. The counts are told to nobody, expire, and rule out no path.

use std::collections::BTreeMap;
use std::time::Duration;

use super::route::relays;
use crate::identity::MemberId;
use crate::time::Time;

const MEMORY: Duration = Duration::from_secs(90);

/// For each relay, its number of failed commits and when that expires. Paths name only members of
/// the roster, which bounds the table.
#[derive(Default)]
pub(super) struct FailedCommits(BTreeMap<MemberId, (u64, Time)>);

impl FailedCommits {
    /// Counts one failure against each relay of `path`.
    pub(super) fn blame(&mut self, path: &[MemberId], now: Time) {
        for relay in relays(path) {
            let (failures, until) = self.0.entry(*relay).or_default();
            (*failures, *until) = (*failures + 1, now + MEMORY);
        }
    }

    /// Clears the relays of a path that has just been confirmed.
    pub(super) fn clear(&mut self, path: &[MemberId]) {
        self.0.retain(|relay, _| !path.contains(relay));
    }

    /// The most failures of any one relay.
    pub(super) fn most(&self) -> u64 {
        self.0.values().map(|(failures, _)| *failures).max().unwrap_or(0)
    }

    /// The failures of the path's relays, summed.
    pub(super) fn on(&self, path: &[MemberId]) -> u64 {
        path.iter().filter_map(|relay| self.0.get(relay)).map(|(failures, _)| failures).sum()
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.0.values().map(|(_, until)| *until).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Time) {
        self.0.retain(|_, (_, until)| now < *until);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srp::example::{at, members};

    #[test]
    fn a_relay_on_every_failed_path_stands_out_until_a_confirm_passes_through_it() {
        let mut failed = FailedCommits::default();
        failed.blame(&members(&[0, 1, 2, 9]), at(0));
        failed.blame(&members(&[0, 3, 2, 9]), at(0));
        assert_eq!([0, 1, 2, 3, 9].map(|node| failed.on(&members(&[node]))), [0, 1, 2, 1, 0]);
        assert_eq!(failed.most(), 2);
        failed.clear(&members(&[0, 2, 9]));
        assert_eq!([1, 2, 3].map(|node| failed.on(&members(&[node]))), [1, 0, 1]);
    }

    #[test]
    fn a_failure_is_forgotten_after_90_seconds() {
        let mut failed = FailedCommits::default();
        failed.blame(&members(&[0, 1, 9]), at(0));
        failed.handle_timeout(at(89_999));
        assert_eq!((failed.most(), failed.poll_timeout()), (1, Some(at(90_000))));
        failed.handle_timeout(at(90_000));
        assert_eq!((failed.most(), failed.poll_timeout()), (0, None));
    }
}
