//! When to say hello: quickly while something is changing, then ever more rarely.

use std::time::Duration;

use super::window::WIDTH;
use crate::budget::Budget;
use crate::context::Context;
use crate::time::Time;

/// The interval between hellos when nothing is happening.
pub const IDLE_INTERVAL: Duration = Duration::from_secs(4);
/// The longest interval for a node that has no neighbour yet.
const LONELY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub enum Burst {
    /// Enough to show whether a new link loses frames at all.
    Glance,
    /// Enough to fill the loss window, for a link that does not behave as it reads.
    Survey,
}

pub struct HelloSchedule {
    due: Time,
    interval: Duration,
    /// Hellos left in the present measuring burst.
    burst: u32,
    glances: Budget,
    surveys: Budget,
}

impl HelloSchedule {
    pub fn new(now: Time) -> Self {
        Self {
            due: now,
            interval: shortest_interval(0),
            burst: 0,
            glances: Budget::new(4, Duration::from_secs(15)),
            surveys: Budget::new(3, Duration::from_secs(120)),
        }
    }

    pub fn due(&self) -> Time {
        self.due
    }

    /// There is news for the neighbours.
    pub fn hurry(&mut self, cx: &mut Context, neighbors: usize) {
        let shortest = shortest_interval(neighbors);
        if self.interval > shortest {
            self.interval = shortest;
            self.due = self.due.min(cx.now + cx.jitter(shortest));
        }
    }

    /// Sends hellos for the neighbours to measure loss by, if the budget allows.
    pub fn start_burst(&mut self, cx: &mut Context, neighbors: usize, burst: Burst) {
        let (length, budget) = match burst {
            Burst::Glance => (WIDTH / 8, &mut self.glances),
            Burst::Survey => (WIDTH, &mut self.surveys),
        };
        if self.burst < length / 2 && budget.spend(cx.now) {
            self.burst = length;
            self.due = self.due.min(cx.now + cx.jitter(burst_interval(neighbors)));
        }
    }

    pub fn sent(&mut self, cx: &mut Context, neighbors: usize) {
        let longest = if neighbors == 0 { LONELY_INTERVAL } else { IDLE_INTERVAL };
        let mut wait = self.interval.min(longest);
        self.interval = (self.interval * 2).min(IDLE_INTERVAL);
        if self.burst > 0 {
            self.burst -= 1;
            wait = wait.min(burst_interval(neighbors));
        }
        self.due = cx.now + wait * 7 / 8 + cx.jitter(wait / 4);
    }
}

fn shortest_interval(neighbors: usize) -> Duration {
    Duration::from_millis(10) * neighbors.max(2) as u32
}

/// In a crowd there are more senders and each hello has more tags, so the pace falls with the
/// square.
fn burst_interval(neighbors: usize) -> Duration {
    Duration::from_millis(2) * neighbors.max(4).pow(2) as u32
}
