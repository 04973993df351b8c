//! Computes the routes and rules for granted subnets and gateways, from the roster and the host's
//! own routes. Packets for these destinations cross the mesh in a tunnel between two members'
//! addresses, so relays see an ordinary source and destination, and the protocol's guarantees apply
//! unchanged.
//!
//! A *LAN* is an interface that leads to one of this member's granted subnets. An *exit* is an
//! uplink interface of a member that is a gateway. One interface can be both.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;
use srp_proto::identity::{Grants, Keyring, MemberId, overlap};
use srp_proto::{Choice, Uplinks};

use crate::daemon::kernel::numbers::{
    FIRST_SLOT_TABLE, GATEWAY_TABLE, MEMBER_TABLE, Priority, SUBNET_TABLE, TUNNEL_NAME, rule,
};
use crate::linux::main_table::HostRoute;
use crate::linux::nftables::marks::Slot;
use crate::linux::routes::{Family, KernelRoute, RouteKind, Rule, Verdict};

const MAIN: Verdict = Verdict::Lookup(libc::RT_TABLE_MAIN as u32);

/// Everything that a `Layout` is computed from.
pub(super) struct LayoutInputs<'a> {
    pub keyring: &'a Keyring,
    pub host_routes: &'a [HostRoute],
    pub mesh_interfaces: &'a [String],
    pub gateways: Choice,
    /// The gateways that marked packets can be sent through.
    pub slots: &'a BTreeMap<MemberId, Slot>,
    /// The address families in which the host needs a gateway.
    pub needed: Uplinks,
    /// The interface index of the tunnel device.
    pub device: u32,
}

/// The kernel state that the grants call for.
#[derive(Default)]
pub(super) struct Layout {
    /// By table and destination.
    pub routes: BTreeMap<(u32, IpNet), KernelRoute>,
    pub rules: BTreeSet<Rule>,
    /// The host's interfaces that must forward into the tunnel.
    pub forwarders: BTreeSet<(String, Family)>,
}

pub(super) fn own_grants(keyring: &Keyring) -> Grants {
    keyring.roster().member(keyring.me()).map(|own| own.grants.clone()).unwrap_or_default()
}

/// For IPv4 and for IPv6, whether the host has a usable default route through an interface that is
/// not in `mesh`.
pub(super) fn has_uplinks(routes: &[HostRoute], mesh: &[String]) -> Uplinks {
    let uplinks = || routes.iter().filter(|route| route.is_default() && leads_out(route, mesh));
    [true, false].map(|v4| uplinks().any(|route| route.to.addr().is_ipv4() == v4))
}

fn leads_out(route: &HostRoute, mesh: &[String]) -> bool {
    route.has_carrier && !mesh.contains(&route.interface)
}

/// The routes through which this member forwards the mesh's traffic to the outside, if it is a
/// gateway. Routes of length /1 count, because some VPNs use two of them in place of a default
/// route.
pub(crate) fn exits<'a>(
    routes: &'a [HostRoute],
    mesh: &'a [String],
    own: &'a Grants,
) -> impl Iterator<Item = &'a HostRoute> {
    routes
        .iter()
        .filter(|route| own.gateway && route.to.prefix_len() <= 1 && leads_out(route, mesh))
}

/// Pairs each of `subnets` with every interface that leads to some part of that subnet.
pub(crate) fn lans(routes: &[HostRoute], subnets: &[IpNet]) -> BTreeSet<(IpNet, String)> {
    let mut lans = BTreeSet::new();
    for subnet in subnets {
        let covering = routes.iter().filter(|route| route.to.contains(subnet));
        let narrowest = covering.map(|route| route.to.prefix_len()).max().unwrap_or(0).max(2);
        let ways = routes.iter().filter(|route| {
            overlap(route.to, *subnet)
                && route.to.prefix_len() >= narrowest
                && route.interface != "lo"
                && !route.is_link_local()
        });
        lans.extend(ways.map(|way| (*subnet, way.interface.clone())));
    }
    lans
}

/// Whether the host's own route takes precedence over another member's grant of `subnet`, for the
/// addresses that both cover.
pub(crate) fn beats_grant(route: &HostRoute, subnet: IpNet) -> bool {
    !route.is_default() && (route.attached || subnet.contains(&route.to))
}

