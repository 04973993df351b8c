//! The figures that `srpsim run` prints.

use std::collections::BTreeMap;

use serde::Serialize;
use srp_proto::metric::Metric;

use super::Run;
use crate::verdict::{Judged, Stage};
use crate::world::Observed;

/// Routes between correct nodes, and how many have each property.
#[derive(Debug, Default, Serialize)]
pub struct Counts {
    pub routes: usize,
    pub loop_free: usize,
    pub fresh: usize,
    pub weakly_fresh: usize,
    pub with_metrics: usize,
    pub accurate: usize,
}

impl Counts {
    fn of(routes: &[Judged], stage: Stage) -> Self {
        let mut counts = Self::default();
        for Judged { verdict, .. } in routes.iter().filter(|route| route.stage == stage) {
            counts.routes += 1;
            counts.loop_free += usize::from(verdict.loop_free);
            counts.fresh += usize::from(verdict.fresh);
            counts.weakly_fresh += usize::from(verdict.weakly_fresh);
            counts.with_metrics += usize::from(verdict.accurate.is_some());
            counts.accurate += usize::from(verdict.accurate == Some(true));
        }
        counts
    }
}

#[derive(Debug, Serialize)]
pub struct FlowSummary {
    pub from: String,
    pub to: String,
    /// The share of the flow's packets that had a complete route or, on a shared channel, arrived.
    pub delivery: f64,
    /// On a shared channel, the longest that a delivered packet took, in seconds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub slowest_s: Option<f64>,
    /// The source's route at the end of the run.
    pub path: Option<Vec<String>>,
}

/// The use of a shared channel, from the end of the warm-up.
#[derive(Debug, Serialize)]
pub struct Air {
    /// Seconds of airtime for control frames, summed over all senders.
    pub control_s: f64,
    pub data_s: f64,
    /// The largest share of the time for which any one node sent or heard control frames.
    pub busiest_control_share: f64,
}

#[derive(Debug, Serialize)]
pub struct Summary {
    pub seed: u64,
    pub seconds: f64,
    pub metric: Metric,
    pub nodes: usize,
    pub links: usize,
    pub adversaries: Vec<String>,
    pub discoveries: usize,
    pub discovered: Counts,
    pub in_use: Counts,
    /// How many routes had a loop, were not weakly fresh, or were in use with a made-up link at a
    /// correct node, plus the breaches of invariants 4 and 5.
    pub violations: usize,
    pub flows: Vec<FlowSummary>,
    pub frames: u64,
    pub bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub air: Option<Air>,
    /// How often correct nodes compared their metric for a link with the other end's (the paper's ε
    /// check). `dropped.metric_disagreement` counts the failures.
    pub epsilon_checks: u64,
    /// How many messages correct nodes dropped, for each reason.
    pub dropped: BTreeMap<String, u64>,
}

impl Run {
    pub fn summary(&self) -> Summary {
        let (world, hearing) = (&self.world, self.world.hearing(&self.names));
        let name = |node: usize| self.names.get(node).cloned().unwrap_or_default();
        let correct = || {
            world
                .stations
                .iter()
                .filter(|station| station.adversary.is_none())
                .map(|station| &station.node)
        };
        let mut dropped = BTreeMap::new();
        for (refusal, count) in correct().flat_map(|node| node.refused()) {
            *dropped.entry(refusal.name()).or_default() += count;
        }
        let violates = |route: &&Judged| {
            let made_up = route.stage == Stage::Confirmed && !route.own_links_real;
            made_up || !route.verdict.loop_free || !route.verdict.weakly_fresh
        };
        let flows = self.flows.iter().map(|flow| FlowSummary {
            from: name(flow.source),
            to: name(flow.destination),
            delivery: flow.delivered as f64 / flow.sent.max(1) as f64,
            slowest_s: flow.slowest.map(|took| took.as_secs_f64()),
            path: self.route(flow).map(|path| path.into_iter().map(name).collect()),
        });
        let air = self.air.as_ref().map(|(sent, heard)| {
            let busiest = heard.iter().map(|usage| usage.control).max().unwrap_or_default();
            let span = (self.seconds - self.warm_up).max(f64::EPSILON);
            Air {
                control_s: sent.control.as_secs_f64(),
                data_s: sent.data.as_secs_f64(),
                busiest_control_share: busiest.as_secs_f64() / span,
            }
        });
        Summary {
            air,
            seed: self.seed,
            seconds: self.seconds,
            metric: world.stations[0].keyring.network().metric,
            nodes: self.names.len(),
            links: hearing.links.len(),
            adversaries: (0..self.names.len())
                .filter(|node| !world.is_correct(*node))
                .map(name)
                .collect(),
            discoveries: world.log.iter().filter(|record| record.what == Observed::Asked).count(),
            discovered: Counts::of(&hearing.routes, Stage::Discovered),
            in_use: Counts::of(&hearing.routes, Stage::Confirmed),
            violations: hearing.routes.iter().filter(violates).count()
                + hearing.steered
                + hearing.loops,
            flows: flows.collect(),
            frames: world.airtime.frames,
            bytes: world.airtime.bytes,
            epsilon_checks: correct().map(|node| node.epsilon_checks()).sum(),
            dropped,
        }
    }
}
