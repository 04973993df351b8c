//! What really happened to the links, and what a protocol said. Times are seconds.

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
    /// Closed intervals.
    pub up: Vec<(f64, f64)>,
    /// The actual value.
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
    pub from: f64,
    pub to: f64,
    /// One for each link.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metrics: Option<Vec<f64>>,
    /// The route metric alone, as an implicit protocol gives it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub metric: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aggregate: Option<Aggregate>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub delta_good: Option<f64>,
}
