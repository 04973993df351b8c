//! A scenario file: the network, what changes in it, who talks, and who misbehaves.
//! `docs/simulator.md` describes the format.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use serde::Deserialize;
use srp_proto::identity::{DocumentError, MAX_MEMBERS};
use srp_proto::metric::Metric;

use crate::attacks::Behaviour;
use crate::channel::Settings;
use crate::channel::phy::{RATES, Rate};
use crate::netjson;

const VERSION: u32 = 1;
const MAX_SECONDS: f64 = 1e6;
const MAX_FLOWS: usize = 100_000;
const PACKET_RATES: RangeInclusive<f64> = 0.001..=10_000.0;
const PATH_LOSSES: RangeInclusive<f64> = 0.0..=200.0;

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
    "field",
    "room",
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
    pub channel: Option<Channel>,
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
            channel: None,
            field: None,
            flows: Vec::new(),
            random_flows: 0,
            rediscover: None,
            adversaries: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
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

/// One 802.11g channel that all nodes share, and the traffic that a flow offers on it.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Channel {
    /// Nakagami's m.
    pub fading: u8,
    /// Mbit/s.
    pub broadcast_rate: f64,
    pub unicast_rate: Option<f64>,
    /// For every link. In a `field` it follows from the distance if absent.
    pub path_loss_db: Option<f64>,
    /// How many echo requests each flow sends a second, unless it says otherwise.
    pub per_second: f64,
}

impl Default for Channel {
    fn default() -> Self {
        Self {
            fading: 0,
            broadcast_rate: 1.0,
            unicast_rate: None,
            path_loss_db: None,
            per_second: 2.0,
        }
    }
}

impl Channel {
    pub fn settings(&self) -> Result<Settings, String> {
        let rate = |name: &str, megabits: f64| {
            let known = RATES.map(|rate| rate.megabits.to_string()).join(", ");
            Rate::of(megabits).ok_or_else(|| format!("`{name}` is {megabits}: use one of {known}"))
        };
        Ok(Settings {
            fading: self.fading,
            broadcast_rate: rate("broadcast_rate", self.broadcast_rate)?,
            unicast_rate: self.unicast_rate.map(|it| rate("unicast_rate", it)).transpose()?,
        })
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
    /// On a shared channel.
    pub path_loss_db: Option<f64>,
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
    /// The nodes start on a square grid, and not at random.
    #[serde(default)]
    pub grid: bool,
    /// The least and most metres a second, for random-waypoint movement. Still, if absent.
    pub speed: Option<(f64, f64)>,
    /// Seconds at each waypoint.
    #[serde(default)]
    pub pause: f64,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    pub from: String,
    pub to: String,
    pub start: Option<f64>,
    pub stop: Option<f64>,
    /// On a shared channel: how many packets it sends, and their UDP payload.
    pub per_second: Option<f64>,
    pub bytes: Option<usize>,
    /// On a shared channel: the destination does not send the packets back.
    #[serde(default)]
    pub one_way: bool,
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

    /// A key that the chosen medium would ignore is an error.
    fn check_channel(&self) -> Result<(), String> {
        let Some(channel) = self.channel else {
            let offers = |it: &Flow| it.per_second.is_some() || it.bytes.is_some() || it.one_way;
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

    fn check_numbers(&self) -> Result<(), String> {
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
