//! What passes over the control socket: one line of JSON each way. `docs/commands.md` describes it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use serde::{Deserialize, Serialize};

use crate::failure::Failure;
use crate::identity::{Listed, Name};
use crate::metric::Metric;
use crate::wire::Mac;

pub const VERSION: u32 = 1;
pub const DEFAULT_SOCKET: &str = "/run/srp/srpd.sock";

#[derive(Debug, Serialize, Deserialize)]
pub struct Envelope {
    pub version: u32,
    #[serde(flatten)]
    pub request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Request {
    Status,
    Neighbors,
    Members,
    Routes,
    Route {
        destination: String,
        #[serde(default)]
        fresh: bool,
    },
    Publish {
        certificate: Listed,
    },
}

impl Request {
    /// A plain lookup is open to all, since any user can cause one with a packet.
    pub fn needs_privilege(&self) -> bool {
        matches!(self, Self::Route { fresh: true, .. } | Self::Publish { .. })
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Response {
    Ok(serde_json::Value),
    Error(Failure),
}

impl Response {
    pub fn of(answer: Result<impl Serialize, Failure>) -> Self {
        answer.map_or_else(Self::Error, |value| Self::Ok(serde_json::json!(value)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Status {
    pub name: Name,
    pub address: Ipv4Addr,
    pub address6: Ipv6Addr,
    pub network: Name,
    pub metric: Metric,
    pub interfaces: Vec<InterfaceStatus>,
    pub members: usize,
    pub routes: usize,
    pub transit_routes: usize,
    pub dropped: BTreeMap<String, u64>,
    /// What the operator should attend to.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct InterfaceStatus {
    pub name: String,
    /// `up`, `joining` or `waiting`.
    pub state: String,
    /// The cell that it has joined, or why it waits.
    pub detail: Option<String>,
    /// A radio can be up and hear nobody.
    pub neighbors: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NeighborEntry {
    pub name: String,
    pub address: Ipv4Addr,
    pub interface: String,
    pub mac: Mac,
    pub metric: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MemberEntry {
    pub name: Name,
    pub address: Ipv4Addr,
    pub address6: Ipv6Addr,
    pub revoked: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteEntry {
    pub destination: String,
    pub address: Ipv4Addr,
    pub address6: Ipv6Addr,
    pub path: Vec<String>,
    pub hops: usize,
    /// Null under basic SRP.
    pub metric: Option<RouteMetric>,
    /// The share of this node's latest traffic that arrived. Null until there has been some.
    pub delivery: Option<f64>,
    /// Relays suspected of losing this pair's packets.
    #[serde(default)]
    pub avoiding: Vec<String>,
    /// The path to try first if this one fails.
    pub spare: Option<Vec<String>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RouteMetric {
    pub name: Metric,
    pub total: f64,
    pub links: Vec<f64>,
    /// The most by which `total` can be wrong under independent adversaries (Lemma 3).
    pub accuracy: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Published {
    pub name: Name,
    pub address: Ipv4Addr,
    pub revoked: bool,
    /// This node did not know of it.
    pub news: bool,
    /// This node has a later certificate for that address.
    pub superseded: bool,
    pub neighbors: usize,
}
