//! The paths to one destination that lost this node's packets.
//!
//! The counts do not tell which relay lost them, so all are suspected until a path that delivers
//! clears some. A culprit is on every path that it spoils, so it soon outweighs the rest. None of
//! this is told to anyone, all of it fades, and it rules out no route.

use std::collections::BTreeSet;
use std::time::Duration;

use super::route::relays;
use crate::identity::MemberId;
use crate::metric::ONE;
use crate::time::Time;

pub const LOSS_MEMORY: Duration = Duration::from_secs(300);
/// Honest links break too, so a break is soon forgotten.
const BREAK_MEMORY: Duration = Duration::from_secs(20);
const MAX_RECORDS: usize = 16;
/// Between two lossy paths, a smaller difference is no reason to move. In thousandths.
const CLEARLY_LESS: u32 = 250;
/// No saturated link delivers as little as this.
pub(super) const DEAD: u32 = 50;
const LONGEST_PAUSE: Duration = Duration::from_secs(64);

/// What is held against a path. Less is better.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Suspicion {
    /// The share that this very path lost, in thousandths.
    loss: u32,
    /// Over its relays, the square of the number of paths that each is suspected for.
    weight: usize,
}

impl Suspicion {
    pub(super) fn is_proven(self) -> bool {
        self.loss > 0
    }

    /// Whether that alone is reason to leave a path under `current`.
    pub(super) fn clearly_below(self, current: Self) -> bool {
        if self.is_proven() { self.loss + CLEARLY_LESS < current.loss } else { self < current }
    }

    /// Whether it does not stand in the way of a move for another reason.
    pub(super) fn allows_move_from(self, current: Self) -> bool {
        !self.is_proven() && self <= current
    }
}

struct Record {
    path: Vec<MemberId>,
    suspects: Vec<MemberId>,
    loss: u32,
    until: Time,
}

#[derive(Default)]
pub(super) struct Losses {
    records: Vec<Record>,
    /// A saturated link loses packets on every path, so searches come ever further apart.
    pause: Duration,
    next_search: Time,
}

impl Losses {
    /// `path` delivered only this share. True if another path should be sought now.
    pub(super) fn note_loss(&mut self, now: Time, path: &[MemberId], delivery: u32) -> bool {
        let newly_dead = delivery < DEAD && !self.on(path).is_proven();
        if now < self.next_search && !newly_dead {
            return false;
        }
        self.next_search = now + self.pause;
        self.pause = (self.pause * 2 + Duration::from_secs(1)).min(LONGEST_PAUSE);
        self.record(path, relays(path).to_vec(), ONE - delivery, now + LOSS_MEMORY);
        true
    }

    /// `path` broke soon after it was chosen. That is how a relay would cut each audit short.
    pub(super) fn note_early_break(&mut self, now: Time, path: &[MemberId], link: &[MemberId]) {
        if !self.on(path).is_proven() {
            let suspects = relays(path).iter().copied().filter(|it| link.contains(it)).collect();
            self.record(path, suspects, 0, now + BREAK_MEMORY);
        }
    }

    fn record(&mut self, path: &[MemberId], suspects: Vec<MemberId>, loss: u32, until: Time) {
        self.records.retain(|record| record.path != path);
        self.records.push(Record { path: path.to_vec(), suspects, loss, until });
        if self.records.len() > MAX_RECORDS {
            self.records.sort_by_key(|record| std::cmp::Reverse(record.until));
            self.records.pop();
        }
    }

    pub(super) fn note_delivery(&mut self, now: Time, path: &[MemberId]) {
        self.records.retain(|record| record.path != path);
        for record in &mut self.records {
            record.suspects.retain(|relay| !path.contains(relay));
        }
        self.pause /= 2;
        self.next_search = self.next_search.min(now + self.pause);
    }

    pub(crate) fn on(&self, path: &[MemberId]) -> Suspicion {
        let own = self.records.iter().find(|record| record.path == path);
        let count = |relay| self.records.iter().filter(|it| it.suspects.contains(relay)).count();
        let weight = path.iter().map(|relay| count(relay).pow(2)).sum();
        Suspicion { loss: own.map_or(0, |record| record.loss), weight }
    }

    /// How many paths still have a relay under suspicion.
    pub(crate) fn count(&self) -> u64 {
        self.records.iter().filter(|record| !record.suspects.is_empty()).count() as u64
    }

    /// Whether one of those lost packets, and did not merely break.
    pub(super) fn any_proven(&self) -> bool {
        self.records.iter().any(|record| record.loss > 0 && !record.suspects.is_empty())
    }

    pub(super) fn suspects(&self) -> BTreeSet<MemberId> {
        self.records.iter().flat_map(|record| &record.suspects).copied().collect()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.records.iter().map(|record| record.until).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.records.retain(|record| now < record.until);
    }
}
