//! Keeps the fence and the guard in step with the host's interfaces and routes. `linux::nftables` has
//! their rules.

use std::time::Duration;

use ipnet::IpNet;
use srp_proto::Time;
use srp_proto::identity::MemberId;

use super::cipher::explain_esp;
use super::device::link_local;
use super::numbers::{TUN_NAME, TUNNEL_NAME, TUNNEL_PORT, TUNNEL_SOURCE_PORTS};
use super::{Host, explain_nftables, failed};
use crate::failure::Failure;
use crate::linux::Error;
use crate::linux::main_table::HostRoute;
use crate::linux::nftables::{FencePolicy, MeshInterface};
use crate::linux::nl80211::Nl80211;

/// How often to check that the guard's own table is still there.
const GUARD_CHECK_INTERVAL: Duration = Duration::from_secs(2);

impl Host {
    /// The host's own routes, except those on an encrypted network's radios. Anyone in range can
    /// give a radio a route by DHCP, and would otherwise get the traffic for it in the clear. `mesh`
    /// names the configured mesh interfaces, whether or not they exist.
    pub(crate) fn host_routes(&mut self, mesh: &[String]) -> Result<Vec<HostRoute>, Failure> {
        let mut routes = self.netlink.host_routes().map_err(failed("read the host's routes"))?;
        for name in mesh {
            if self.kernel.is_encrypted && self.is_radio(name) {
                routes.retain(|route| route.interface != *name);
            }
        }
        Ok(routes)
    }

    fn is_radio(&mut self, name: &str) -> bool {
        if let Some((_, is_radio)) = self.mesh_interfaces.get(name) {
            return *is_radio;
        }
        let link = self.netlink.link(name).ok().flatten();
        link.is_some_and(|link| Nl80211::open_for(link).is_ok_and(|wifi| wifi.is_some()))
    }

    /// Puts the guard's own table back if it has gone, as it does when a firewall is reloaded.
    pub(crate) fn keep_guard(&mut self, now: Time) -> Result<(), Error> {
        self.guard_check = Some(now + GUARD_CHECK_INTERVAL);
        self.guard.keep()
    }

    /// `routes` are those of `host_routes`.
    pub(crate) fn update_fence(
        &mut self,
        mesh: &[String],
        routes: &[HostRoute],
        has_tunnel: bool,
    ) -> Result<(), Failure> {
        let routes = routes.iter().filter(|route| !route.is_link_local());
        let describe = |name: &String| MeshInterface {
            name: name.clone(),
            is_dedicated: routes.clone().all(|route| route.interface != *name),
        };
        let network = &self.kernel.network;
        let first = link_local(network, MemberId(0));
        let policy = FencePolicy {
            prefixes: network.prefixes(),
            link_local: IpNet::new_assert(first.into(), 96 + network.prefix.prefix_len()),
            is_encrypted: self.kernel.is_encrypted,
            device: TUN_NAME,
            mesh: mesh.iter().map(describe).collect(),
            tunnel: TUNNEL_NAME,
            tunnel_port: TUNNEL_PORT,
            source_ports: has_tunnel.then_some(TUNNEL_SOURCE_PORTS),
        };
        if policy.is_encrypted && !self.fence.holds(&policy) {
            self.guard.raise(policy.prefixes, &policy.mesh).map_err(explain_esp)?;
        }
        self.fence.apply(policy).map_err(explain_nftables)
    }
}
