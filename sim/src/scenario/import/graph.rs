//! A topology in the form that all imported formats share, and its conversion to a scenario.

use std::collections::{BTreeMap, BTreeSet};

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use srp_proto::metric::Metric;

use crate::scenario::format::{Link, Scenario};

/// A topology has no traffic of its own, so it gets this many flows between random nodes.
const FLOWS: usize = 10;

/// A node's identifier. The numbers 7 and 7.0 and the string "7" are the same node.
pub(super) struct Id(pub String);

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match Value::deserialize(input)? {
            Value::String(text) => Ok(Self(text)),
            Value::Number(number) => Ok(Self(number.to_string().trim_end_matches(".0").to_owned())),
            _ => Err(Error::custom("a node's id must be a string or a number")),
        }
    }
}

pub(super) struct Node {
    pub id: String,
    pub label: Option<String>,
    /// Interface addresses, which a link may give in place of the id.
    pub addresses: Vec<String>,
}

/// How good a link is.
#[derive(Clone, Copy)]
pub(super) enum Quality {
    /// The probability that a frame arrives.
    Delivery(f64),
    /// An additive cost, where less is better.
    Cost(f64),
    /// Mbit/s.
    Bandwidth(f64),
    Down,
}

impl Quality {
    /// Orders the links of one graph: more is better.
    fn rank(self) -> f64 {
        match self {
            Self::Delivery(value) | Self::Bandwidth(value) => value,
            Self::Cost(cost) => -cost,
            Self::Down => f64::NEG_INFINITY,
        }
    }
}

/// A link as the file lists it. Each end is a node's id or one of its addresses.
pub(super) struct Edge {
    pub ends: [String; 2],
    pub quality: Quality,
}

pub(super) struct Graph {
    /// The metric that the simulated nodes route by.
    pub metric: Metric,
    /// Nodes that only an edge names may be left out.
    pub nodes: Vec<Node>,
    pub edges: Vec<Edge>,
}

impl Graph {
    pub(super) fn into_scenario(self) -> Result<Scenario, String> {
        let directory = Directory::new(&self.nodes);
        let mut ids: Vec<&str> = self.nodes.iter().map(|node| node.id.as_str()).collect();
        // Where both directions between two interfaces are listed, the worse counts.
        let mut by_interfaces = BTreeMap::<[&str; 2], ([&str; 2], Quality)>::new();
        for (Edge { ends: [a, b], quality }, number) in self.edges.iter().zip(1..) {
            let id_of =
                |end| directory.id_of(end).map_err(|cause| format!("link {number}: {cause}"));
            let nodes = sorted(id_of(a)?, id_of(b)?);
            let (_, worst) = by_interfaces.entry(sorted(a, b)).or_insert((nodes, *quality));
            if quality.rank() < worst.rank() {
                *worst = *quality;
            }
        }
        // Where several pairs of interfaces join two nodes, the best counts.
        let mut by_nodes = BTreeMap::new();
        for (nodes, quality) in by_interfaces.into_values() {
            let best = by_nodes.entry(nodes).or_insert(quality);
            if quality.rank() > best.rank() {
                *best = quality;
            }
        }
        ids.extend(by_nodes.keys().flatten());
        let mut seen = BTreeSet::new();
        ids.retain(|id| seen.insert(*id));

        let names = directory.display_names(&ids);
        let link = |([a, b], quality): ([&str; 2], Quality)| {
            let (loss, metric) = match quality {
                _ if a == b => return None,
                Quality::Down | Quality::Delivery(0.0) => return None,
                Quality::Delivery(probability) => (Some(1.0 - probability), None),
                Quality::Cost(value) | Quality::Bandwidth(value) => (None, Some(value)),
            };
            Some(Link { a: names[a].clone(), b: names[b].clone(), loss, metric, ..Link::default() })
        };
        Ok(Scenario {
            metric: self.metric,
            nodes: ids.iter().map(|id| names[id].clone()).collect(),
            links: by_nodes.into_iter().filter_map(link).collect(),
            random_flows: FLOWS,
            aliases: directory.aliases(&names),
            ..Scenario::default()
        })
    }
}

fn sorted<'a>(a: &'a str, b: &'a str) -> [&'a str; 2] {
    [a.min(b), a.max(b)]
}

/// Looks up the listed nodes by id, by address and by label.
#[derive(Default)]
struct Directory<'a> {
    /// Each node's label, by its id.
    labels: BTreeMap<&'a str, Option<&'a str>>,
    /// The ids of the nodes that have each address.
    by_address: BTreeMap<&'a str, BTreeSet<&'a str>>,
    /// The ids of the nodes that have each label.
    by_label: BTreeMap<&'a str, BTreeSet<&'a str>>,
}

impl<'a> Directory<'a> {
    fn new(nodes: &'a [Node]) -> Self {
        let mut directory = Self::default();
        for Node { id, label, addresses } in nodes {
            let label = label.as_deref().map(str::trim).filter(|label| !label.is_empty());
            let known = directory.labels.entry(id).or_default();
            *known = known.or(label);
            if let Some(label) = *known {
                directory.by_label.entry(label).or_default().insert(id);
            }
            for address in addresses {
                directory.by_address.entry(address).or_default().insert(id);
            }
        }
        directory
    }

    /// The id of the node at a link's end. An end that matches no listed node is a new node.
    fn id_of(&self, end: &'a str) -> Result<&'a str, String> {
        let owners = self.by_address.get(end).filter(|_| !self.labels.contains_key(end));
        let mut owners = owners.into_iter().flatten();
        match (owners.next(), owners.next()) {
            (Some(first), Some(second)) => Err(format!(
                "{end:?} is a local address of both {first:?} and {second:?}: \
                 give the node's id in its place"
            )),
            (owner, _) => Ok(owner.copied().unwrap_or(end)),
        }
    }

    /// A different name for each id: the node's label, or the id if it has none. A label that is
    /// another node's label or id gets the id added, as in "roof (10.0.0.2)".
    fn display_names(&self, ids: &[&'a str]) -> BTreeMap<&'a str, String> {
        let mut taken: BTreeSet<String> = ids.iter().map(|id| (*id).to_owned()).collect();
        let name = |id: &&'a str| {
            let Some(label) = self.labels.get(id).copied().flatten().filter(|label| label != id)
            else {
                return (*id, (*id).to_owned());
            };
            let suffix = format!(" ({id})");
            let is_shared = self.by_label[label].len() > 1;
            let mut name = label.to_owned() + if is_shared { &suffix } else { "" };
            while !taken.insert(name.clone()) {
                name += &suffix;
            }
            (*id, name)
        };
        ids.iter().map(name).collect()
    }

    /// The value of `Scenario::aliases`. An id takes precedence over an address, and an address
    /// over a label.
    fn aliases(&self, names: &BTreeMap<&str, String>) -> BTreeMap<String, Vec<(String, String)>> {
        let node = |id: &&str| ((*id).to_owned(), names[id].clone());
        let shared = (self.by_label.iter().chain(&self.by_address))
            .map(|(alias, ids)| ((*alias).to_owned(), ids.iter().map(node).collect()));
        let mut aliases = BTreeMap::new();
        aliases.extend(shared);
        aliases.extend(names.keys().map(|id| ((*id).to_owned(), vec![node(id)])));
        aliases
    }
}
