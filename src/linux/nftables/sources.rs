//! In an encrypted network, ties each packet's source address to the member whose association
//! carried it. In `nft` syntax, with like rules for IPv6, where INNER is the source address of the
//! packet inside a tunnel packet:
//!
//! ```text
//! table inet srp_sources {
//!     set owners4 { type ipv4_addr . ipv4_addr; }     # each peer, with an address of its own
//!     chain decrypted {                               # before fragments are joined
//!         meta priority SLOTS FRAGMENT drop
//!         ipsec in reqid OURS meta pkttype != host drop
//!         ipsec in reqid OURS iifname TUNNEL drop
//!         ipsec in reqid OURS ipsec in ip saddr . ip saddr != @owners4 drop
//!     }
//!     chain wrapped { udp dport TUNNEL_PORT jump unwrap }
//!     chain unwrap {
//!         INNER PREFIX ip saddr . INNER @owners4 accept; INNER PREFIX drop
//!         INNER ::ffff:0:0/96 drop                    # a socket would take it for IPv4
//!         INNER SUBNET ip saddr HOLDER accept; INNER SUBNET drop    # the longest subnet first
//!         ip saddr CHOSEN_GATEWAY accept
//!         ip saddr OTHER_GATEWAY meta priority set SLOT accept
//!         drop
//!     }
//!     chain tracked { meta priority SLOTS drop }      # after connection tracking
//! }
//! ```
//!
//! A relay could send true ESP to the broadcast MAC address, or through its own tunnel. It would be
//! counted as delivered, and TCP or a socket that is bound to `srp0` would then discard it.
//!
//! A gateway other than the chosen one may send only within the connections and probes that go through
//! it. Its packets are labelled with its slot, and `steering` removes the label from those that belong
//! to one. A fragment belongs to no connection until it is joined to others, whose labels may differ.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;
use libc::{NF_ACCEPT, NF_DROP};
use neli::consts::nl::NlmF;

use super::constants::*;
use super::fence::EARLIEST_PRIORITY;
use super::marks::{Bearer, Marks, Slot};
use super::owned::TableOwner;
use super::syntax::*;
use crate::linux::netlink::{Attributes, Error, Request};
use crate::linux::routes::{Family, octets};

const TABLE: Table = Table("srp_sources");
/// Holds the second address of a set's key, right after an IPv4 address in `REGISTER`.
const SECOND_REGISTER: u32 = libc::NFT_REG32_01 as u32;
/// From the start of the UDP header: VXLAN-GPE's field for the kind of packet, and that packet.
const NEXT_PROTOCOL_OFFSET: u32 = 11;
const INNER_OFFSET: u32 = 16;
/// Ahead of the chains of the table `srp`, so that a packet dropped here is not counted there.
const INPUT_PRIORITY: i32 = libc::NF_IP_PRI_RAW - 5;
/// Where a packet's connection is known. `steering` comes just before.
pub(super) const TRACKED_PRIORITY: i32 = libc::NF_IP_PRI_CONNTRACK + 10;
/// The most rules in one transaction, which must fit the socket's buffer.
const BATCH: usize = 128;

/// Who may send from an address that is no member's own.
#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Senders {
    /// Each granted subnet, and its holder.
    pub subnets: Vec<(IpNet, Ipv4Addr)>,
    /// The gateways that may send from any other address of a family.
    pub chosen_gateways: Vec<(Family, Ipv4Addr)>,
    /// The gateways that may do so only within their own connections.
    pub gateways: Vec<(Ipv4Addr, Slot)>,
}

fn set_name(family: Family) -> &'static str {
    ["owners4", "owners6"][family as usize]
}

fn define_set(family: Family) -> Request {
    let (second, length) = [(TYPE_IPADDR, 4), (TYPE_IP6ADDR, 16)][family as usize];
    let definition = (nest().text(NFTA_SET_NAME, set_name(family)))
        .be32(NFTA_SET_KEY_TYPE, TYPE_IPADDR << 6 | second)
        .be32(NFTA_SET_KEY_LEN, 4 + length)
        .be32(NFTA_SET_ID, length);
    TABLE.message(libc::NFT_MSG_NEWSET, NlmF::CREATE, definition)
}

/// Matches a tunnel packet that holds a packet of `family`.
fn holds(family: Family) -> Vec<Attributes> {
    transport(libc::IPPROTO_UDP, NEXT_PROTOCOL_OFFSET, &[1 + family as u8])
}

fn inner_source(register: u32, family: Family) -> Attributes {
    let (offset, length) = [(IPV4_SOURCE_OFFSET, 4), (IPV6_SOURCE_OFFSET, 16)][family as usize];
    load_into(register, libc::NFT_PAYLOAD_TRANSPORT_HEADER, INNER_OFFSET + offset, length)
}

/// Matches a tunnel packet whose inner source is in `range`.
fn comes_from(range: IpNet) -> Vec<Attributes> {
    let family = Family::of(range.addr());
    [holds(family), vec![inner_source(REGISTER, family)], within(range)].concat()
}

