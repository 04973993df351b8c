//! Turns other tools' topology files into scenarios.
//!
//! `netjson` and `meshnet_lab` each read one format into a `graph::Graph`, which becomes the
//! scenario. `costs` works out what the numbers on a NetJSON graph's links mean.

mod costs;
mod graph;
mod meshnet_lab;
mod netjson;

pub use costs::CostUnit;
use serde::Deserialize;
use serde::de::IgnoredAny;
use srp_proto::identity::DocumentError;

use super::format::Scenario;
use crate::json;

/// The top-level keys that tell the JSON formats apart.
#[derive(Deserialize)]
struct Header {
    #[serde(rename = "type")]
    kind: Option<String>,
    routes: Option<IgnoredAny>,
}

pub(super) fn parse(text: &str, unit: Option<CostUnit>) -> Result<Scenario, DocumentError> {
    let Header { kind, routes } = json::parse(text)?;
    let graph = match kind.as_deref() {
        Some("NetworkGraph") => netjson::parse_graph(text, unit),
        Some("NetworkCollection") => netjson::parse_collection(text, unit),
        Some(other) => {
            Err(DocumentError::new(format!("its type is {other:?}, not \"NetworkGraph\"")))
        }
        None if routes.is_some() => Err(DocumentError::new("it is a trace: use `srpsim check`")),
        None if unit.is_some() => Err(not_netjson()),
        None => meshnet_lab::parse(text),
    }?;
    graph.into_scenario().map_err(DocumentError::new)
}

pub(super) fn not_netjson() -> DocumentError {
    DocumentError::new("--costs is for a NetJSON NetworkGraph, and this file is not one")
}
