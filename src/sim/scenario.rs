//! A scenario file: the network, what changes in it, who talks, and who misbehaves.
//! `docs/simulator.md` describes the format.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use serde::Deserialize;

use super::attacks::Behaviour;
use super::netjson;
use crate::identity::{DocumentError, MAX_MEMBERS};
use crate::metric::Metric;

const VERSION: u32 = 1;
const MAX_SECONDS: f64 = 1e6;
const MAX_FLOWS: usize = 100_000;

macro_rules! built_in {
    ($($name:literal),*) => {
        &[$(($name, include_str!(concat!("scenarios/", $name, ".toml")))),*]
    };
}

/// Names and texts. A text's first line says what it shows.
pub const BUILT_IN: &[(&str, &str)] = built_in![
    "line",
    "broken-link",
    "lossy-shortcut",
    "drifting",
    "mobile",
    "thousand",
    "shorten",
    "rushing",
    "hijack",
    "tunnel",
    "hidden-colluder",
    "lemma-2"
];

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Scenario {
    version: Option<u32>,
    pub metric: Metric,
    pub seconds: f64,
    /// When flows begin, unless they say otherwise.
    pub warm_up: f64,
    /// Nodes beyond those that links name.
    pub nodes: Vec<String>,
    /// Each is a list of nodes in range of the next.
    pub chains: Vec<Vec<String>>,
    #[serde(rename = "link")]
    pub links: Vec<Link>,
    /// How a link behaves unless it says otherwise.
    pub medium: Medium,
    pub field: Option<Field>,
    #[serde(rename = "flow")]
    pub flows: Vec<Flow>,
    pub random_flows: usize,
    /// Each flow asks for a new discovery this often.
    pub rediscover: Option<f64>,
    #[serde(rename = "adversary")]
    pub adversaries: Vec<Hostile>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            version: None,
            metric: Metric::Etx,
            seconds: 30.0,
            warm_up: 10.0,
            nodes: Vec::new(),
            chains: Vec::new(),
            links: Vec::new(),
            medium: Medium::default(),
            field: None,
            flows: Vec::new(),
            random_flows: 0,
            rediscover: None,
            adversaries: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Medium {
    pub loss: f64,
    pub delay_ms: f64,
    pub jitter_ms: f64,
    /// Each link's loss swings by this much either way, once a minute, each in its own phase.
    pub drift: f64,
}

impl Default for Medium {
    fn default() -> Self {
        Self { loss: 0.0, delay_ms: 1.0, jitter_ms: 0.0, drift: 0.0 }
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub a: String,
    pub b: String,
    pub loss: Option<f64>,
    pub delay_ms: Option<f64>,
    pub jitter_ms: Option<f64>,
    /// Its cost or its Mbit/s, for those metrics.
    pub metric: Option<f64>,
    /// When it is up. Always, if absent.
    pub up: Option<Vec<(f64, f64)>>,
}

/// Nodes `n0`, `n1`, … at random places in a square, in range by distance.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Field {
    pub nodes: usize,
    /// Metres.
    pub size: f64,
    pub range: f64,
    /// The least and most metres a second, for random-waypoint movement. Still, if absent.
    pub speed: Option<(f64, f64)>,
    /// Seconds at each waypoint.
    #[serde(default)]
    pub pause: f64,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    pub from: String,
    pub to: String,
    pub start: Option<f64>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hostile {
    pub node: String,
    pub behaviour: Behaviour,
    #[serde(default)]
    pub partners: Vec<String>,
}

fn within(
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
    /// Reads a scenario file or a NetJSON NetworkGraph.
    pub fn parse(text: &str) -> Result<Self, DocumentError> {
        let mut scenario = if text.trim_start().starts_with('{') {
            netjson::parse(text)?
        } else {
            let scenario: Self = DocumentError::parse(text)?;
            if scenario.version != Some(VERSION) {
                return Err(DocumentError::new(format!(
                    "this release reads scenarios with `version = {VERSION}`"
                )));
            }
            scenario
        };
        let chains = std::mem::take(&mut scenario.chains);
        let chained = chains.iter().flat_map(|chain| chain.windows(2));
        scenario.links.splice(
            ..0,
            chained.map(|ends| Link { a: ends[0].clone(), b: ends[1].clone(), ..Link::default() }),
        );
        scenario.check().map_err(DocumentError::new)?;
        Ok(scenario)
    }

    /// Every node, in the order of first mention.
    pub fn names(&self) -> Vec<String> {
        let placed = (0..self.field.map_or(0, |field| field.nodes)).map(|node| format!("n{node}"));
        let linked = self.links.iter().flat_map(|link| [link.a.clone(), link.b.clone()]);
        let mut seen = BTreeSet::new();
        placed
            .chain(self.nodes.clone())
            .chain(linked)
            .filter(|name| seen.insert(name.clone()))
            .collect()
    }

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
        let hostile = self.adversaries.iter().flat_map(|it| it.partners.iter().chain([&it.node]));
        match ends.chain(hostile).find(|name| !names.contains(*name)) {
            Some(name) => Err(format!("there is no node {name:?}")),
            None => Ok(()),
        }
    }

    fn check_numbers(&self) -> Result<(), String> {
        let (time, millis) = (|| 0.0..=MAX_SECONDS, || 0.0..=10_000.0);
        within("seconds", self.seconds, time())?;
        within("warm_up", self.warm_up, 0.0..=self.seconds)?;
        within("rediscover", self.rediscover, 0.1..=MAX_SECONDS)?;
        within("random_flows", self.random_flows as f64, 0.0..=MAX_FLOWS as f64)?;
        within("drift", self.medium.drift, 0.0..=1.0)?;
        self.flows.iter().try_for_each(|flow| within("start", flow.start, 0.0..=self.seconds))?;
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
            within("metric", link.metric, 0.001..=1e6)?;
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
