//! Judges routes by the paper's Definition 3 (loop-free, fresh and accurate), and by the weak
//! freshness of its Theorem 2.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::trace::{Aggregate, Link, Route, Trace};

/// The relative tolerance for floating-point rounding, so that 0.1 + 0.2 counts as equal to 0.3.
const ROUNDING: f64 = 1e-12;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Verdict {
    /// No node repeats.
    pub loop_free: bool,
    /// The route reaches its destination, and each link was up at some moment in its interval.
    pub fresh: bool,
    /// The route is fresh, or its stale links lie between two intermediate nodes that fresh links
    /// connect some other way.
    pub weakly_fresh: bool,
    /// Whether the route's metric is within `delta_good` of the actual one. `None` if the route has
    /// no metrics.
    pub accurate: Option<bool>,
    /// The route metric as claimed and as it actually is, where both exist.
    #[serde(skip)]
    pub totals: Option<(f64, f64)>,
}

impl Verdict {
    pub fn is_correct(&self) -> bool {
        self.loop_free && self.fresh && self.accurate != Some(false)
    }
}

impl Trace {
    /// One verdict for each route, or why the trace cannot be judged.
    pub fn judge(&self) -> Result<Vec<Verdict>, String> {
        Self::check_version(self.version)?;
        let truth = Truth::new(&self.links)?;
        let judge = |(route, number)| {
            truth.judge(route).map_err(|cause| format!("route {number}: {cause}"))
        };
        self.routes.iter().zip(1..).map(judge).collect()
    }
}

#[derive(Default)]
struct Record {
    up: Vec<(f64, f64)>,
    metric: Option<f64>,
}

impl Record {
    fn was_up(&self, route: &Route) -> bool {
        self.up.iter().any(|(from, to)| *from <= route.to && route.from <= *to)
    }
}

/// The ground truth: each link's history, which can be looked up from either end.
pub(crate) struct Truth<'a>(BTreeMap<&'a str, BTreeMap<&'a str, Record>>);

impl<'a> Truth<'a> {
    /// A link may be listed more than once, in either direction.
    pub(crate) fn new(links: &'a [Link]) -> Result<Self, String> {
        let mut truth = Self(BTreeMap::new());
        for (link, number) in links.iter().zip(1..) {
            if link.a == link.b {
                return Err(format!("link {number} joins {:?} to itself", link.a));
            }
            if let Some((from, to)) = link.up.iter().find(|(from, to)| from > to) {
                return Err(format!("link {number} is up from {from} to the earlier time {to}"));
            }
            for (near, far) in [(&link.a, &link.b), (&link.b, &link.a)] {
                let record = truth.0.entry(near).or_default().entry(far).or_default();
                if record.metric.zip(link.metric).is_some_and(|(old, new)| old != new) {
                    return Err(format!("link {number} was listed before with another metric"));
                }
                record.up.extend(&link.up);
                record.metric = record.metric.or(link.metric);
            }
        }
        Ok(truth)
    }

    fn link(&self, ends: &[&str]) -> Option<&Record> {
        self.0.get(ends[0])?.get(ends[1])
    }

    pub(crate) fn judge(&self, route: &Route) -> Result<Verdict, String> {
        if route.from > route.to {
            return Err(format!("`from` is {}, after `to`", route.from));
        }
        let (nodes, arrives) = nodes_of(route)?;
        let is_stale = |ends: &[&str]| !self.link(ends).is_some_and(|link| link.was_up(route));
        let gap = nodes.windows(2).position(is_stale).zip(nodes.windows(2).rposition(is_stale));
        // The stale links must lie between two intermediate nodes that fresh links do connect.
        let bridged = gap.is_none_or(|(first, last)| {
            first > 0
                && last + 2 < nodes.len()
                && self.connects(nodes[first], nodes[last + 1], route)
        });
        let (accurate, totals) = match Claim::of(route, arrives.then_some(nodes.len() - 1))? {
            Some(claim) => self.accuracy(&claim, Some(&nodes[..]).filter(|_| arrives)),
            None => (None, None),
        };
        Ok(Verdict {
            loop_free: nodes.iter().collect::<BTreeSet<_>>().len() == nodes.len(),
            fresh: arrives && gap.is_none(),
            weakly_fresh: arrives && bridged,
            accurate,
            totals,
        })
    }

