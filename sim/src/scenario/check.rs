//! Checks that a scenario's numbers are in range, and that its parts agree with each other.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use srp_proto::identity::MAX_MEMBERS;

use super::format::{Flow, LINK_METRICS, Link, Medium, Scenario};

const MAX_SECONDS: f64 = 1e6;
const MAX_FLOWS: usize = 100_000;
const PACKET_RATES: RangeInclusive<f64> = 0.001..=10_000.0;
const PATH_LOSSES: RangeInclusive<f64> = 0.0..=200.0;

/// Checks the value of the key `name`. An absent value passes.
pub(super) fn within(
    name: &str,
    value: impl Into<Option<f64>>,
    range: RangeInclusive<f64>,
) -> Result<(), String> {
    match value.into() {
        Some(value) if !range.contains(&value) => {
            Err(format!("`{name}` is {value}: use {} to {}", range.start(), range.end()))
        }
        _ => Ok(()),
    }
}

impl Scenario {
    pub fn check(&self) -> Result<(), String> {
        self.check_numbers()?;
        if self.field.is_some() && !(self.links.is_empty() && self.nodes.is_empty()) {
            return Err("a `field` makes its own nodes and links: list none".into());
        }
        let names: BTreeSet<_> = self.names().into_iter().collect();
        within("nodes", names.len() as f64, 2.0..=MAX_MEMBERS as f64)?;
        let mut listed = BTreeSet::new();
        for Link { a, b, .. } in &self.links {
            if a == b || !listed.insert((a.min(b), a.max(b))) {
                return Err(format!(
                    "the link between {a:?} and {b:?} is a loop, or is listed twice"
                ));
            }
        }
        if let Some(flow) = self.flows.iter().find(|flow| flow.from == flow.to) {
            return Err(format!("a flow goes from {:?} to itself", flow.from));
        }
        let ends = self.flows.iter().flat_map(|flow| [&flow.from, &flow.to]);
        let hostile = self
            .adversaries
            .iter()
            .flat_map(|hostile| hostile.partners.iter().chain([&hostile.node]));
        match ends.chain(hostile).find(|name| !names.contains(*name)) {
            Some(name) => Err(format!("there is no node {name:?}")),
            None => Ok(()),
        }
    }

    /// A key that the chosen medium would ignore is an error.
    fn check_channel(&self) -> Result<(), String> {
        let Some(channel) = self.channel else {
            let offers =
                |flow: &Flow| flow.per_second.is_some() || flow.bytes.is_some() || flow.one_way;
            let attenuates = |link: &Link| link.path_loss_db.is_some();
            return if self.flows.iter().any(offers) || self.links.iter().any(attenuates) {
                Err("`per_second`, `bytes`, `one_way` and `path_loss_db` need a `[channel]`".into())
            } else {
                Ok(())
            };
        };
        let impaired = |link: &Link| link.loss.or(link.delay_ms).or(link.jitter_ms).is_some();
        if self.medium != Medium::default() || self.links.iter().any(impaired) {
            return Err("a `[channel]` makes its own loss and delay: set `path_loss_db`".into());
        }
        within("fading", f64::from(channel.fading), 0.0..=20.0)?;
        within("path_loss_db", channel.path_loss_db, PATH_LOSSES)?;
        within("per_second", channel.per_second, PACKET_RATES)?;
        channel.settings().map(drop)
    }

    pub(super) fn check_numbers(&self) -> Result<(), String> {
        let (time, millis) = (|| 0.0..=MAX_SECONDS, || 0.0..=10_000.0);
        within("seconds", self.seconds, time())?;
        within("warm_up", self.warm_up, 0.0..=self.seconds)?;
        within("rediscover", self.rediscover, 0.1..=MAX_SECONDS)?;
        within("random_flows", self.random_flows as f64, 0.0..=MAX_FLOWS as f64)?;
        within("drift", self.medium.drift, 0.0..=1.0)?;
        for flow in &self.flows {
            within("start", flow.start, 0.0..=self.seconds)?;
            within("stop", flow.stop, time())?;
            within("per_second", flow.per_second, PACKET_RATES)?;
            within("bytes", flow.bytes.map(|bytes| bytes as f64), 0.0..=1472.0)?;
        }
        self.check_channel()?;
        let Medium { loss, delay_ms, jitter_ms, .. } = self.medium;
        let medium = Link {
            loss: Some(loss),
            delay_ms: Some(delay_ms),
            jitter_ms: Some(jitter_ms),
            ..Link::default()
        };
        for link in self.links.iter().chain([&medium]) {
            within("loss", link.loss, 0.0..=1.0)?;
            // With no delay, two nodes could answer each other for ever at one instant.
            within("delay_ms", link.delay_ms, 0.01..=10_000.0)?;
            within("jitter_ms", link.jitter_ms, millis())?;
            within("path_loss_db", link.path_loss_db, PATH_LOSSES)?;
            within("metric", link.metric, LINK_METRICS)?;
            for (from, to) in link.up.iter().flatten() {
                within("up", *from, time()).and(within("up", *to, *from..=MAX_SECONDS))?;
            }
        }
        let Some(field) = self.field else { return Ok(()) };
        within("nodes", field.nodes as f64, 2.0..=MAX_MEMBERS as f64)?;
        within("size", field.size, 1.0..=1e6).and(within("range", field.range, 0.0..=1e6))?;
        within("pause", field.pause, time())?;
        field.speed.map_or(Ok(()), |(least, most)| {
            within("speed", least, 0.0..=1000.0).and(within("speed", most, least..=1000.0))
        })
    }
}
