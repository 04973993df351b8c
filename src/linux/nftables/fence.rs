//! The fence keeps the mesh's addresses off the host's other interfaces, such as its uplink and its
//! containers' bridges, whatever the host's routes say. It also keeps out multicast and broadcast
//! that has not come through the daemon. In `nft` syntax, with like rules for IPv6, where GROUPS is
//! the range of multicast and broadcast addresses:
//!
//! ```text
//! table inet srp_fence {
//!     chain air {                                    # before fragments are joined
//!         iifname MESH ip daddr { GROUPS, PREFIX_BROADCAST } ip saddr PREFIX drop
//!         iifname DEDICATED ip daddr { GROUPS, PREFIX_BROADCAST } drop
//!     }
//!     chain prerouting {                             # likewise
//!         iifname { MESH, DEVICE, TUNNEL, lo } accept
//!         ip saddr PREFIX drop                       # nothing else may pass as a member
//!     }
//!     chain input {
//!         iifname { DEVICE, lo } accept              # where the daemon delivers datagrams
//!         ip saddr PREFIX ip daddr GROUPS drop
//!         ip daddr PREFIX_BROADCAST drop
//!     }
//!     chain forward {
//!         oifname DEVICE udp dport TUNNEL_PORT drop  # the inner packet could claim any source
//!     }
//!     chain output {                                 # likewise, unless the tunnel has sent it
//!         ip daddr PREFIX udp dport TUNNEL_PORT udp sport != SOURCE_PORTS drop
//!     }
//!     chain postrouting {
//!         oifname { MESH, DEVICE, TUNNEL, lo } accept
//!         ip daddr PREFIX drop
//!         ip saddr PREFIX ip daddr GROUPS drop
//!     }
//! }
//! ```

use ipnet::IpNet;
use libc::{NF_ACCEPT, NF_DROP};

use super::owned::{Content, Policy};
use super::syntax::*;
use crate::linux::netlink::{Attributes, Request};
use crate::linux::routes::Family;

const TABLE: Table = Table(FencePolicy::TABLE);
/// Ahead of connection tracking, which joins fragments from any interfaces.
pub(super) const EARLIEST_PRIORITY: i32 = libc::NF_IP_PRI_CONNTRACK_DEFRAG - 50;
/// Ahead of the chains of the table `srp`, so that a packet dropped here is not counted there.
const INBOUND_PRIORITY: i32 = libc::NF_IP_PRI_RAW - 10;
const OUTBOUND_PRIORITY: i32 = super::counters::SENT_PRIORITY - 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct MeshInterface {
    pub name: String,
    /// The host has no other network on it.
    pub is_dedicated: bool,
}

/// Everything that the table's rules depend on.
#[derive(PartialEq)]
pub(crate) struct FencePolicy {
    pub prefixes: [IpNet; 2],
    /// The range of the members' link-local addresses.
    pub link_local: IpNet,
    pub device: &'static str,
    pub mesh: Vec<MeshInterface>,
    pub tunnel: &'static str,
    pub tunnel_port: u16,
    /// The ports from which the tunnel sends, while it exists and so no program can bind them.
    pub source_ports: Option<[u16; 2]>,
    /// The table also has the chains of `guard`.
    pub is_encrypted: bool,
}

