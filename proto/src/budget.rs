//! Rate limits.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::identity::MemberId;
use crate::refusal::{Refusal, require};
use crate::time::Time;

/// A token bucket that starts full.
#[derive(Clone, Debug)]
pub struct Budget {
    burst: u32,
    refill: Duration,
    /// When the bucket will be full again if nothing more is spent.
    full_at: Time,
}

impl Budget {
    /// Holds `burst` tokens and regains one every `refill`.
    pub const fn new(burst: u32, refill: Duration) -> Self {
        Self { burst, refill, full_at: Time::ZERO }
    }

    /// Takes a token if there is one.
    pub fn spend(&mut self, now: Time) -> bool {
        let full_at = self.full_at.max(now) + self.refill;
        let affordable = full_at - now <= self.refill * self.burst;
        if affordable {
            self.full_at = full_at;
        }
        affordable
    }
}

/// A budget for each member, so that one cannot spend another's. Callers charge only members of the
/// roster, which caps the table.
pub(crate) struct Shares {
    each: Budget,
    spent: BTreeMap<MemberId, Budget>,
}

impl Shares {
    pub(crate) const fn new(burst: u32, refill: Duration) -> Self {
        Self { each: Budget::new(burst, refill), spent: BTreeMap::new() }
    }

    pub(crate) fn spend(&mut self, now: Time, member: MemberId) -> Result<(), Refusal> {
        let budget = self.spent.entry(member).or_insert_with(|| self.each.clone());
        require(budget.spend(now), Refusal::RateLimited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_then_the_rate_and_never_saves_up_more() {
        let mut budget = Budget::new(3, Duration::from_secs(1));
        let mut spent_at = |seconds| {
            let now = Time::ZERO + Duration::from_secs(seconds);
            (0..10).filter(|_| budget.spend(now)).count()
        };
        assert_eq!([0, 0, 1, 3, 100].map(&mut spent_at), [3, 0, 1, 2, 3]);
    }
}
