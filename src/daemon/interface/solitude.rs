//! Decides when a radio with no neighbour leaves its cell and joins again.
//!
//! A radio can drop out of its cell without the kernel's knowledge, as a Raspberry Pi's does. The
//! daemon cannot tell that from having no member in range, so it rejoins in both cases. Each rejoin
//! that finds no neighbour doubles the wait for the next, so a node that is truly alone seldom
//! leaves the air.

use std::time::Duration;

use srp_proto::Time;

use crate::linux::process;

/// Longer than a crowd of radios that start together needs for its first handshakes.
const FIRST_SPELL: Duration = Duration::from_secs(30);
const LONGEST_SPELL: Duration = Duration::from_secs(240);

pub(super) struct Solitude {
    /// How long the radio may go without a neighbour, before jitter.
    spell: Duration,
    /// When to rejoin. `None` while the radio has a neighbour or is not in its cell.
    ends: Option<Time>,
}

impl Solitude {
    pub(super) fn new() -> Self {
        Self { spell: FIRST_SPELL, ends: None }
    }

    /// Gives a radio that has just joined a whole spell in which to find a neighbour.
    pub(super) fn note_join(&mut self) {
        self.ends = None;
    }

    /// Whether to rejoin now. Call this regularly while the radio is in its cell. Only
    /// authenticated neighbours count, so a stranger's frames cannot prevent a rejoin.
    pub(super) fn calls_for_rejoin(&mut self, now: Time, has_neighbors: bool) -> bool {
        if has_neighbors {
            *self = Self::new();
            return false;
        }
        // Two radios that lost each other at one moment must not rejoin at one moment, or each
        // would find no cell and create its own.
        let jitter = || process::random().map_or(0, |[byte]| u32::from(byte));
        let ends =
            *self.ends.get_or_insert_with(|| now + self.spell + self.spell * jitter() / 1024);
        if ends <= now {
            self.spell = (self.spell * 2).min(LONGEST_SPELL);
            self.ends = None;
        }
        ends <= now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds, in the first hour, at which the radio rejoins.
    fn rejoins(has_neighbors: impl Fn(u64) -> bool) -> Vec<u64> {
        let mut solitude = Solitude::new();
        let at = |second| Time::ZERO + Duration::from_secs(second);
        (0..3600).filter(|s| solitude.calls_for_rejoin(at(*s), has_neighbors(*s))).collect()
    }

    #[test]
    fn a_lone_radio_rejoins_ever_less_often_but_never_stops() {
        let times = [vec![0], rejoins(|_| false)].concat();
        let spells = [30, 60, 120].into_iter().chain(std::iter::repeat(240));
        for (pair, spell) in times.windows(2).zip(spells) {
            assert!((spell..=spell * 5 / 4 + 2).contains(&(pair[1] - pair[0])), "{times:?}");
        }
        assert!(times.last() > Some(&3290), "{times:?}");
    }

    #[test]
    fn a_neighbour_prevents_a_rejoin_and_restores_the_short_spell() {
        assert_eq!(rejoins(|second| second % 30 == 0), [0u64; 0]);
        let after_a_visit = rejoins(|second| second == 2000).into_iter().find(|time| *time > 2000);
        assert!(matches!(after_a_visit, Some(2031..=2039)), "{after_a_visit:?}");
    }
}
