//! What passes over the control socket: one line of JSON each way. `docs/commands.md` describes it.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use srp_proto::Mac;
use srp_proto::identity::{Listed, Name};
use srp_proto::metric::Metric;

use crate::failure::Failure;

pub(crate) const VERSION: u32 = 1;
pub(crate) const DEFAULT_SOCKET: &str = "/run/srp/srpd.sock";

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Envelope {
    pub version: u32,
    #[serde(flatten)]
    pub request: Request,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Request {
    Status,
    Neighbors,
    Members,
    Routes,
    Topology,
    /// Answered with one line for each event, for as long as the client listens.
    Monitor,
    Reload,
    Route {
        destination: String,
        #[serde(default)]
        fresh: bool,
    },
    Version {
        member: String,
    },
    Publish {
        certificate: Listed,
    },
}

impl Request {
    /// A plain lookup is open to all, since any user can cause one with a packet.
    pub(crate) fn needs_privilege(&self) -> bool {
        matches!(self, Self::Route { fresh: true, .. } | Self::Publish { .. } | Self::Reload)
    }
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Response {
    Ok(serde_json::Value),
    Error(Failure),
}

impl Response {
    pub(crate) fn of(answer: Result<impl Serialize, Failure>) -> Self {
        answer.map_or_else(Self::Error, |value| Self::Ok(serde_json::json!(value)))
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    pub name: Name,
    pub address: Ipv4Addr,
    pub address6: Ipv6Addr,
    pub network: Name,
    pub metric: Metric,
    pub interfaces: Vec<InterfaceStatus>,
    pub members: usize,
    pub routes: usize,
    pub transit_routes: usize,
    /// The members in use as gateways, for IPv4 and for IPv6.
    pub gateway: Option<String>,
    pub gateway6: Option<String>,
    pub dropped: BTreeMap<String, u64>,
    /// What the operator should attend to.
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct InterfaceStatus {
    pub name: String,
    /// `up`, `joining` or `waiting`.
    pub state: String,
    /// The cell that it has joined, or why it waits.
    pub detail: Option<String>,
    /// A radio can be up and hear nobody.
    pub neighbors: usize,
    /// Mbit/s. Null for a wire, and unless it is up.
    pub broadcast_rate: Option<f64>,
    /// Packets of any origin that its own transmit queues have dropped. Null unless it is up.
    pub queue_dropped: Option<u64>,
    /// Null on a wire.
    pub control_airtime: Option<ControlAirtime>,
    /// The share of recent control messages whose acknowledgement was late.
    pub late_acknowledgements: Option<f64>,
    #[serde(default)]
    pub congested: bool,
}

/// The estimated share of about the last ten seconds that control frames took.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ControlAirtime {
    pub sent: f64,
    /// Broadcasts, and unicasts to this node.
    pub heard: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MemberVersion {
    pub name: String,
    pub address: Ipv4Addr,
    /// The member's own text.
    pub version: String,
    pub features: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NeighborEntry {
    pub name: String,
    pub address: Ipv4Addr,
    pub interface: String,
    pub mac: Mac,
    pub metric: Option<f64>,
    /// What it supports beyond the first release.
    #[serde(default)]
    pub features: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MemberEntry {
    pub name: Name,
    pub address: Ipv4Addr,
    pub address6: Ipv6Addr,
    pub revoked: bool,
    #[serde(default)]
    pub subnets: Vec<IpNet>,
    #[serde(default)]
    pub gateway: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RouteEntry {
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
    /// The destination's grant that holds the address asked for, if that is not its own.
    pub prefix: Option<IpNet>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RouteMetric {
    pub name: Metric,
    pub total: f64,
    pub links: Vec<f64>,
    /// The most by which `total` can be wrong under independent adversaries (Lemma 3).
    pub accuracy: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Published {
    pub name: Name,
    pub address: Ipv4Addr,
    pub revoked: bool,
    /// This node did not know of it.
    pub news: bool,
    /// This node has a later certificate for that address.
    pub superseded: bool,
    pub neighbors: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reloaded {
    pub changed: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Topology {
    /// This node's.
    pub address: Ipv4Addr,
    pub metric: Metric,
    /// Each one's name.
    pub nodes: BTreeMap<Ipv4Addr, String>,
    pub links: Vec<KnownLink>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct KnownLink {
    pub ends: [Ipv4Addr; 2],
    /// Null for a link known only from a spare or from another pair's route.
    pub metric: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub(crate) enum Event {
    /// Always the first.
    Listening,
    Interface {
        name: String,
        state: String,
        detail: Option<String>,
    },
    NeighborUp {
        name: String,
        interface: String,
        mac: Mac,
    },
    NeighborDown {
        name: String,
    },
    LinkStalled {
        name: String,
    },
    /// One of this node's own is new, or has another path.
    Route {
        destination: String,
        path: Vec<String>,
    },
    RouteRemoved {
        destination: String,
    },
    RouteLossy {
        path: Vec<String>,
        delivery: f64,
    },
    NoRoute {
        destination: String,
    },
    /// A certificate has been learned.
    Member {
        name: String,
    },
    MemberRevoked {
        name: String,
    },
    Gateway {
        ipv4: Option<String>,
        ipv6: Option<String>,
    },
    Reloaded,
    /// The client was too slow for this many.
    Missed {
        count: u64,
    },
}