impl LayoutInputs<'_> {
    pub(super) fn lay_out(&self, families: &[Family]) -> Layout {
        let mut layout = Layout::default();
        for family in families {
            self.add_routes(*family, &mut layout);
            self.add_rules(*family, &mut layout);
        }
        layout
    }

    /// The host's own routes, except default routes.
    fn local(&self, family: Family) -> impl Iterator<Item = &HostRoute> {
        self.host_routes
            .iter()
            .filter(move |route| !route.is_default() && Family::of(route.to.addr()) == family)
    }

    /// Each gateway with its slot and its routing table, if the family needs a gateway.
    fn slot_tables(&self, family: Family) -> impl Iterator<Item = (MemberId, Slot, u32)> {
        let slots = self.slots.iter().filter(move |_| self.needed[family as usize]);
        slots.map(|(gateway, slot)| (*gateway, *slot, FIRST_SLOT_TABLE + u32::from(slot.0)))
    }

    fn own_subnets(&self, family: Family) -> Vec<IpNet> {
        let subnets = own_grants(self.keyring).subnets.into_iter();
        subnets.filter(|subnet| Family::of(subnet.addr()) == family).collect()
    }

    /// Adds the routes of the subnet, gateway and member tables. Throw routes exempt the
    /// destinations that must not go through the tunnel.
    fn add_routes(&self, family: Family, layout: &mut Layout) {
        let (network, me) = (self.keyring.network(), self.keyring.me());
        let (prefix, own_subnets) = (network.prefixes()[family as usize], self.own_subnets(family));
        let mut add = |table, to, kind| {
            let tunnelled = matches!(kind, RouteKind::Tunnel(_));
            let (device, gateway) = (if tunnelled { self.device } else { 0 }, None);
            let preferred_source = tunnelled.then(|| network.addresses(me)[family as usize]);
            let route =
                KernelRoute { table, to, kind, device, gateway, preferred_source, mtu: None };
            layout.routes.insert((table, to), route);
        };
        let tunnel = |member: MemberId| RouteKind::Tunnel(member.address());
        let kept_local = || self.local(family).map(|route| route.to).chain(own_subnets.clone());

        let mut granted = self.keyring.roster().subnets();
        granted.retain(|subnet, owner| {
            let beaten =
                |route: &HostRoute| route.to.contains(subnet) && beats_grant(route, *subnet);
            *owner != me && !self.local(family).any(beaten) && Family::of(subnet.addr()) == family
        });
        granted.iter().for_each(|(subnet, owner)| add(SUBNET_TABLE, *subnet, tunnel(*owner)));
        for inner in
            kept_local().filter(|local| granted.keys().any(|subnet| subnet.contains(local)))
        {
            add(SUBNET_TABLE, inner, RouteKind::Throw);
        }
        let chosen = self.gateways[family as usize].map(|gateway| (gateway, GATEWAY_TABLE));
        let others = self.slot_tables(family).map(|(gateway, _, table)| (gateway, table));
        for (gateway, table) in others.chain(chosen) {
            add(table, family.everywhere(), tunnel(gateway));
            let exceptions = kept_local().chain([prefix, family.multicast()]);
            exceptions.for_each(|to| add(table, to, RouteKind::Throw));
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

    /// Adds the rules that lead packets to those tables, and the interfaces that must forward.
    fn add_rules(&self, family: Family, layout: &mut Layout) {
        let prefix = Some(self.keyring.network().prefixes()[family as usize]);
        let lookup = |priority, incoming: &str, table| {
            rule(family, priority, incoming, Verdict::Lookup(table))
        };
        let pinned = |priority, incoming: &str, from| {
            Vec::from_iter(self.slot_tables(family).map(|(_, slot, table)| Rule {
                from,
                marks: Some(slot.marks()),
                ..lookup(priority, incoming, table)
            }))
        };
        let Layout { rules, forwarders, .. } = layout;
        rules.extend(pinned(Priority::Pinned, "lo", None));
        rules.extend([
            Rule {
                to: prefix,
                ..rule(family, Priority::NoReentry, TUNNEL_NAME, Verdict::Unreachable)
            },
            lookup(Priority::ToSubnets, "lo", SUBNET_TABLE),
            rule(family, Priority::Refusal, TUNNEL_NAME, Verdict::Unreachable),
            lookup(Priority::Gateway, "lo", GATEWAY_TABLE),
        ]);
        let (own, subnets) = (own_grants(self.keyring), self.own_subnets(family));
        for from in subnets.iter().copied().map(Some) {
            rules.insert(Rule {
                from,
                to: prefix,
                ..lookup(Priority::LanToMembers, "lo", MEMBER_TABLE)
            });
        }
        for (subnet, lan) in lans(self.host_routes, &subnets) {
            let from = Some(subnet);
            rules.extend(pinned(Priority::ToSubnets, &lan, from));
            rules.extend([
                Rule { from, to: prefix, ..lookup(Priority::LanToMembers, &lan, MEMBER_TABLE) },
                Rule { from, ..lookup(Priority::LanToSubnets, &lan, SUBNET_TABLE) },
                Rule { from, ..lookup(Priority::Onward, &lan, GATEWAY_TABLE) },
                rule(family, Priority::Onward, TUNNEL_NAME, MAIN),
            ]);
            forwarders.insert((lan, family));
        }
        let exits = exits(self.host_routes, self.mesh_interfaces, &own);
        for exit in exits.filter(|route| Family::of(route.to.addr()) == family) {
            rules.extend([
                Rule {
                    to: prefix,
                    ..lookup(Priority::ExitToMembers, &exit.interface, MEMBER_TABLE)
                },
                lookup(Priority::ToSubnets, &exit.interface, SUBNET_TABLE),
                rule(family, Priority::Onward, TUNNEL_NAME, MAIN),
            ]);
            forwarders.insert((exit.interface.clone(), family));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_local_route_makes_no_interface_a_lan() {
        let route = |to: &str, interface: &str| HostRoute {
            to: to.parse().unwrap(),
            interface: interface.to_owned(),
            attached: true,
            has_carrier: true,
        };
        let routes = [route("169.254.0.0/16", "cable"), route("169.1.0.0/24", "lan")];
        let subnet = "169.0.0.0/8".parse().unwrap();
        assert_eq!(lans(&routes, &[subnet]), BTreeSet::from([(subnet, "lan".to_owned())]));
    }
}
