//! Relays of routes that were offered and then not confirmed. The source cannot tell which one was
//! at fault, so it prefers the route whose relays have failed least often. A culprit is on every
//! route that it spoils, so its count outgrows any that it gives to others. This stays with one
//! source and destination, fades, and rules out no route.

use std::collections::BTreeMap;
use std::time::Duration;

use super::route::relays;
use crate::identity::MemberId;
use crate::time::Time;

const MEMORY: Duration = Duration::from_secs(90);

/// For members of the roster: how often each has failed, and when that is forgotten.
#[derive(Default)]
pub(super) struct Suspects(BTreeMap<MemberId, (u64, Time)>);

impl Suspects {
    pub(super) fn blame(&mut self, path: &[MemberId], now: Time) {
        for relay in relays(path) {
            let (failures, until) = self.0.entry(*relay).or_default();
            (*failures, *until) = (*failures + 1, now + MEMORY);
        }
    }

    /// This path has just been confirmed.
    pub(crate) fn clear(&mut self, path: &[MemberId]) {
        self.0.retain(|relay, _| !path.contains(relay));
    }

    /// The most failures of any one relay.
    pub(crate) fn most(&self) -> u64 {
        self.0.values().map(|(failures, _)| *failures).max().unwrap_or(0)
    }

    /// The failures of the path's relays, summed.
    pub(crate) fn on(&self, path: &[MemberId]) -> u64 {
        path.iter().filter_map(|relay| self.0.get(relay)).map(|(failures, _)| failures).sum()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.0.values().map(|(_, until)| *until).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.0.retain(|_, (_, until)| now < *until);
    }
}
