//! A NetJSON NetworkGraph as a scenario.

use std::collections::BTreeMap;

use serde::Deserialize;
use srp_proto::identity::DocumentError;
use srp_proto::metric::Metric;

use crate::scenario::{Link, Scenario};

const FLOWS: usize = 10;

#[derive(Deserialize)]
struct Graph {
    #[serde(rename = "type")]
    kind: String,
    metric: Option<String>,
    #[serde(default)]
    nodes: Vec<Node>,
    #[serde(default)]
    links: Vec<Edge>,
}

#[derive(Deserialize)]
struct Node {
    id: String,
}

#[derive(Deserialize)]
struct Edge {
    source: String,
    target: String,
    cost: Option<f64>,
}

/// An ETX becomes the loss that would cause it. Any other cost is an administrative one.
pub(crate) fn parse(text: &str) -> Result<Scenario, DocumentError> {
    let graph: Graph =
        serde_json::from_str(text).map_err(|error| DocumentError::new(error.to_string()))?;
    if graph.kind != "NetworkGraph" {
        return Err(DocumentError::new(format!(
            "its type is {:?}, not \"NetworkGraph\"",
            graph.kind
        )));
    }
    // A graph may list each direction. The worse one counts.
    let mut costs = BTreeMap::<_, f64>::new();
    for Edge { source, target, cost } in graph.links {
        let known = costs
            .entry((source.clone().min(target.clone()), source.max(target)))
            .or_insert(f64::MIN);
        *known = known.max(cost.unwrap_or(1.0));
    }
    let etx = graph.metric.is_some_and(|name| name.eq_ignore_ascii_case("etx"));
    let link = |((a, b), cost): ((String, String), f64)| match etx {
        true => Link { a, b, loss: Some(1.0 - cost.max(1.0).sqrt().recip()), ..Link::default() },
        false => {
            Link { a, b, metric: Some(if cost == 0.0 { 0.001 } else { cost }), ..Link::default() }
        }
    };
    let mut scenario = Scenario::default();
    scenario.metric = if etx { Metric::Etx } else { Metric::Cost };
    scenario.nodes = graph.nodes.into_iter().map(|node| node.id).collect();
    scenario.links = costs.into_iter().map(link).collect();
    scenario.random_flows = FLOWS;
    Ok(scenario)
}
