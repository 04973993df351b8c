//! The node's state in the shapes that the control socket gives.

use std::net::IpAddr;

use super::interface::Interface;
use crate::action::{LookupError, Target};
use crate::control::{MemberEntry, NeighborEntry, RouteEntry, RouteMetric, Status};
use crate::failure::{Failure, Kind};
use crate::identity::MemberId;
use crate::metric::{LinkMetric, from_fixed};
use crate::node::Node;

pub fn name(node: &Node, id: MemberId) -> String {
    let entry = node.keyring().roster().entry(id);
    entry.map_or_else(|| id.to_string(), |entry| entry.certificate.name.to_string())
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

pub fn status(node: &Node, interfaces: &[Interface], mut warnings: Vec<String>) -> Status {
    let (keyring, network) = (node.keyring(), node.keyring().network());
    let neighbors_on = |port| node.links().filter(|(_, link)| link.hop.port.0 == port).count();
    if keyring.roster().member(keyring.me()).map(|it| it.key)
        != Some(keyring.credentials().certificate.key)
    {
        warnings.push("this member's key is revoked: enrol it again".to_owned());
    }
    Status {
        warnings,
        name: keyring.credentials().certificate.name.clone(),
        address: keyring.me().address(),
        address6: network.address6(keyring.me()),
        network: network.name.clone(),
        metric: network.metric,
        interfaces: interfaces
            .iter()
            .enumerate()
            .map(|(port, it)| it.status(neighbors_on(port)))
            .collect(),
        members: keyring.roster().iter().filter(|entry| !entry.certificate.revoked).count(),
        routes: node.routes().count(),
        transit_routes: node.transit_routes(),
        dropped: node.refused().iter().map(|(reason, count)| (reason.name(), *count)).collect(),
    }
}

pub fn neighbors(node: &Node, interfaces: &[Interface]) -> Vec<NeighborEntry> {
    let rules = node.rules();
    let entries = node.links().map(|(id, link)| NeighborEntry {
        name: name(node, id),
        address: id.address(),
        interface: interfaces[link.hop.port.0].name().to_owned(),
        mac: link.hop.mac,
        metric: rules.augmented().then(|| rounded(rules.real(link.metric.into()))),
    });
    entries.collect()
}

pub fn members(node: &Node) -> Vec<MemberEntry> {
    let certificates = node.keyring().roster().iter().map(|entry| &entry.certificate);
    let entries = certificates.map(|certificate| MemberEntry {
        name: certificate.name.clone(),
        address: certificate.id.address(),
        address6: node.keyring().network().address6(certificate.id),
        revoked: certificate.revoked,
    });
    entries.collect()
}

pub fn routes(node: &Node) -> Vec<RouteEntry> {
    node.routes()
        .map(|route| describe(node, route.destination(), &route.path, &route.metrics))
        .collect()
}

fn describe(node: &Node, to: MemberId, path: &[MemberId], metrics: &[LinkMetric]) -> RouteEntry {
    let (rules, network) = (node.rules(), node.keyring().network());
    let health = node.health(to);
    let names = |ids: &[MemberId]| ids.iter().map(|id| name(node, *id)).collect();
    RouteEntry {
        delivery: health.delivery.map(from_fixed),
        avoiding: names(&health.avoided),
        spare: health.spare.as_deref().map(names),
        destination: name(node, to),
        address: to.address(),
        address6: network.address6(to),
        path: names(path),
        hops: metrics.len(),
        metric: rules.augmented().then(|| RouteMetric {
            name: network.metric,
            total: rounded(rules.real(rules.total(metrics))),
            links: metrics.iter().map(|metric| rounded(rules.real((*metric).into()))).collect(),
            accuracy: rounded(rules.real_accuracy(metrics)),
        }),
    }
}

/// Reads the DEST of `srpctl route`.
pub fn target(node: &Node, text: &str) -> Result<Target, Failure> {
    let network = node.keyring().network();
    match text.trim().parse::<IpAddr>() {
        Ok(address) => network.owner(address).map(Target::Id).ok_or_else(|| {
            let (prefix, prefix6) = (network.prefix, network.prefix6);
            format!("{address} cannot be a member's address: the mesh uses {prefix} and {prefix6}")
        }),
        Err(_) => text.parse().map(Target::Name).map_err(|_| {
            format!("{text:?} is neither a member's name nor an address: see `srpctl members`")
        }),
    }
    .map_err(|cause| Failure::new(Kind::Failed, cause))
}

fn is_revoked(node: &Node, target: &Target) -> bool {
    let mut certificates = node.keyring().roster().iter().map(|entry| &entry.certificate);
    certificates
        .any(|it| it.revoked && [Target::Id(it.id), Target::Name(it.name.clone())].contains(target))
}

pub fn lookup(
    node: &Node,
    target: &Target,
    outcome: Result<MemberId, LookupError>,
) -> Result<RouteEntry, Failure> {
    let found = outcome.and_then(|id| match node.route(id) {
        Some(route) => Ok(describe(node, id, &route.path, &route.metrics)),
        None if id == node.keyring().me() => Ok(describe(node, id, &[id], &[])),
        None => Err(LookupError::NoRoute),
    });
    let alone = node.links().next().is_none();
    let cause = |error| match error {
        LookupError::Busy => "too many lookups are under way: try again".to_owned(),
        LookupError::UnknownMember if is_revoked(node, target) => {
            format!("{target} has been revoked: see `srpctl members`")
        }
        LookupError::UnknownMember if alone => {
            format!(
                "{target} is not a known member, and this node has no neighbour to learn from: \
                 see `srpctl status`"
            )
        }
        LookupError::UnknownMember => format!(
            "{target} is not a known member: see `srpctl members`; \
             a new member is known once it has come in range"
        ),
        LookupError::NoRoute if alone => {
            format!("no route to {target}: this node has no neighbour: see `srpctl status`")
        }
        LookupError::NoRoute => {
            format!(
                "no route to {target}: it did not answer: \
                 check that it runs srpd in range of another member"
            )
        }
    };
    found.map_err(|error| Failure::new(Kind::Failed, cause(error)))
}
