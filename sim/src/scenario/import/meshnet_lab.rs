//! meshnet-lab's topology files. Its users add keys of their own, so unknown keys are ignored.

use serde::Deserialize;
use serde::de::IgnoredAny;
use srp_proto::identity::DocumentError;
use srp_proto::metric::Metric;

use super::graph::{Edge, Graph, Id, Node, Quality};
use crate::json;
use crate::scenario::check::within;

#[derive(Deserialize)]
struct Topology {
    nodes: Option<Vec<ListedNode>>,
    links: Vec<ListedLink>,
}

#[derive(Deserialize)]
struct ListedNode {
    id: Id,
    name: Option<Id>,
}

#[derive(Deserialize)]
struct ListedLink {
    source: Id,
    target: Id,
    /// Transmit quality: the share of frames that arrive, in each direction.
    source_tq: Option<f64>,
    target_tq: Option<f64>,
    /// NetJSON's key, which shows that the file is a NetworkGraph that has lost its `type`.
    cost: Option<IgnoredAny>,
}

impl ListedLink {
    fn into_edge(self) -> Result<Edge, String> {
        if self.cost.is_some() {
            return Err("it has a `cost`, but the file has no `type`: \
                        if it is NetJSON, add \"type\": \"NetworkGraph\""
                .into());
        }
        within("source_tq", self.source_tq, 0.0..=1.0)?;
        within("target_tq", self.target_tq, 0.0..=1.0)?;
        // A simulated link loses as much each way. The geometric mean keeps the link's ETX.
        let delivery = match (self.source_tq, self.target_tq) {
            (Some(forward), Some(back)) => (forward * back).sqrt(),
            (forward, back) => forward.or(back).unwrap_or(1.0),
        };
        Ok(Edge { ends: [self.source.0, self.target.0], quality: Quality::Delivery(delivery) })
    }
}

pub(super) fn parse(text: &str) -> Result<Graph, DocumentError> {
    let Topology { nodes, links } = json::parse(text)?;
    let node = |ListedNode { id, name }| Node {
        id: id.0,
        label: name.map(|name| name.0),
        addresses: Vec::new(),
    };
    let edge = |(link, number): (ListedLink, usize)| {
        link.into_edge().map_err(|cause| DocumentError::new(format!("link {number}: {cause}")))
    };
    Ok(Graph {
        metric: Metric::Etx,
        nodes: nodes.into_iter().flatten().map(node).collect(),
        edges: links.into_iter().zip(1..).map(edge).collect::<Result<_, _>>()?,
    })
}
