//! A trace: the true history of the links, and the routes that a protocol found. Times are seconds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::lists;

const VERSION: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trace {
    #[serde(default = "version")]
    pub version: u32,
    #[serde(deserialize_with = "lists::links")]
    pub links: Vec<Link>,
    #[serde(deserialize_with = "lists::routes")]
    pub routes: Vec<Route>,
}

fn version() -> u32 {
    VERSION
}

impl Trace {
    pub fn new(links: Vec<Link>, routes: Vec<Route>) -> Self {
        Self { version: VERSION, links, routes }
    }

    pub(crate) fn check_version(version: u32) -> Result<(), String> {
        if version != VERSION {
            return Err(format!(
                "it has version {version}, and this release reads version {VERSION}"
            ));
        }
        Ok(())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub a: String,
    pub b: String,
    /// The intervals in which the link was up, ends included.
    pub up: Vec<(f64, f64)>,
    /// The link's actual metric.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metric: Option<f64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Aggregate {
    Add,
    Product,
    Max,
    Min,
}

/// Explicit, with a `path`, or implicit, with `source`, `destination` and `next_hop`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(default, deserialize_with = "lists::next_hops")]
    pub next_hop: Option<BTreeMap<String, String>>,
    /// When the route's discovery began.
    pub from: f64,
    /// When the route's discovery ended.
    pub to: f64,
    /// The metric that the protocol gave for each link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metrics: Option<Vec<f64>>,
    /// The route's total metric, for a protocol that gives none for each link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metric: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregate: Option<Aggregate>,
    /// The largest error in the route's metric that still counts as accurate.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delta_good: Option<f64>,
}
