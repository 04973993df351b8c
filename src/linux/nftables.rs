//! Counts from the kernel, so that the daemon knows which routes are in use, and what they deliver,
//! without seeing a packet. In `nft` syntax:
//!
//! ```text
//! table inet srp {
//!     flags owner
//!     set sent4 { type ipv4_addr; counter; }    # likewise sent6, received4 and received6
//!     chain output {
//!         type filter hook output priority 300  # after the host's firewall
//!         ip6 daddr PREFIX icmpv6 type nd-redirect drop
//!         ip saddr OURS ip ttl >= 32 ip daddr @sent4  # others could never be counted there
//!         ip6 saddr OURS ip6 hoplimit >= 32 ip6 daddr @sent6
//!     }
//!     chain input {
//!         type filter hook input priority -300  # before it
//!         ip saddr @received4
//!         ip6 saddr @received6
//!     }
//! }
//! ```
//!
//! The owner flag keeps the table through a firewall reload, and deletes it when the socket closes.

use std::net::IpAddr;

use ipnet::Ipv6Net;
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use nix::errno::Errno;

use super::netlink::{Attributes, Error, Netlink, Request, Response};
use super::routes::{Family, address, octets};
use crate::action::Volume;
use crate::wire::MAX_HOPS;

const TABLE: &str = "srp";

// Attribute numbers from linux/netfilter/nf_tables.h. In every message, 1 names the table.
const OBJECT_TABLE: u16 = 1;
const LIST_ITEM: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const TABLE_F_OWNER: u32 = 2;
const CHAIN_NAME: u16 = 3;
const CHAIN_HOOK: u16 = 4;
const CHAIN_TYPE: u16 = 7;
const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
const RULE_CHAIN: u16 = 2;
const RULE_EXPRESSIONS: u16 = 4;
const SET_NAME: u16 = 2;
const SET_KEY_TYPE: u16 = 4;
const SET_KEY_LENGTH: u16 = 5;
const SET_ID: u16 = 10;
const SET_EXPRESSION: u16 = 17;
const SET_ELEMENTS: u16 = 3;
const ELEMENT_KEY: u16 = 1;
const ELEMENT_EXPRESSION: u16 = 7;
const EXPRESSION_NAME: u16 = 1;
const EXPRESSION_DATA: u16 = 2;
const DATA_VALUE: u16 = 1;
const DATA_VERDICT: u16 = 2;
const COUNTER_BYTES: u16 = 1;
const COUNTER_PACKETS: u16 = 2;
const REGISTER: u32 = libc::NFT_REG_1 as u32;
const ND_REDIRECT: u8 = 137;

#[derive(Clone, Copy)]
enum Direction {
    Sent,
    Received,
}

const DIRECTIONS: [Direction; 2] = [Direction::Sent, Direction::Received];
const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

/// One set of counters, and where its packets keep the other end's address.
struct Set {
    name: &'static str,
    protocol: u8,
    /// The number by which `nft` knows how to print a key.
    key_type: u32,
    offset: u32,
    length: u32,
}

fn set(direction: Direction, family: Family) -> Set {
    let (name, offset) = match (direction, family) {
        (Direction::Sent, Family::V4) => ("sent4", 16),
        (Direction::Sent, Family::V6) => ("sent6", 24),
        (Direction::Received, Family::V4) => ("received4", 12),
        (Direction::Received, Family::V6) => ("received6", 8),
    };
    let (protocol, key_type, length) = match family {
        Family::V4 => (libc::NFPROTO_IPV4 as u8, 7, 4),
        Family::V6 => (libc::NFPROTO_IPV6 as u8, 8, 16),
    };
    Set { name, protocol, key_type, offset, length }
}

fn nest() -> Attributes {
    Attributes::default()
}

fn value(bytes: impl AsRef<[u8]>) -> Attributes {
    nest().bytes(DATA_VALUE, bytes)
}

// Each expression's attributes are numbered from 1, in the order of its enum in the header.
fn expression(name: &str, data: Attributes) -> Attributes {
    nest().text(EXPRESSION_NAME, name).nest(EXPRESSION_DATA, data)
}

fn load_meta(key: i32) -> Attributes {
    expression("meta", nest().be32(1, REGISTER).be32(2, key as u32))
}

