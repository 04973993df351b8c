//! The routes and rules for granted subnets and gateways, worked out from the roster and the
//! host's own routes. Such packets cross the mesh in a tunnel between two members' addresses, so
//! relays see an ordinary pair and every invariant carries over.
//!
//! ```text
//!   764: iif srp1 to PREFIX             unreachable    nothing goes back into the mesh
//!   765: iif LAN from SUBNET to PREFIX  lookup 7702    each member, by tunnel; also iif lo
//!   766: iif EXIT to PREFIX             lookup 7702
//!   767: iif LAN from SUBNET            lookup 7701    other members' subnets
//!   768: iif lo, or EXIT                lookup 7701
//!   769: iif LAN from SUBNET            lookup 7703    the gateway
//!   769: iif srp1                       lookup main    nftables lets it out by a LAN or EXIT only
//!   772: iif srp1                       unreachable
//! 32765: iif lo                         lookup 7703    after a VPN's rules, before the main table
//! ```
//!
//! A LAN leads to one of this member's subnets, and an EXIT is a gateway's uplink. One interface
//! can be both. When the kernel adds or deletes a rule, it takes a missing `from` or `to` to match
//! any, so rules that differ only in having one must not share a priority.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::kernel::{REFUSAL_PRIORITY, TUNNEL_NAME, rule};
use crate::gateway::Choice;
use crate::identity::{Grants, Keyring, MemberId, overlap};
use crate::linux::main_table::HostRoute;
use crate::linux::routes::{Family, KernelRoute, RouteKind, Rule, Verdict};
use crate::wire::Uplinks;

pub const FIRST_PRIORITY: u32 = 764;
const SUBNET_TABLE: u32 = 7701;
const MEMBER_TABLE: u32 = 7702;
const GATEWAY_TABLE: u32 = 7703;
const MAIN: Verdict = Verdict::Lookup(libc::RT_TABLE_MAIN as u32);

pub struct Situation<'a> {
    pub keyring: &'a Keyring,
    pub host_routes: &'a [HostRoute],
    pub mesh_interfaces: &'a [String],
    pub gateways: Choice,
    /// The tunnel's device.
    pub device: u32,
}

#[derive(Default)]
pub struct Layout {
    pub routes: BTreeMap<(u32, IpNet), KernelRoute>,
    pub rules: BTreeSet<Rule>,
    /// The host's interfaces that must forward into the tunnel.
    pub forwarders: BTreeSet<(String, Family)>,
}

pub fn own_grants(keyring: &Keyring) -> Grants {
    keyring.roster().member(keyring.me()).map(|own| own.grants.clone()).unwrap_or_default()
}

/// Whether the host has a default route in each family, through none of the `mesh` interfaces.
pub fn has_uplinks(routes: &[HostRoute], mesh: &[String]) -> Uplinks {
    let uplinks = || routes.iter().filter(|it| it.is_default() && leads_out(it, mesh));
    [true, false].map(|v4| uplinks().any(|route| route.to.addr().is_ipv4() == v4))
}

fn leads_out(route: &HostRoute, mesh: &[String]) -> bool {
    route.has_carrier && !mesh.contains(&route.interface)
}

/// The routes by which a gateway lets members out. Some VPNs route the world as two halves.
pub fn exits<'a>(
    routes: &'a [HostRoute],
    mesh: &'a [String],
    own: &'a Grants,
) -> impl Iterator<Item = &'a HostRoute> {
    routes.iter().filter(|it| own.gateway && it.to.prefix_len() <= 1 && leads_out(it, mesh))
}

/// Each of `subnets`, with each interface that leads to a part of it.
pub fn lans(routes: &[HostRoute], subnets: &[IpNet]) -> BTreeSet<(IpNet, String)> {
    let ways = routes.iter().filter(|it| it.to.prefix_len() > 1 && it.interface != "lo");
    let pairs = ways.flat_map(|way| subnets.iter().map(move |subnet| (*subnet, way)));
    let matching = pairs.filter(|(subnet, way)| overlap(way.to, *subnet));
    matching.map(|(subnet, way)| (subnet, way.interface.clone())).collect()
}

