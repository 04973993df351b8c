//! Reads the kernel's main table, which holds the host's own routes to its attached networks and
//! its uplink.

use std::net::IpAddr;

use ipnet::IpNet;
use neli::consts::nl::NlmF;
use neli::consts::rtnl::{Rta, Rtm, RtmF, Rtprot};
use nix::net::if_::if_indextoname;

use super::netlink::{Attributes, Error, Netlink, Request, Response};
use super::routes::{Family, HEADER_LENGTH, destination, octets, route_header};

// From linux/rtnetlink.h.
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_LINKDOWN: u8 = 16;
const RTNH_ALIGNTO: usize = 4;
/// The size of `struct rtnexthop`.
const RTNEXTHOP_LENGTH: usize = 8;
pub(super) const UNUSABLE: u8 = RTNH_F_DEAD | RTNH_F_LINKDOWN;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HostRoute {
    pub to: IpNet,
    /// The outgoing interface, or `lo` for a blackhole, unreachable or prohibit route.
    pub interface: String,
    /// The destination is directly attached: the route has no gateway, and is not a default route
    /// or one of the two /1 routes that some VPNs use in place of a default.
    pub attached: bool,
    pub has_carrier: bool,
}

impl HostRoute {
    pub(crate) fn is_default(&self) -> bool {
        self.to.prefix_len() == 0
    }

    /// Such a route is no sign of another network. A DHCP client makes one where no server answers.
    pub(crate) fn is_link_local(&self) -> bool {
        match self.to.addr() {
            IpAddr::V4(to) => to.is_link_local(),
            IpAddr::V6(to) => to.is_unicast_link_local(),
        }
    }
}

/// Parses a route of the main table into one `HostRoute` for each of its next hops.
fn parse(entry: &Response) -> Option<Vec<HostRoute>> {
    let ([_, _, _, _, table, _, _, kind, flags @ ..], attributes) =
        entry.split::<HEADER_LENGTH>()?;
    let to = destination(entry).filter(|_| table == libc::RT_TABLE_MAIN)?;
    if matches!(kind, libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT) {
        let interface = "lo".to_owned();
        return Some(vec![HostRoute { to, interface, attached: false, has_carrier: false }]);
    } else if kind != libc::RTN_UNICAST {
        return None;
    }
    let attached = [Rta::Gateway.into(), Rta::Multipath.into(), libc::RTA_VIA]
        .map(|kind: u16| attributes.get(kind))
        == [None; 3]
        && to.prefix_len() > 1;
    let mut hops = Vec::from_iter(
        attributes.get_u32(Rta::Oif).map(|index| (index, u32::from_ne_bytes(flags) as u8)),
    );
    let mut multipath = attributes.get(Rta::Multipath).unwrap_or_default();
    while let [a, b, flags, _, c, d, e, f, ..] = *multipath {
        hops.push((u32::from_ne_bytes([c, d, e, f]), flags));
        let length = usize::from(u16::from_ne_bytes([a, b]))
            .max(RTNEXTHOP_LENGTH)
            .next_multiple_of(RTNH_ALIGNTO);
        multipath = multipath.get(length..).unwrap_or_default();
    }
    let routes = hops.into_iter().filter_map(|(index, flags)| {
        let interface = if_indextoname(index).ok()?.into_string().ok()?;
        Some(HostRoute { to, interface, attached, has_carrier: flags & UNUSABLE == 0 })
    });
    Some(routes.collect())
}

impl Netlink {
    /// The table in which the kernel finds the route for a locally generated packet to `address`.
    pub(crate) fn table_for(&mut self, address: IpAddr) -> Result<Option<u32>, Error> {
        let flags = RtmF::from_bits_retain(libc::RTM_F_LOOKUP_TABLE);
        let header = route_header(address.into()).rtm_protocol(Rtprot::Unspec).rtm_flags(flags);
        let attributes = Attributes::default().bytes(Rta::Dst, octets(address));
        let found =
            self.request(Request::new(Rtm::Getroute, NlmF::empty(), header.build(), attributes)?)?;
        Ok(found.iter().find_map(|route| route.split::<HEADER_LENGTH>()?.1.get_u32(Rta::Table)))
    }

    pub(crate) fn host_routes(&mut self) -> Result<Vec<HostRoute>, Error> {
        let mut routes = Vec::new();
        for family in [Family::V4, Family::V6] {
            // A kernel without IPv6 answers with the other families' routes.
            let ours = |route: &HostRoute| Family::of(route.to.addr()) == family;
            routes.extend(
                self.dump(family, Rtm::Getroute)?.iter().filter_map(parse).flatten().filter(ours),
            );
        }
        Ok(routes)
    }
}