impl FencePolicy {
    /// Drops the multicast and broadcast that is sent straight on a mesh interface. A dedicated one
    /// is left ICMPv6, and what other routing protocols send from their link-local addresses.
    fn air(&self) -> Vec<Request> {
        let mut requests = vec![
            TABLE.chain("air", "filter", libc::NF_INET_PRE_ROUTING, EARLIEST_PRIORITY),
            TABLE.subchain("shared"),
            TABLE.subchain("dedicated"),
            TABLE.subchain("groups"),
        ];
        let ranges = [Family::V4, Family::V6].map(Family::multicast);
        for range in ranges.into_iter().chain([self.prefixes[0].broadcast().into()]) {
            requests
                .push(TABLE.rule("air", &[address_in(End::Destination, range), jump("groups")]));
        }
        for MeshInterface { name, is_dedicated } in &self.mesh {
            let chain = if *is_dedicated { "dedicated" } else { "shared" };
            requests.push(TABLE.rule("groups", &[from(name), jump(chain)]));
        }
        let source = |range| address_in(End::Source, range);
        let any_link_local = IpNet::new_assert(self.link_local.addr(), 64);
        requests.extend(self.prefixes.map(|it| TABLE.decide("shared", &[source(it)], NF_DROP)));
        requests.extend([
            TABLE.rule("dedicated", &[jump("shared")]),
            TABLE.decide("dedicated", &[of_protocol(libc::IPPROTO_ICMPV6)], NF_ACCEPT),
            TABLE.decide("dedicated", &[source(self.link_local)], NF_DROP),
            TABLE.decide("dedicated", &[source(any_link_local)], NF_ACCEPT),
            TABLE.decide("dedicated", &[], NF_DROP),
        ]);
        requests
    }
}

impl Policy for FencePolicy {
    const TABLE: &str = "srp_fence";

    fn content(&self) -> Content {
        let mut requests = self.air();
        requests.extend([
            TABLE.chain("prerouting", "filter", libc::NF_INET_PRE_ROUTING, EARLIEST_PRIORITY),
            TABLE.chain("input", "filter", libc::NF_INET_LOCAL_IN, INBOUND_PRIORITY),
            TABLE.chain("forward", "filter", libc::NF_INET_FORWARD, INBOUND_PRIORITY),
            TABLE.chain("output", "filter", libc::NF_INET_LOCAL_OUT, OUTBOUND_PRIORITY),
            TABLE.chain("postrouting", "filter", libc::NF_INET_POST_ROUTING, OUTBOUND_PRIORITY),
        ]);
        let mut add = |chain, conditions: Vec<Attributes>, code| {
            requests.push(TABLE.decide(chain, &[conditions], code));
        };
        let local = [self.device, "lo"];
        let mesh = self.mesh.iter().map(|interface| interface.name.as_str());
        let inside = Vec::from_iter(mesh.chain([self.tunnel]).chain(local));
        for (chain, key, names) in [
            ("prerouting", libc::NFT_META_IIFNAME, &inside[..]),
            ("input", libc::NFT_META_IIFNAME, &local),
            ("postrouting", libc::NFT_META_OIFNAME, &inside),
        ] {
            for name in names {
                add(chain, interface(key, libc::NFT_CMP_EQ, name), NF_ACCEPT);
            }
        }
        for prefix in self.prefixes {
            let from_member = address_in(End::Source, prefix);
            let to_group = address_in(End::Destination, Family::of(prefix.addr()).multicast());
            let datagram = [from_member.clone(), to_group].concat();
            add("prerouting", from_member, NF_DROP);
            add("input", datagram.clone(), NF_DROP);
            add("postrouting", address_in(End::Destination, prefix), NF_DROP);
            add("postrouting", datagram, NF_DROP);
        }
        add("input", address_in(End::Destination, self.prefixes[0].broadcast().into()), NF_DROP);
        let wrapped = to_port(libc::IPPROTO_UDP, self.tunnel_port);
        add("forward", [to(self.device), wrapped.clone()].concat(), NF_DROP);
        for port in self.source_ports.into_iter().flatten().map(u16::to_be_bytes) {
            add("output", transport(libc::IPPROTO_UDP, SOURCE_PORT_OFFSET, &port), NF_ACCEPT);
        }
        add("output", [wrapped, address_in(End::Destination, self.prefixes[0])].concat(), NF_DROP);
        if self.is_encrypted {
            requests.extend(super::guard::chains(TABLE, self.prefixes, &self.mesh));
        }
        Content(requests)
    }
}
