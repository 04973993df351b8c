//! Keeps the tunnel for subnets and gateways as `layout` says it should be. A mesh with no grants
//! has none of it.

use super::config::Config;
use super::forwarding;
use super::host::{Host, failed};
use super::kernel::{FENCE_PRIORITY, TUNNEL_NAME, rule};
use super::layout::{Layout, Situation, exits, has_uplinks, lans, own_grants};
use crate::failure::Failure;
use crate::linux::Netlink;
use crate::linux::main_table::HostRoute;
use crate::linux::nftables::{TunnelPolicy, TunnelTable};
use crate::linux::routes::Verdict;
use crate::node::Node;
use crate::time::Time;

pub const TUNNEL_PORT: u16 = 7707;

#[derive(Default)]
pub struct Overlay {
    layout: Layout,
    tunnel: Option<Tunnel>,
    /// As of the last refresh.
    pub host_routes: Vec<HostRoute>,
}

/// Deletes the device when dropped, and only then the table that guards it.
struct Tunnel(TunnelTable);

impl Drop for Tunnel {
    fn drop(&mut self) {
        let _ = Netlink::route().and_then(|mut netlink| netlink.delete_link(TUNNEL_NAME));
    }
}

impl Overlay {
    pub fn is_active(&self) -> bool {
        self.tunnel.is_some()
    }

    pub fn refresh(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
        config: &Config,
    ) -> Result<(), Failure> {
        let own = own_grants(node.keyring());
        let others = || node.keyring().roster().members().map(|member| &member.grants);
        let has_use = |grants: &crate::identity::Grants| {
            !grants.subnets.is_empty() || (grants.gateway && config.use_gateway)
        };
        if !own.gateway && !others().any(has_use) {
            node.handle_uplinks(now, [false; 2], [false; 2]);
            let cleared = self.apply(host, Layout::default());
            self.tunnel = None;
            return cleared;
        }
        self.host_routes = host.netlink.host_routes().map_err(failed("read the host's routes"))?;
        let mesh_interfaces = config.interface_names();
        let offered = has_uplinks(&self.host_routes, &mesh_interfaces).map(|up| up && own.gateway);
        // A gateway that sent its own packets to another would be fed from both sides.
        let prefers_mesh = config.prefer_gateway && !own.gateway;
        let needed = has_uplinks(&self.host_routes, &[])
            .map(|up| config.use_gateway && (prefers_mesh || !up));

        let tunnel = match &mut self.tunnel {
            Some(tunnel) => tunnel,
            none => none.insert(Tunnel(TunnelTable::open().map_err(failed("open nftables"))?)),
        };
        let policy = TunnelPolicy {
            device: TUNNEL_NAME,
            port: TUNNEL_PORT,
            mesh_interfaces: mesh_interfaces.clone(),
            prefix: node.keyring().network().prefix.into(),
            nat: own.gateway && config.nat,
            lans: lans(&self.host_routes, &own.subnets),
            exits: exits(&self.host_routes, &mesh_interfaces, &own)
                .map(|route| route.interface.clone())
                .collect(),
        };
        let guarded = tunnel.0.apply(policy).map_err(failed("set up the tunnel's filter and NAT"));
        let device = guarded.and_then(|()| host.prepare_tunnel(TUNNEL_PORT));
        let usable = |flags: [bool; 2]| flags.map(|flag| flag && device.is_ok());
        node.handle_uplinks(now, usable(offered), usable(needed));
        let (keyring, gateways, host_routes) = (node.keyring(), node.gateways(), &self.host_routes);
        let situation = Situation {
            keyring,
            host_routes,
            mesh_interfaces: &mesh_interfaces,
            gateways,
            device: device?,
        };
        let mut layout = situation.lay_out(&host.kernel.tables.families);
        layout.forwarders.retain(|(name, _)| !mesh_interfaces.contains(name));
        // An interface that we make forward does so only into the tunnel.
        for (name, family) in &layout.forwarders {
            if !forwarding::was_forwarding(&host.journal, *family, name)? {
                layout.rules.insert(rule(*family, FENCE_PRIORITY, name, Verdict::Blackhole));
            }
        }
        self.apply(host, layout)
    }

    /// Forwarding is off before a fence goes, and goes on only behind one. A step that fails does
    /// not keep the others from running, and is tried again at the next refresh.
    fn apply(&mut self, host: &mut Host, new: Layout) -> Result<(), Failure> {
        let (old, tables) = (std::mem::take(&mut self.layout), &mut host.kernel.tables);
        for (name, family) in old.forwarders.difference(&new.forwarders) {
            // It may have gone.
            let _ = forwarding::forward_from(&mut host.journal, *family, name, false);
        }
        let mut outcomes = Vec::new();
        for route in new.routes.values().filter(|it| old.routes.get(&(it.table, it.to)) != Some(it))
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
