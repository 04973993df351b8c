//! Routing for grants. A grant is the right, stated in a member's certificate, to route a subnet or
//! to be a gateway. Traffic for grants crosses the mesh in a tunnel, which exists only while some
//! grant is of use to this node.
//!
//! - `layout`: computes the routes and rules that the grants call for.
//! - `tunnel`: the tunnel device and its nftables table.
//! - `keeper`: keeps a gateway's NAT going while the daemon restarts.
//! - `uplink_check`: a gateway's own check of its uplink.
//! - `steering`: on a member, keeps each connection on the gateway that it began with.
//! - `silence`: on a member, finds out that a gateway's uplink leads nowhere.
//! - `probe`: asks an outside host for an answer, for both kinds of check.
//! - `dns`: name resolution through a gateway.

mod dns;
mod keeper;
pub(crate) mod layout;
pub(crate) mod probe;
mod silence;
mod steering;
pub(crate) mod tunnel;
mod uplink_check;

use std::net::IpAddr;
use std::time::Duration;

use srp_proto::identity::MemberId;
use srp_proto::internal::earliest;
use srp_proto::{Node, Time};
use tracing::debug;

use self::dns::{Dns, Role};
use self::keeper::Keeper;
use self::layout::{Layout, LayoutInputs, exits, has_uplinks, lans, own_grants};
use self::steering::{FAMILIES, Steering};
use self::tunnel::Tunnel;
use self::uplink_check::UplinkCheck;
use super::config::Config;
use super::kernel::numbers::{Priority, TUN_NAME, TUNNEL_NAME, TUNNEL_PORT, rule};
use super::kernel::{Host, failed, forwarding};
use crate::failure::Failure;
use crate::linux::main_table::HostRoute;
use crate::linux::nftables::{Senders, TunnelPolicy};
use crate::linux::routes::{Family, Verdict};

/// The wait after a failure to set the tunnel up. It doubles with each further failure, because the
/// usual cause is a missing kernel module.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(64);

/// The last failure to set the tunnel up.
struct Setback {
    message: String,
    wait: Duration,
    retry: Time,
}

/// The tunnel, and the routes and rules currently installed for grants.
#[derive(Default)]
pub(crate) struct Overlay {
    layout: Layout,
    tunnel: Option<Tunnel>,
    setback: Option<Setback>,
    keeper: Keeper,
    uplink_check: UplinkCheck,
    steering: Steering,
    dns: Dns,
    /// The host's own routes, as given to the last `refresh` that needed the tunnel.
    pub host_routes: Vec<HostRoute>,
}

impl Overlay {
    pub(super) fn is_active(&self) -> bool {
        self.tunnel.is_some()
    }

    /// Why there is no tunnel, although some grant needs one.
    pub(super) fn failure(&self) -> Option<String> {
        self.setback.as_ref().map(|setback| setback.message.clone())
    }

    /// When `refresh` will next try to set up a tunnel that has failed.
    pub(super) fn retry_due(&self) -> Option<Time> {
        self.setback.as_ref().map(|setback| setback.retry)
    }

    /// Lets the next `refresh` try again at once.
    pub(super) fn forget_failure(&mut self) {
        self.setback = None;
    }

    /// What the operator should know about uplinks, and about the parts that a gateway can do
    /// without.
    pub(super) fn warnings(&self, node: &Node) -> Vec<String> {
        let failures = [self.keeper.failure(), self.dns.failure()].into_iter().flatten();
        self.uplink_check.warnings().chain(self.steering.warnings(node)).chain(failures).collect()
    }

    /// The outside hosts whose silence casts doubt on this gateway's uplink.
    pub(super) fn unanswered(&self, gateway: MemberId) -> Vec<IpAddr> {
        self.steering.unanswered(gateway)
    }

    /// Who may send through the tunnel from an address that is no member's own.
    pub(super) fn senders(&self, node: &Node) -> Senders {
        let subnets = node.keyring().roster().subnets().into_iter();
        let chosen = FAMILIES.into_iter().zip(node.gateways());
        Senders {
            subnets: subnets.map(|(subnet, holder)| (subnet, holder.address())).collect(),
            chosen_gateways: chosen.filter_map(|(it, id)| Some((it, id?.address()))).collect(),
            gateways: self.steering.slots().iter().map(|(id, it)| (id.address(), *it)).collect(),
        }
    }

    /// When `poll` must next be called.
    pub(super) fn due(&self) -> Option<Time> {
        earliest([self.uplink_check.due(), self.steering.due(), self.dns.due()])
    }

    /// Does the periodic checks that are due. Returns whether `refresh` is needed.
    pub(super) fn poll(&mut self, now: Time, host: &mut Host, node: &mut Node) -> bool {
        let is_due = |due: Option<Time>| due.is_some_and(|due| due <= now);
        if is_due(self.steering.due()) {
            self.steering.poll(now, node);
        }
        if is_due(self.dns.due()) {
            self.dns.poll(now, host, node);
        }
        is_due(self.uplink_check.due()) && self.uplink_check.poll(now)
    }

