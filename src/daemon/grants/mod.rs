//! Keeps the tunnel for subnets and gateways as `layout` says it should be. A mesh with no grants
//! has none of it.

pub(crate) mod layout;
pub(crate) mod tunnel;

use srp_proto::{Node, Time};

use self::layout::{Layout, Situation, exits, has_uplinks, lans, own_grants};
use self::tunnel::Tunnel;
use super::config::Config;
use super::kernel::numbers::{Priority, TUNNEL_NAME, TUNNEL_PORT, rule};
use super::kernel::{Host, failed, forwarding};
use crate::failure::Failure;
use crate::linux::main_table::HostRoute;
use crate::linux::nftables::TunnelPolicy;
use crate::linux::routes::{Family, Verdict};

#[derive(Default)]
pub(crate) struct Overlay {
    layout: Layout,
    tunnel: Option<Tunnel>,
    /// As of the last refresh.
    pub host_routes: Vec<HostRoute>,
}

impl Overlay {
    pub(super) fn is_active(&self) -> bool {
        self.tunnel.is_some()
    }

    pub(super) fn refresh(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
        config: &Config,
    ) -> Result<(), Failure> {
        let own = own_grants(node.keyring());
        let others = || node.keyring().roster().members().map(|member| &member.grants);
        let has_use = |grants: &srp_proto::identity::Grants| {
            !grants.subnets.is_empty() || (grants.gateway && config.use_gateway)
        };
        if !own.gateway && !others().any(has_use) {
            return self.close(now, host, node);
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
            none => none.insert(Tunnel::open()?),
        };
        let policy = TunnelPolicy {
            device: TUNNEL_NAME,
            port: TUNNEL_PORT,
            mesh_interfaces: mesh_interfaces.clone(),
            prefix: node.keyring().network().prefix.into(),
            nat: own.gateway && config.nat,
            lans: lans(&self.host_routes, &own.subnets),
            exits: exits(&self.host_routes, &mesh_interfaces, &own)
                .map(|route| (Family::of(route.to.addr()), route.interface.clone()))
                .collect(),
        };
        let device = match tunnel.prepare(host, policy) {
            Ok(device) => device,
            Err(failure) => return self.close(now, host, node).and(Err(failure)),
        };
        node.handle_uplinks(now, offered, needed);
        let (keyring, gateways, host_routes) = (node.keyring(), node.gateways(), &self.host_routes);
        let situation =
            Situation { keyring, host_routes, mesh_interfaces: &mesh_interfaces, gateways, device };
        let mut layout = situation.lay_out(&host.kernel.tables.families);
        layout.forwarders.retain(|(name, _)| !mesh_interfaces.contains(name));
        // An interface that we make forward does so only into the tunnel.
        for (name, family) in &layout.forwarders {
            if !forwarding::was_forwarding(&host.journal, *family, name)? {
                layout.rules.insert(rule(*family, Priority::Fence, name, Verdict::Blackhole));
            }
        }
        self.apply(host, layout)
    }

    fn close(&mut self, now: Time, host: &mut Host, node: &mut Node) -> Result<(), Failure> {
        node.handle_uplinks(now, [false; 2], [false; 2]);
        let cleared = self.apply(host, Layout::default());
        self.tunnel = None;
        cleared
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
