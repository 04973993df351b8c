//! The routes and rules for granted subnets and gateways, worked out from the roster and the
//! host's own routes. Such packets cross the mesh in a tunnel between two members' addresses, so
//! relays see an ordinary pair and every invariant carries over.
//!
//! ```text
//!   766: iif srp1 to PREFIX             unreachable    nothing goes back into the mesh
//!   767: iif INSIDE to PREFIX           lookup 7702    each member, by tunnel
//!   768: iif lo, or INSIDE              lookup 7701    other members' subnets
//!   769: iif LAN from SUBNET            lookup 7703    the gateway
//!   769: iif srp1 to SUBNET             lookup main    on a gateway, to anywhere
//!   772: iif srp1                       unreachable
//! 32765: iif lo                         lookup 7703    after a VPN's rules, before the main table
//! ```
//!
//! INSIDE is a LAN or `lo` with a source in one of this member's subnets, or a gateway's uplink.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::kernel::{REFUSAL_PRIORITY, TUNNEL_NAME, rule};
use crate::gateway::Choice;
use crate::identity::{Grants, Keyring, MemberId, overlap};
use crate::linux::main_table::HostRoute;
use crate::linux::routes::{Family, KernelRoute, RouteKind, Rule, Verdict};
use crate::wire::Uplinks;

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

fn uplinks<'a>(routes: &'a [HostRoute], mesh: &'a [String]) -> impl Iterator<Item = &'a HostRoute> {
    routes.iter().filter(|it| it.is_default() && it.has_carrier && !mesh.contains(&it.interface))
}

/// Whether the host has a default route in each family, through none of the `mesh` interfaces.
pub fn has_uplinks(routes: &[HostRoute], mesh: &[String]) -> Uplinks {
    [true, false].map(|v4| uplinks(routes, mesh).any(|route| route.to.addr().is_ipv4() == v4))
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
            Rule { to: prefix, ..rule(family, 766, TUNNEL_NAME, Verdict::Unreachable) },
            lookup(768, "lo", SUBNET_TABLE),
            rule(family, REFUSAL_PRIORITY, TUNNEL_NAME, Verdict::Unreachable),
            lookup(32765, "lo", GATEWAY_TABLE),
        ]);
        let mut inside = Vec::new();
        for subnet in self.own_subnets(family) {
            let from = Some(subnet);
            rules.insert(Rule { from, to: prefix, ..lookup(767, "lo", MEMBER_TABLE) });
            for lan in self.local(family).filter(|route| overlap(route.to, subnet)) {
                rules.insert(Rule { to: from, ..rule(family, 769, TUNNEL_NAME, MAIN) });
                rules.insert(Rule { from, ..lookup(769, &lan.interface, GATEWAY_TABLE) });
                inside.push((&lan.interface, from));
            }
        }
        let uplinks = uplinks(self.host_routes, self.mesh_interfaces);
        for uplink in uplinks
            .filter(|it| own_grants(self.keyring).gateway && Family::of(it.to.addr()) == family)
        {
            rules.insert(rule(family, 769, TUNNEL_NAME, MAIN));
            inside.push((&uplink.interface, None));
        }
        for (interface, from) in inside {
            rules.insert(Rule { from, to: prefix, ..lookup(767, interface, MEMBER_TABLE) });
            rules.insert(Rule { from, ..lookup(768, interface, SUBNET_TABLE) });
            forwarders.insert((interface.clone(), family));
        }
    }
}
