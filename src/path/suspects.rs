//! Relays of routes that swallowed a commit. The source cannot tell which one did, so it prefers
//! routes with fewer of them. This stays with one source and destination, fades, and rules out no
//! route, so nobody can be framed.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::identity::MemberId;
use crate::time::Time;

const MEMORY: Duration = Duration::from_secs(90);

/// Until when each is suspected. A commit takes a second to fail, which keeps this small.
#[derive(Default)]
pub struct Suspects(BTreeMap<MemberId, Time>);

fn relays(path: &[MemberId]) -> &[MemberId] {
    &path[1..path.len() - 1]
}

impl Suspects {
    pub fn blame(&mut self, path: &[MemberId], now: Time) {
        self.0.retain(|_, until| now < *until);
        self.0.extend(relays(path).iter().map(|relay| (*relay, now + MEMORY)));
    }

    /// This path has just been confirmed.
    pub fn clear(&mut self, path: &[MemberId]) {
        self.0.retain(|relay, _| !path.contains(relay));
    }

    pub fn any(&self, now: Time) -> bool {
        self.0.values().any(|until| now < *until)
    }

    /// How many of the path's relays are suspected.
    pub fn on(&self, path: &[MemberId], now: Time) -> usize {
        let suspected = |relay: &&MemberId| self.0.get(relay).is_some_and(|until| now < *until);
        relays(path).iter().filter(suspected).count()
    }
}