impl Situation<'_> {
    pub fn lay_out(&self, families: &[Family]) -> Layout {
        let mut layout = Layout::default();
        for family in families {
            self.route(*family, &mut layout);
            self.admit(*family, &mut layout);
        }
        layout
    }

    /// The host's routes, but for its defaults.
    fn local(&self, family: Family) -> impl Iterator<Item = &HostRoute> {
        self.host_routes
            .iter()
            .filter(move |it| !it.is_default() && Family::of(it.to.addr()) == family)
    }

    fn own_subnets(&self, family: Family) -> Vec<IpNet> {
        let subnets = own_grants(self.keyring).subnets.into_iter();
        subnets.filter(|subnet| Family::of(subnet.addr()) == family).collect()
    }

    fn route(&self, family: Family, layout: &mut Layout) {
        let (network, me) = (self.keyring.network(), self.keyring.me());
        let (prefix, own_subnets) = (network.prefixes()[family as usize], self.own_subnets(family));
        let mut add = |table, to, kind| {
            let tunnelled = matches!(kind, RouteKind::Tunnel(_));
            let (device, gateway) = (if tunnelled { self.device } else { 0 }, None);
            let preferred_source = tunnelled.then(|| network.addresses(me)[family as usize]);
            let route = KernelRoute { table, to, kind, device, gateway, preferred_source };
            layout.routes.insert((table, to), route);
        };
        let tunnel = |member: MemberId| RouteKind::Tunnel(member.address());
        let kept_local = || self.local(family).map(|route| route.to).chain(own_subnets.clone());

        let mut granted = self.keyring.roster().subnets();
        granted.retain(|subnet, owner| {
            let attached = self.local(family).any(|it| it.attached && it.to.contains(subnet));
            *owner != me && !attached && Family::of(subnet.addr()) == family
        });
        granted.iter().for_each(|(subnet, owner)| add(SUBNET_TABLE, *subnet, tunnel(*owner)));
        for inner in kept_local().filter(|it| granted.keys().any(|subnet| subnet.contains(it))) {
            add(SUBNET_TABLE, inner, RouteKind::Throw);
        }
        if let Some(gateway) = self.gateways[family as usize] {
            add(GATEWAY_TABLE, family.everywhere(), tunnel(gateway));
            let exceptions = kept_local().chain([prefix, family.multicast()]);
            exceptions.for_each(|to| add(GATEWAY_TABLE, to, RouteKind::Throw));
        }
        if own_grants(self.keyring).gateway || !own_subnets.is_empty() {
            add(MEMBER_TABLE, prefix, RouteKind::Unreachable);
            for member in self.keyring.roster().members().filter(|member| member.id != me) {
                add(
                    MEMBER_TABLE,
                    network.addresses(member.id)[family as usize].into(),
                    tunnel(member.id),
                );
            }
        }
    }

    fn admit(&self, family: Family, layout: &mut Layout) {
        let prefix = Some(self.keyring.network().prefixes()[family as usize]);
        let lookup = |priority, incoming: &str, table| {
            rule(family, priority, incoming, Verdict::Lookup(table))
        };
        let Layout { rules, forwarders, .. } = layout;
        rules.extend([
            Rule { to: prefix, ..rule(family, FIRST_PRIORITY, TUNNEL_NAME, Verdict::Unreachable) },
            lookup(768, "lo", SUBNET_TABLE),
            rule(family, REFUSAL_PRIORITY, TUNNEL_NAME, Verdict::Unreachable),
            lookup(32765, "lo", GATEWAY_TABLE),
        ]);
        let (own, subnets) = (own_grants(self.keyring), self.own_subnets(family));
        for from in subnets.iter().copied().map(Some) {
            rules.insert(Rule { from, to: prefix, ..lookup(765, "lo", MEMBER_TABLE) });
        }
        for (subnet, lan) in lans(self.host_routes, &subnets) {
            let from = Some(subnet);
            rules.extend([
                Rule { from, to: prefix, ..lookup(765, &lan, MEMBER_TABLE) },
                Rule { from, ..lookup(767, &lan, SUBNET_TABLE) },
                Rule { from, ..lookup(769, &lan, GATEWAY_TABLE) },
                rule(family, 769, TUNNEL_NAME, MAIN),
            ]);
            forwarders.insert((lan, family));
        }
        let exits = exits(self.host_routes, self.mesh_interfaces, &own);
        for exit in exits.filter(|it| Family::of(it.to.addr()) == family) {
            rules.extend([
                Rule { to: prefix, ..lookup(766, &exit.interface, MEMBER_TABLE) },
                lookup(768, &exit.interface, SUBNET_TABLE),
                rule(family, 769, TUNNEL_NAME, MAIN),
            ]);
            forwarders.insert((exit.interface.clone(), family));
        }
    }
}