fn load(base: i32, offset: u32, length: u32) -> Attributes {
    expression(
        "payload",
        nest().be32(1, REGISTER).be32(2, base as u32).be32(3, offset).be32(4, length),
    )
}

fn compare(operator: i32, bytes: impl AsRef<[u8]>) -> Attributes {
    expression("cmp", nest().be32(1, REGISTER).be32(2, operator as u32).nest(3, value(bytes)))
}

fn load_address(set: &Set) -> Vec<Attributes> {
    vec![
        load_meta(libc::NFT_META_NFPROTO),
        compare(libc::NFT_CMP_EQ, [set.protocol]),
        load(libc::NFT_PAYLOAD_NETWORK_HEADER, set.offset, set.length),
    ]
}

/// Relays take a packet only from its member's address, and a traceroute's never get there.
fn can_arrive(own: IpAddr) -> Vec<Attributes> {
    let mut expressions = load_address(&set(Direction::Received, Family::of(own)));
    expressions.extend([
        compare(libc::NFT_CMP_EQ, octets(own)),
        load(libc::NFT_PAYLOAD_NETWORK_HEADER, if own.is_ipv4() { 8 } else { 7 }, 1),
        compare(libc::NFT_CMP_GTE, [MAX_HOPS as u8]),
    ]);
    expressions
}

/// IPv6 has no sysctl for this. A relay forwards out of the interface that a packet came in on, so
/// the kernel would keep telling sources to skip it.
fn drop_redirects(prefix: Ipv6Net) -> Vec<Attributes> {
    let drop = nest().nest(DATA_VERDICT, nest().be32(1, libc::NF_DROP as u32));
    let mut expressions = load_address(&set(Direction::Sent, Family::V6));
    expressions.extend([
        compare(libc::NFT_CMP_GTE, prefix.network().octets()),
        compare(libc::NFT_CMP_LTE, prefix.broadcast().octets()),
        load_meta(libc::NFT_META_L4PROTO),
        compare(libc::NFT_CMP_EQ, [libc::IPPROTO_ICMPV6 as u8]),
        load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, 0, 1),
        compare(libc::NFT_CMP_EQ, [ND_REDIRECT]),
        expression("immediate", nest().be32(1, libc::NFT_REG_VERDICT as u32).nest(2, drop)),
    ]);
    expressions
}

fn in_table() -> Attributes {
    nest().text(OBJECT_TABLE, TABLE)
}

fn message(kind: i32, flags: NlmF, attributes: Attributes) -> Request {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    let header = vec![libc::NFPROTO_INET as u8, 0, 0, 0];
    Request { kind, flags: flags | NlmF::ACK, header, attributes }
}

fn chain(name: &str, hook: i32, priority: i32) -> Request {
    let hook = nest().be32(HOOK_NUMBER, hook as u32).be32(HOOK_PRIORITY, priority as u32);
    let chain = in_table().text(CHAIN_NAME, name).nest(CHAIN_HOOK, hook).text(CHAIN_TYPE, "filter");
    message(libc::NFT_MSG_NEWCHAIN, NlmF::CREATE, chain)
}

fn rule(chain: &str, expressions: Vec<Attributes>) -> Request {
    let list = expressions.into_iter().fold(nest(), |list, item| list.nest(LIST_ITEM, item));
    let attributes = in_table().text(RULE_CHAIN, chain).nest(RULE_EXPRESSIONS, list);
    message(libc::NFT_MSG_NEWRULE, NlmF::CREATE | NlmF::APPEND, attributes)
}

fn element(kind: i32, flags: NlmF, direction: Direction, address: IpAddr) -> Request {
    let list = nest().nest(LIST_ITEM, nest().nest(ELEMENT_KEY, value(octets(address))));
    let set = set(direction, Family::of(address));
    message(kind, flags, in_table().text(SET_NAME, set.name).nest(SET_ELEMENTS, list))
}

fn elements(kind: i32, flags: NlmF, addresses: [IpAddr; 2]) -> Vec<Request> {
    let both = |direction| addresses.map(|address| element(kind, flags, direction, address));
    DIRECTIONS.into_iter().flat_map(both).collect()
}

pub struct Counters(Netlink);