    /// Whether links that were up during the route's interval lead from `start` to `goal`.
    fn connects(&self, start: &str, goal: &str, route: &Route) -> bool {
        let (mut reached, mut frontier) = (BTreeSet::from([start]), vec![start]);
        while let Some(node) = frontier.pop() {
            let links = self.0.get(node).into_iter().flatten();
            frontier.extend(
                links
                    .filter(|(far, link)| link.was_up(route) && reached.insert(far))
                    .map(|(far, _)| *far),
            );
        }
        reached.contains(goal)
    }

    /// A route with a link that has no actual metric cannot be accurate.
    fn accuracy(
        &self,
        claim: &Claim,
        nodes: Option<&[&str]>,
    ) -> (Option<bool>, Option<(f64, f64)>) {
        let metrics = |nodes: &[&str]| {
            nodes.windows(2).map(|ends| self.link(ends)?.metric).collect::<Option<Vec<_>>>()
        };
        let Some(actual) = nodes.and_then(metrics).map(|metrics| claim.aggregate.of(&metrics))
        else {
            return (Some(false), None);
        };
        let error = (claim.total - actual).abs();
        let within = error.is_finite() && error <= claim.delta_good + ROUNDING * actual.abs();
        (Some(within), Some((claim.total, actual)))
    }
}

/// The route's nodes, and whether they end at its destination. An implicit route is followed until
/// it arrives, stops, or repeats a node.
fn nodes_of(route: &Route) -> Result<(Vec<&str>, bool), String> {
    let (source, destination) = (route.source.as_ref(), route.destination.as_ref());
    match (&route.path, &route.next_hop, source.zip(destination)) {
        (Some(path), None, _) if path.len() < 2 => Err("its `path` needs two nodes or more".into()),
        (Some(path), None, _) => {
            let as_named = source.is_none_or(|source| Some(source) == path.first())
                && destination.is_none_or(|destination| Some(destination) == path.last());
            Ok((path.iter().map(String::as_str).collect(), as_named))
        }
        (None, Some(_), Some((source, destination))) if source == destination => {
            Err("its `source` is its `destination`".into())
        }
        (None, Some(next_hop), Some((source, destination))) => {
            let (mut nodes, mut seen, mut at) = (vec![source.as_str()], BTreeSet::new(), source);
            while at != destination
                && seen.insert(at)
                && let Some(next) = next_hop.get(at)
            {
                nodes.push(next);
                at = next;
            }
            Ok((nodes, at == destination))
        }
        _ => Err("give either `path`, or `source`, `destination` and `next_hop`".into()),
    }
}

/// What a protocol says a route's metric is.
struct Claim {
    total: f64,
    aggregate: Aggregate,
    delta_good: f64,
}

impl Claim {
    fn of(route: &Route, links: Option<usize>) -> Result<Option<Self>, String> {
        let listed = route.metrics.as_ref().filter(|metrics| !metrics.is_empty());
        if listed.is_none() && route.metric.is_none() {
            return Ok(None);
        }
        let (Some(aggregate), Some(delta_good @ 0.0..)) = (route.aggregate, route.delta_good)
        else {
            return Err(
                "a route with metrics needs an `aggregate` and a `delta_good` of 0 or more".into(),
            );
        };
        let total = match (listed, route.metric, links) {
            (Some(metrics), None, Some(links)) if metrics.len() != links => {
                return Err(format!("it has {links} links and {} `metrics`", metrics.len()));
            }
            (Some(metrics), None, _) => aggregate.of(metrics),
            (None, Some(total), _) => total,
            _ => return Err("give `metrics` or `metric`, not both".into()),
        };
        Ok(Some(Self { total, aggregate, delta_good }))
    }
}

impl Aggregate {
    fn of(self, metrics: &[f64]) -> f64 {
        let metrics = metrics.iter().copied();
        match self {
            Self::Add => metrics.sum(),
            Self::Product => metrics.product(),
            Self::Max => metrics.fold(f64::NEG_INFINITY, f64::max),
            Self::Min => metrics.fold(f64::INFINITY, f64::min),
        }
    }
}