    /// Brings the tunnel, routes and rules up to date with the roster and the host's routes, and
    /// tells the node which uplinks this host offers and needs. A tunnel that cannot be set up is
    /// not an error here: `failure` reports it.
    pub(super) fn refresh(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
        config: &Config,
        host_routes: &[HostRoute],
    ) -> Result<(), Failure> {
        let own = own_grants(node.keyring());
        let others = || node.keyring().roster().members().map(|member| &member.grants);
        let has_use = |grants: &srp_proto::identity::Grants| {
            !grants.subnets.is_empty() || (grants.gateway && config.use_gateway)
        };
        if !own.gateway && !others().any(has_use) {
            self.forget_failure();
            self.keeper.set(false);
            return self.close(now, host, node);
        }
        self.host_routes = host_routes.to_vec();
        if self.retry_due().is_some_and(|retry| now < retry) {
            return Ok(());
        }
        let mesh_interfaces = config.interface_names();
        let uplinks = has_uplinks(&self.host_routes, &mesh_interfaces).map(|up| up && own.gateway);
        let offered = self.uplink_check.refresh(now, &config.uplink_checks, uplinks);
        // A gateway never prefers another gateway to its own uplink, since it would then both
        // receive the mesh's outbound traffic and send outbound traffic into the mesh.
        let prefers_mesh = config.prefer_gateway && !own.gateway;
        let own_uplinks = has_uplinks(&self.host_routes, &[]);
        let needed = own_uplinks.map(|up| config.use_gateway && (prefers_mesh || !up));
        let (nat, lans) = (own.gateway && config.nat, lans(&self.host_routes, &own.subnets));
        // Other members' packets arrive on `srp0`, unless the kernel cannot switch them there.
        let inlets = [&[TUN_NAME.to_owned()], &mesh_interfaces[..]].concat();

        let tunnel = match &mut self.tunnel {
            Some(tunnel) => tunnel,
            none => none.insert(Tunnel::open()?),
        };
        let policy = TunnelPolicy {
            device: TUNNEL_NAME,
            port: TUNNEL_PORT,
            mtu: tunnel::mtu(host),
            mesh_interfaces: inlets.clone(),
            prefix: node.keyring().network().prefix.into(),
            nat,
            lans: lans.clone(),
            exits: exits(&self.host_routes, &mesh_interfaces, &own)
                .map(|route| (Family::of(route.to.addr()), route.interface.clone()))
                .collect(),
        };
        let device = match tunnel.prepare(host, policy) {
            Ok(device) => device,
            Err(Failure { message, .. }) => {
                let doubled = self.setback.as_ref().map(|last| (last.wait * 2).min(LONGEST_RETRY));
                let wait = doubled.unwrap_or(FIRST_RETRY);
                debug!(?wait, "the tunnel will be tried again");
                self.setback = Some(Setback { message, wait, retry: now + wait });
                return self.close(now, host, node);
            }
        };
        self.forget_failure();
        self.keeper.set(nat);
        node.handle_uplinks(now, offered, needed);
        // Existing connections must be pinned to their gateway before the default route moves.
        self.steering.refresh(now, node, needed);
        let (keyring, gateways, host_routes) = (node.keyring(), node.gateways(), &self.host_routes);
        let inputs = LayoutInputs {
            keyring,
            host_routes,
            mesh_interfaces: &mesh_interfaces,
            gateways,
            slots: self.steering.slots(),
            needed,
            device,
        };
        let mut layout = inputs.lay_out(&host.kernel.tables.families);
        layout.forwarders.retain(|(name, _)| !mesh_interfaces.contains(name));
        // If forwarding on an interface is on only because of us, drop whatever the interface would
        // forward anywhere but into the tunnel.
        for (name, family) in &layout.forwarders {
            if !forwarding::was_forwarding(&host.journal, *family, name)? {
                layout.rules.insert(rule(
                    *family,
                    Priority::NoOtherForwarding,
                    name,
                    Verdict::Blackhole,
                ));
            }
        }
        let applied = self.apply(host, layout);
        let has_own_way_out = !prefers_mesh && own_uplinks.contains(&true);
        let role = match config.dns {
            true if uplinks.contains(&true) => Some(Role::Gateway { mesh_interfaces: inlets }),
            true if gateways != [None; 2] && !has_own_way_out => Some(Role::Member),
            _ => None,
        };
        self.dns.refresh(now, host, node, role, lans);
        applied
    }

    fn close(&mut self, now: Time, host: &mut Host, node: &mut Node) -> Result<(), Failure> {
        node.handle_uplinks(now, [false; 2], [false; 2]);
        self.uplink_check = UplinkCheck::default();
        self.steering = Steering::default();
        self.dns = Dns::default();
        let cleared = self.apply(host, Layout::default());
        self.tunnel = None;
        cleared
    }

    /// Replaces the installed layout with `new`. Forwarding on an interface is turned off before
    /// its blackhole rule is removed, and turned on only after all the rules are in place. A route
    /// or rule that fails does not stop the others, and the error is returned so that the caller
    /// retries.
    fn apply(&mut self, host: &mut Host, new: Layout) -> Result<(), Failure> {
        let (old, tables) = (std::mem::take(&mut self.layout), &mut host.kernel.tables);
        for (name, family) in old.forwarders.difference(&new.forwarders) {
            // An error is ignored because the interface may no longer exist.
            let _ = forwarding::forward_from(&mut host.journal, *family, name, false);
        }
        let mut outcomes = Vec::new();
        for route in new
            .routes
            .values()
            .filter(|route| old.routes.get(&(route.table, route.to)) != Some(route))
        {
            outcomes.push(tables.set_route(*route));
        }
        outcomes.extend(new.rules.iter().map(|rule| tables.add_rule(rule.clone())));
        outcomes.extend(old.rules.difference(&new.rules).map(|rule| tables.remove_rule(rule)));
        for (table, to) in old.routes.keys().filter(|key| !new.routes.contains_key(key)) {
            outcomes.push(tables.remove_route(*table, *to));
        }
        self.layout = new;
        outcomes
            .into_iter()
            .collect::<Result<(), _>>()
            .map_err(failed("route the granted networks"))?;
        let mut forwarders = self.layout.forwarders.iter();
        forwarders.try_for_each(|(name, family)| {
            forwarding::forward_from(&mut host.journal, *family, name, true)
        })
    }
}
