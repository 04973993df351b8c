//! In an encrypted network, the guard lets no IP packet but ESP cross a mesh interface. Its chains
//! are in the fence, which a firewall reload cannot delete, and again in a table with no owner, which
//! outlives a crash. In `nft` syntax, with like rules for IPv6:
//!
//! ```text
//! table inet srp_guard {
//!     chain arriving { iifname MESH meta secpath missing jump KIND }  # before fragments are joined
//!     chain leaving {
//!         rt ipsec missing meta mark RELEASED drop     # it would come back to the daemon
//!         rt ipsec missing oifname MESH jump KIND
//!     }
//!     chain keep_mesh_off {                            # KIND, if the host has another network there
//!         ip protocol esp ip daddr PREFIX accept
//!         ip saddr PREFIX drop; ip daddr PREFIX drop
//!         icmpv6 type { NEIGHBOR_DISCOVERY, MEMBERSHIP } accept
//!     }
//!     chain keep_all_off {                             # KIND, otherwise
//!         icmpv6 type nd-router-advert drop            # it would give the host a network there
//!         jump keep_mesh_off; drop
//!     }
//! }
//! ```

use ipnet::IpNet;
use libc::{NF_ACCEPT, NF_DROP};
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use nix::errno::Errno;

use super::constants::*;
use super::counters::SENT_PRIORITY;
use super::fence::{EARLIEST_PRIORITY, MeshInterface};
use super::marks::{Bearer, Marks, RELEASED};
use super::syntax::*;
use crate::linux::netlink::{Error, Netlink, Request};

const TABLE: Table = Table("srp_guard");
const ROUTER_ADVERTISEMENT: u8 = 134;
/// The ICMPv6 types that run a link: MLD, router and neighbour discovery, and MLDv2 reports.
const LINK_TYPES: [[u8; 2]; 2] = [[130, 136], [143, 143]];

/// The guard's chains, for `table`.
pub(super) fn chains(table: Table, prefixes: [IpNet; 2], mesh: &[MeshInterface]) -> Vec<Request> {
    let came_clear = meta(NFT_META_SECPATH, libc::NFT_CMP_EQ, [0]);
    let is_released = Bearer::Packet.has(Marks::only(RELEASED));
    let is_sealed = [address_in(End::Destination, prefixes[0]), is_esp()];
    let mut requests = vec![
        table.chain("arriving", "filter", libc::NF_INET_PRE_ROUTING, EARLIEST_PRIORITY - 10),
        table.chain("leaving", "filter", libc::NF_INET_POST_ROUTING, SENT_PRIORITY - 5),
        table.subchain("keep_mesh_off"),
        table.subchain("keep_all_off"),
        table.decide("leaving", &[is_released, stays_clear()], NF_DROP),
        table.decide("keep_mesh_off", &is_sealed, NF_ACCEPT),
    ];
    for (end, prefix) in
        prefixes.iter().flat_map(|it| [(End::Source, *it), (End::Destination, *it)])
    {
        requests.push(table.decide("keep_mesh_off", &[address_in(end, prefix)], NF_DROP));
    }
    for [first, last] in LINK_TYPES {
        let kind = load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, 1);
        let bounds = [compare(libc::NFT_CMP_GTE, [first]), compare(libc::NFT_CMP_LTE, [last])];
        let is_of_link = [of_protocol(libc::IPPROTO_ICMPV6), vec![kind], bounds.into()];
        requests.push(table.decide("keep_mesh_off", &is_of_link, NF_ACCEPT));
    }
    let is_advertisement = transport(libc::IPPROTO_ICMPV6, 0, &[ROUTER_ADVERTISEMENT]);
    requests.push(table.decide("keep_all_off", &[is_advertisement], NF_DROP));
    requests.push(table.rule("keep_all_off", &[jump("keep_mesh_off")]));
    requests.push(table.decide("keep_all_off", &[], NF_DROP));
    for MeshInterface { name, is_dedicated } in mesh {
        let kind = jump(if *is_dedicated { "keep_all_off" } else { "keep_mesh_off" });
        requests.push(table.rule("arriving", &[from(name), came_clear.clone(), kind.clone()]));
        requests.push(table.rule("leaving", &[to(name), stays_clear(), kind]));
    }
    requests
}

/// The table with no owner.
pub(crate) struct Guard {
    socket: Netlink,
    /// The arguments of the last `raise`.
    raised: Option<([IpNet; 2], Vec<MeshInterface>)>,
}

impl Guard {
    pub(crate) fn open() -> Result<Self, Error> {
        Ok(Self { socket: Netlink::open(NlFamily::Netfilter, &[])?, raised: None })
    }

    /// Creates the table, or replaces it atomically.
    pub(crate) fn raise(
        &mut self,
        prefixes: [IpNet; 2],
        mesh: &[MeshInterface],
    ) -> Result<(), Error> {
        self.raised = Some((prefixes, mesh.to_vec()));
        let create = || TABLE.message(libc::NFT_MSG_NEWTABLE, NlmF::CREATE, nest());
        let mut requests = vec![create(), deletion(), create()];
        requests.extend(chains(TABLE, prefixes, mesh));
        transact_quietly(&mut self.socket, requests)
    }

    pub(crate) fn exists(&mut self) -> Result<bool, Error> {
        match self.socket.request(TABLE.message(libc::NFT_MSG_GETTABLE, NlmF::empty(), nest())) {
            Ok(_) => Ok(true),
            Err(error) => error.unless(&[Errno::ENOENT]).map(|()| false),
        }
    }

    /// Raises the table again if another program has deleted it.
    pub(crate) fn keep(&mut self) -> Result<(), Error> {
        match self.raised.clone() {
            Some((prefixes, mesh)) if !self.exists()? => self.raise(prefixes, &mesh),
            _ => Ok(()),
        }
    }

    /// Deletes the table. Returns whether there was one.
    pub(crate) fn lower(&mut self) -> Result<bool, Error> {
        // A transaction that fails takes the kernel tens of milliseconds to undo.
        if !self.exists()? {
            return Ok(false);
        }
        transact(&mut self.socket, vec![deletion()]).map(|()| true)
    }
}

fn deletion() -> Request {
    TABLE.message(libc::NFT_MSG_DELTABLE, NlmF::empty(), nest())
}
