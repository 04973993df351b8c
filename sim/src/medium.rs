//! Who hears whom, now and in the past. This is the ground truth that routes are judged by.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use srp_proto::Time;
use srp_proto::metric::{LinkMetric, ONE};

/// How a link behaves, the same both ways.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conditions {
    pub loss: f64,
    pub delay: Duration,
    /// Each frame takes up to this much longer, so frames overtake each other.
    pub jitter: Duration,
    /// The value that the nodes measure for the link, under a metric that does not come from loss.
    pub metric: LinkMetric,
    /// On a shared channel this decides what is lost, in place of `loss`, `delay` and `jitter`.
    pub path_loss_db: f64,
}

impl Default for Conditions {
    fn default() -> Self {
        Self {
            loss: 0.0,
            delay: Duration::from_millis(1),
            jitter: Duration::ZERO,
            metric: ONE,
            path_loss_db: 80.0,
        }
    }
}

#[derive(Clone, Debug)]
pub struct History {
    pub conditions: Conditions,
    /// The link's loss or metric changed during the run, so it has no single actual metric.
    pub drifted: bool,
    /// The times at which the link came up and went down. The last has no end while the link is up.
    pub up: Vec<(Time, Option<Time>)>,
}

pub struct Medium {
    in_range: Vec<BTreeMap<usize, Conditions>>,
    /// Every link that has ever been up, keyed by its two nodes, the lower number first.
    pub history: BTreeMap<(usize, usize), History>,
}

impl Medium {
    pub(crate) fn new(size: usize) -> Self {
        Self { in_range: vec![BTreeMap::new(); size], history: BTreeMap::new() }
    }

    pub(crate) fn in_range(&self, node: usize) -> &BTreeMap<usize, Conditions> {
        &self.in_range[node]
    }

    pub(crate) fn record(&self, a: usize, b: usize) -> Option<&History> {
        self.history.get(&(a.min(b), a.max(b)))
    }

    pub(crate) fn connect(&mut self, now: Time, a: usize, b: usize, conditions: Conditions) {
        let was_up = self.in_range[a].insert(b, conditions).is_some();
        self.in_range[b].insert(a, conditions);
        let history = self.history.entry((a.min(b), a.max(b))).or_insert(History {
            conditions,
            drifted: false,
            up: Vec::new(),
        });
        history.drifted |= (history.conditions.loss, history.conditions.metric)
            != (conditions.loss, conditions.metric);
        history.conditions = conditions;
        if !was_up {
            history.up.push((now, None));
        }
    }

    pub(crate) fn cut(&mut self, now: Time, a: usize, b: usize) {
        self.in_range[b].remove(&a);
        if self.in_range[a].remove(&b).is_some()
            && let Some((_, down)) = self
                .history
                .get_mut(&(a.min(b), a.max(b)))
                .and_then(|history| history.up.last_mut())
        {
            *down = Some(now);
        }
    }

    /// The delay along a path with the fewest links, if there is a path.
    pub(crate) fn distance(&self, from: usize, to: usize) -> Option<Duration> {
        let mut reached = BTreeMap::from([(from, Duration::ZERO)]);
        let mut frontier = VecDeque::from([from]);
        while let Some(node) = frontier.pop_front() {
            let so_far = reached[&node];
            for (next, link) in &self.in_range[node] {
                reached.entry(*next).or_insert_with(|| {
                    frontier.push_back(*next);
                    so_far + link.delay
                });
            }
        }
        reached.get(&to).copied()
    }
}
