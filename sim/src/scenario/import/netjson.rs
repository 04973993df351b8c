//! NetJSON's NetworkGraph. Its specification tells readers to ignore keys that they do not know.

use serde::Deserialize;
use serde_json::Value;
use srp_proto::identity::DocumentError;

use super::costs::CostUnit;
use super::graph::{Edge, Graph, Id, Node};
use crate::json;

#[derive(Deserialize)]
struct NetworkCollection {
    collection: Vec<Value>,
}

#[derive(Deserialize)]
struct NetworkGraph {
    metric: Option<String>,
    nodes: Option<Vec<ListedNode>>,
    links: Option<Vec<ListedLink>>,
}

#[derive(Deserialize)]
struct ListedNode {
    id: Id,
    /// Read like an id, since some exporters write a number here.
    label: Option<Id>,
    local_addresses: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct ListedLink {
    source: Id,
    target: Id,
    #[serde(default)]
    cost: Value,
}

impl ListedLink {
    /// Graphs converted from batman-adv's output may have the number in a string.
    fn cost(&self) -> Result<Option<f64>, String> {
        let number = match &self.cost {
            Value::Null => return Ok(None),
            Value::String(text) => text.trim().parse().ok().filter(|cost: &f64| cost.is_finite()),
            other => other.as_f64(),
        };
        number.map(Some).ok_or_else(|| {
            let shown = self.cost.to_string().replace(char::is_control, " ");
            format!("its `cost` is {shown}: use a number such as 1.5")
        })
    }
}

pub(super) fn parse_graph(text: &str, unit: Option<CostUnit>) -> Result<Graph, DocumentError> {
    convert(json::parse(text)?, unit).map_err(DocumentError::new)
}

/// olsrd and olsrd2 can wrap their graph in a collection, beside their routing table.
pub(super) fn parse_collection(text: &str, unit: Option<CostUnit>) -> Result<Graph, DocumentError> {
    let NetworkCollection { mut collection } = json::parse(text)?;
    collection.retain(|member| member["type"] == "NetworkGraph");
    let graph = match &collection[..] {
        [] => Err("this collection holds no NetworkGraph".to_owned()),
        [only] => {
            NetworkGraph::deserialize(only).map_err(|error| format!("its NetworkGraph: {error}"))
        }
        several => Err(format!(
            "this collection holds {} NetworkGraphs: save the one to play in its own file, \
             for example with `jq '.collection[0]'`",
            several.len()
        )),
    };
    graph.and_then(|graph| convert(graph, unit)).map_err(DocumentError::new)
}

fn convert(graph: NetworkGraph, unit: Option<CostUnit>) -> Result<Graph, String> {
    let links = graph.links.unwrap_or_default();
    let at_link = |index: usize| move |cause| format!("link {}: {cause}", index + 1);
    let costs = links.iter().enumerate().map(|(index, link)| link.cost().map_err(at_link(index)));
    let costs = costs.collect::<Result<Vec<_>, _>>()?;
    let given: Vec<f64> = costs.iter().flatten().copied().collect();
    let unit = match unit {
        Some(unit) => unit,
        None => CostUnit::infer(graph.metric.as_deref().unwrap_or_default(), &given)?,
    };
    let reader = unit.reader(&given);
    let edge = |(index, (link, cost)): (usize, (ListedLink, Option<f64>))| {
        let quality = reader.quality(cost).map_err(at_link(index))?;
        Ok(Edge { ends: [link.source.0, link.target.0], quality })
    };
    let node = |node: ListedNode| Node {
        id: node.id.0,
        label: node.label.map(|label| label.0),
        addresses: node.local_addresses.unwrap_or_default(),
    };
    Ok(Graph {
        metric: unit.metric(),
        nodes: graph.nodes.into_iter().flatten().map(node).collect(),
        edges: links.into_iter().zip(costs).enumerate().map(edge).collect::<Result<_, String>>()?,
    })
}
