//! Keeps the tunnel for subnets and gateways as `layout` says it should be. A mesh with no grants
//! has none of it.

use nix::errno::Errno;

use super::config::Config;
use super::forwarding;
use super::host::{Host, failed};
use super::kernel::{FENCE_PRIORITY, TUNNEL_NAME, rule};
use super::layout::{Layout, Situation, has_uplinks, own_grants};
use crate::failure::Failure;
use crate::linux::Netlink;
use crate::linux::main_table::HostRoute;
use crate::linux::nftables::{TunnelPolicy, TunnelTable};
use crate::linux::routes::Verdict;
use crate::node::Node;
use crate::time::Time;
use crate::wire::MAX_FRAME;

pub const TUNNEL_PORT: u16 = 7707;
/// The headers take 36 bytes, but kernels before 6.5 reckon with 50.
const OVERHEAD: u32 = 50;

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

/// Makes the device if need be, and gives its index.
fn prepare_device(host: &mut Host) -> Result<u32, Failure> {
    let look = |host: &mut Host| host.netlink.link(TUNNEL_NAME).map_err(failed("find the tunnel"));
    if look(host)?.is_none() {
        host.netlink.add_tunnel(TUNNEL_NAME, TUNNEL_PORT).map_err(|error| {
            Failure::system(format!("create the tunnel {TUNNEL_NAME}"), error)
                .advise("subnets and gateways need the kernel's vxlan module")
        })?;
    }
    let link = look(host)?.ok_or(Errno::ENODEV).map_err(failed("find the tunnel"))?;
    // IPv6 needs 1280. On a smaller link the outer packet is fragmented.
    let mtu = (host.mtu() - OVERHEAD).max(MAX_FRAME as u32);
    if link.mtu != mtu {
        host.netlink.set_mtu(link.index, mtu).map_err(failed("set the tunnel's MTU"))?;
    }
    forwarding::prepare_tunnel(TUNNEL_NAME)?;
    if !link.up {
        host.netlink.set_up(link.index, true).map_err(failed("bring the tunnel up"))?;
    }
    Ok(link.index)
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
            subnets: own.subnets,
        };
        let guarded = tunnel.0.apply(policy).map_err(failed("set up the tunnel's filter and NAT"));
        let device = guarded.and_then(|()| prepare_device(host));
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
