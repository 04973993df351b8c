//! The tunnel's device, and the nftables table that guards it.

use nix::errno::Errno;
use srp_proto::MAX_FRAME;

use crate::daemon::kernel::numbers::{TUNNEL_NAME, TUNNEL_PORT};
use crate::daemon::kernel::{ETHERNET_MTU, Host, failed, forwarding};
use crate::failure::Failure;
use crate::linux::Netlink;
use crate::linux::nftables::{TunnelPolicy, TunnelTable};

/// The headers take 36 bytes, but the kernel reckons with 50.
const OVERHEAD: u32 = 50;

/// Deletes the device when dropped, and only then the table. The device hangs from the TUN device,
/// so a crash too takes both away.
pub(crate) struct Tunnel(TunnelTable);

impl Tunnel {
    pub(crate) fn open() -> Result<Self, Failure> {
        TunnelTable::open().map(Self).map_err(failed("open nftables"))
    }

    /// Makes the device if need be, and gives its index.
    pub(crate) fn prepare(
        &mut self,
        host: &mut Host,
        policy: TunnelPolicy,
    ) -> Result<u32, Failure> {
        self.0.apply(policy).map_err(failed("set up the tunnel's filter and NAT"))?;
        // IPv6 needs 1280. On a smaller link the outer packet is fragmented.
        let mtu = (host.mtu() - OVERHEAD).max(MAX_FRAME as u32);
        let (anchor, netlink) = (host.tun_link, &mut host.netlink);
        let look = |it: &mut Netlink| it.link(TUNNEL_NAME).map_err(failed("find the tunnel"));
        if look(netlink)?.is_none() {
            netlink.add_tunnel(TUNNEL_NAME, TUNNEL_PORT, anchor.index).map_err(|error| {
                Failure::system(format!("create the tunnel {TUNNEL_NAME}"), error)
                    .advise("subnets and gateways need the kernel's vxlan module")
            })?;
        }
        let link = look(netlink)?.ok_or(Errno::ENODEV).map_err(failed("find the tunnel"))?;
        if link.mtu != mtu {
            // The anchor's MTU is a ceiling only while the tunnel's is being set.
            [(anchor.index, ETHERNET_MTU), (link.index, mtu), (anchor.index, anchor.mtu)]
                .into_iter()
                .try_for_each(|(index, mtu)| netlink.set_mtu(index, mtu))
                .map_err(failed("set the tunnel's MTU"))?;
        }
        forwarding::prepare_tunnel(TUNNEL_NAME)?;
        if !link.up {
            netlink.set_up(link.index, true).map_err(|error| {
                Failure::system(format!("open the tunnel on UDP port {TUNNEL_PORT}"), error)
            })?;
        }
        Ok(link.index)
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        let _ = Netlink::route().and_then(|mut netlink| netlink.delete_link(TUNNEL_NAME));
    }
}