/// The rules that take a tunnel packet from within `range` only if it meets `condition`.
fn reserve(chain: &str, range: IpNet, condition: Vec<Attributes>) -> [Request; 2] {
    [
        TABLE.decide(chain, &[comes_from(range), condition], NF_ACCEPT),
        TABLE.decide(chain, &[comes_from(range)], NF_DROP),
    ]
}

fn is_from(member: Ipv4Addr) -> Vec<Attributes> {
    address_in(End::Source, IpAddr::from(member).into())
}

pub(crate) struct Sources {
    table: TableOwner,
    senders: Senders,
}

impl Sources {
    pub(crate) fn create(
        prefixes: [IpNet; 2],
        tunnel: &str,
        tunnel_port: u16,
    ) -> Result<Self, Error> {
        let is_for_all = meta(libc::NFT_META_PKTTYPE, libc::NFT_CMP_NEQ, [libc::PACKET_HOST]);
        let is_labelled = || Bearer::Priority.has(Marks::SLOTS);
        let mapped = IpNet::new_assert(Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().into(), 96);
        let mut requests = vec![
            TABLE.chain("decrypted", "filter", libc::NF_INET_PRE_ROUTING, EARLIEST_PRIORITY - 5),
            TABLE.chain("wrapped", "filter", libc::NF_INET_LOCAL_IN, INPUT_PRIORITY),
            TABLE.chain("tracked", "filter", libc::NF_INET_PRE_ROUTING, TRACKED_PRIORITY),
            TABLE.subchain("unwrap"),
            TABLE.subchain("granted"),
            TABLE.rule("wrapped", &[to_port(libc::IPPROTO_UDP, tunnel_port), jump("unwrap")]),
            TABLE.decide("tracked", &[is_labelled()], NF_DROP),
            TABLE.decide("decrypted", &[is_for_all, is_authentic()], NF_DROP),
            TABLE.decide("decrypted", &[from(tunnel), is_authentic()], NF_DROP),
            TABLE.decide("unwrap", &[comes_from(mapped)], NF_DROP),
        ];
        for (prefix, family) in prefixes.map(|prefix| (prefix, Family::of(prefix.addr()))) {
            let is_owner = is_in_set(set_name(family));
            let source = address_field_into(SECOND_REGISTER, family, End::Source);
            let own = vec![association_field(NFT_XFRM_KEY_SADDR_IP4), source, is_owner.clone()];
            requests.push(define_set(family));
            requests.push(TABLE.decide(
                "decrypted",
                &[is_labelled(), is_fragment(family)],
                NF_DROP,
            ));
            requests.push(TABLE.decide("decrypted", &[of_family(family), own], NF_ACCEPT));
            let inner = vec![inner_source(SECOND_REGISTER, family), is_owner];
            let own = [load_address(Family::V4, End::Source), inner].concat();
            requests.extend(reserve("unwrap", prefix, own));
        }
        requests.extend([
            TABLE.decide("decrypted", &[is_authentic()], NF_DROP),
            TABLE.rule("unwrap", &[jump("granted")]),
            TABLE.decide("unwrap", &[], NF_DROP),
        ]);
        let mut table = TableOwner::open(TABLE)?;
        table.replace(requests)?;
        Ok(Self { table, senders: Senders::default() })
    }

    /// Lets a peer send from its own two addresses. That holds for as long as the daemon runs, since
    /// it is of no use without an association.
    pub(crate) fn add_peer(&mut self, addresses: [IpAddr; 2]) -> Result<(), Error> {
        let element = |own: IpAddr| {
            let key =
                nest().nest(NFTA_SET_ELEM_KEY, value([addresses[0], own].map(octets).concat()));
            let list = (nest().text(NFTA_SET_ELEM_LIST_SET, set_name(Family::of(own))))
                .nest(NFTA_SET_ELEM_LIST_ELEMENTS, nest().nest(NFTA_LIST_ELEM, key));
            TABLE.message(libc::NFT_MSG_NEWSETELEM, NlmF::CREATE, list)
        };
        self.table.change(addresses.map(element).into())
    }

    /// Replaces the rules for subnets and gateways. Between the batches of a long list, the rules
    /// that are still missing accept nothing.
    pub(crate) fn set_senders(&mut self, senders: Senders) -> Result<(), Error> {
        if senders == self.senders {
            return Ok(());
        }
        let mut subnets = senders.subnets.clone();
        subnets.sort_by_key(|(subnet, _)| std::cmp::Reverse(subnet.prefix_len()));
        let subnets =
            subnets.into_iter().flat_map(|(it, holder)| reserve("granted", it, is_from(holder)));
        let chosen = senders.chosen_gateways.iter().map(|(family, gateway)| {
            TABLE.decide("granted", &[holds(*family), is_from(*gateway)], NF_ACCEPT)
        });
        let others = senders.gateways.iter().map(|(gateway, slot)| {
            let label = Bearer::Priority.set(slot.mark());
            TABLE.decide("granted", &[is_from(*gateway), label], NF_ACCEPT)
        });
        let rules = subnets.chain(chosen).chain(others);
        let mut requests = [TABLE.flush("granted")].into_iter().chain(rules).peekable();
        while requests.peek().is_some() {
            self.table.change(requests.by_ref().take(BATCH).collect())?;
        }
        drop(requests);
        self.senders = senders;
        Ok(())
    }
}