impl Counters {
    pub fn create(own: [IpAddr; 2], prefix6: Ipv6Net) -> Result<Self, Error> {
        let table = in_table().be32(TABLE_FLAGS, TABLE_F_OWNER);
        let mut requests = vec![
            message(libc::NFT_MSG_NEWTABLE, NlmF::CREATE | NlmF::EXCL, table),
            chain("output", libc::NF_INET_LOCAL_OUT, 300),
            chain("input", libc::NF_INET_LOCAL_IN, -300),
            rule("output", drop_redirects(prefix6)),
        ];
        for (direction, chain) in DIRECTIONS.into_iter().zip(["output", "input"]) {
            for own in own {
                let set = set(direction, Family::of(own));
                let definition = in_table()
                    .text(SET_NAME, set.name)
                    .be32(SET_KEY_TYPE, set.key_type)
                    .be32(SET_KEY_LENGTH, set.length)
                    .be32(SET_ID, set.offset)
                    .nest(SET_EXPRESSION, expression("counter", nest()));
                let mut count = match direction {
                    Direction::Sent => can_arrive(own),
                    Direction::Received => Vec::new(),
                };
                count.extend(load_address(&set));
                count.push(expression("lookup", nest().text(1u16, set.name).be32(2, REGISTER)));
                requests.push(message(libc::NFT_MSG_NEWSET, NlmF::CREATE, definition));
                requests.push(rule(chain, count));
            }
        }
        let mut counters = Self(Netlink::open(NlFamily::Netfilter, &[])?);
        counters.transact(requests)?;
        Ok(counters)
    }

    /// Starts to count what this host sends to and receives from `addresses`.
    pub fn watch(&mut self, addresses: [IpAddr; 2]) -> Result<(), Error> {
        self.transact(elements(libc::NFT_MSG_NEWSETELEM, NlmF::CREATE, addresses))
    }

    pub fn unwatch(&mut self, addresses: [IpAddr; 2]) -> Result<(), Error> {
        self.transact(elements(libc::NFT_MSG_DELSETELEM, NlmF::empty(), addresses))
            .or_else(|error| error.unless(&[Errno::ENOENT]))
    }

    /// What was sent to each watched address.
    pub fn sent(&mut self) -> Result<Vec<(IpAddr, Volume)>, Error> {
        let mut responses = Vec::new();
        for family in FAMILIES {
            let which = in_table().text(SET_NAME, set(Direction::Sent, family).name);
            responses.extend(self.0.request(message(
                libc::NFT_MSG_GETSETELEM,
                NlmF::DUMP,
                which,
            ))?);
        }
        Ok(counts(&responses).collect())
    }

    /// The bytes received from these watched addresses.
    pub fn received(&mut self, addresses: [IpAddr; 2]) -> Result<u64, Error> {
        let get =
            |from| element(libc::NFT_MSG_GETSETELEM, NlmF::empty(), Direction::Received, from);
        let responses = self.0.batch(addresses.map(get).into())?;
        Ok(counts(&responses).map(|(_, volume)| volume.bytes).sum())
    }

    fn transact(&mut self, mut requests: Vec<Request>) -> Result<(), Error> {
        let marker = |kind: i32| Request {
            kind: kind as u16,
            flags: NlmF::empty(),
            header: vec![0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8],
            attributes: nest(),
        };
        requests.insert(0, marker(libc::NFNL_MSG_BATCH_BEGIN));
        requests.push(marker(libc::NFNL_MSG_BATCH_END));
        self.0.batch(requests).map(drop)
    }
}

fn counts(responses: &[Response]) -> impl Iterator<Item = (IpAddr, Volume)> {
    let bodies = responses.iter().filter_map(Response::split::<4>);
    bodies.flat_map(|(_, body)| body.nested(SET_ELEMENTS).each()).filter_map(|element| {
        let counter = element.nested(ELEMENT_EXPRESSION).nested(EXPRESSION_DATA);
        let count = |kind| counter.array(kind).map(u64::from_be_bytes);
        let volume = Volume { packets: count(COUNTER_PACKETS)?, bytes: count(COUNTER_BYTES)? };
        Some((address(&element.nested(ELEMENT_KEY), DATA_VALUE)?, volume))
    })
}
