//! The pieces of a ruleset, as netlink attributes.

use std::net::IpAddr;

use ipnet::IpNet;
use neli::consts::nl::NlmF;

use super::constants::*;
use crate::linux::netlink::{Attributes, Error, Netlink, Request};
use crate::linux::routes::{Family, octets};
use crate::linux::xfrm::{Direction, REQUEST_ID};

/// The attribute that names the table. It has the same number in every kind of message:
/// `NFTA_CHAIN_TABLE`, `NFTA_RULE_TABLE`, `NFTA_SET_TABLE` and `NFTA_SET_ELEM_LIST_TABLE`.
pub(super) const OBJECT_TABLE: u16 = NFTA_TABLE_NAME;
/// The size of `struct nfgenmsg`, the fixed header of every netfilter message.
pub(super) const NFGENMSG_LENGTH: usize = 4;
pub(super) const REGISTER: u32 = libc::NFT_REG_1 as u32;
const IPV4_FRAGMENT_OFFSET: u32 = 6;
pub(crate) const IPV4_PROTOCOL_OFFSET: u32 = 9;
// In both IP headers, the destination address directly follows the source address.
pub(super) const IPV4_SOURCE_OFFSET: u32 = 12;
pub(super) const IPV6_SOURCE_OFFSET: u32 = 8;
// The same in TCP and in UDP.
pub(super) const SOURCE_PORT_OFFSET: u32 = 0;
pub(super) const DESTINATION_PORT_OFFSET: u32 = 2;
pub(crate) const DNS_PORT: u16 = 53;

/// Which of a packet's two addresses an expression reads.
#[derive(Clone, Copy)]
pub(super) enum End {
    Source,
    Destination,
}

/// An empty list of attributes.
pub(super) fn nest() -> Attributes {
    Attributes::default()
}

pub(super) fn value(bytes: impl AsRef<[u8]>) -> Attributes {
    nest().bytes(NFTA_DATA_VALUE, bytes)
}

pub(super) fn expression(name: &str, data: Attributes) -> Attributes {
    nest().text(NFTA_EXPR_NAME, name).nest(NFTA_EXPR_DATA, data)
}

/// Loads `length` bytes of the packet into the register, from `offset` in the header `base`.
pub(super) fn load(base: i32, offset: u32, length: u32) -> Attributes {
    load_into(REGISTER, base, offset, length)
}

pub(super) fn load_into(register: u32, base: i32, offset: u32, length: u32) -> Attributes {
    let data = nest()
        .be32(NFTA_PAYLOAD_DREG, register)
        .be32(NFTA_PAYLOAD_BASE, base as u32)
        .be32(NFTA_PAYLOAD_OFFSET, offset)
        .be32(NFTA_PAYLOAD_LEN, length);
    expression("payload", data)
}

pub(super) fn constant(register: u32, bytes: impl AsRef<[u8]>) -> Attributes {
    let data = nest().be32(NFTA_IMMEDIATE_DREG, register).nest(NFTA_IMMEDIATE_DATA, value(bytes));
    expression("immediate", data)
}

/// Clears the register's bits that are not set in `bits`.
pub(super) fn mask(bits: &[u8]) -> Attributes {
    let data = nest()
        .be32(NFTA_BITWISE_SREG, REGISTER)
        .be32(NFTA_BITWISE_DREG, REGISTER)
        .be32(NFTA_BITWISE_LEN, bits.len() as u32)
        .nest(NFTA_BITWISE_MASK, value(bits))
        .nest(NFTA_BITWISE_XOR, value(vec![0; bits.len()]));
    expression("bitwise", data)
}

/// Ends the rule unless the register compares with `bytes` as `operator` says.
pub(super) fn compare(operator: i32, bytes: impl AsRef<[u8]>) -> Attributes {
    let data = nest()
        .be32(NFTA_CMP_SREG, REGISTER)
        .be32(NFTA_CMP_OP, operator as u32)
        .nest(NFTA_CMP_DATA, value(bytes));
    expression("cmp", data)
}

pub(super) fn meta(key: i32, operator: i32, bytes: impl AsRef<[u8]>) -> Vec<Attributes> {
    let data = nest().be32(NFTA_META_DREG, REGISTER).be32(NFTA_META_KEY, key as u32);
    vec![expression("meta", data), compare(operator, bytes)]
}

/// Compares the name of the packet's incoming or outgoing interface, as `key` selects.
pub(super) fn interface(key: i32, operator: i32, name: &str) -> Vec<Attributes> {
    let mut padded = name.as_bytes().to_vec();
    padded.resize(libc::IFNAMSIZ, 0);
    meta(key, operator, padded)
}

pub(super) fn from(name: &str) -> Vec<Attributes> {
    interface(libc::NFT_META_IIFNAME, libc::NFT_CMP_EQ, name)
}

pub(super) fn to(name: &str) -> Vec<Attributes> {
    interface(libc::NFT_META_OIFNAME, libc::NFT_CMP_EQ, name)
}

pub(super) fn verdict(code: i32) -> Vec<Attributes> {
    conclude(nest().be32(NFTA_VERDICT_CODE, code as u32))
}

pub(super) fn jump(chain: &str) -> Vec<Attributes> {
    conclude(nest().be32(NFTA_VERDICT_CODE, libc::NFT_JUMP as u32).text(NFTA_VERDICT_CHAIN, chain))
}

fn conclude(verdict: Attributes) -> Vec<Attributes> {
    let code = nest().nest(NFTA_DATA_VERDICT, verdict);
    let data = nest()
        .be32(NFTA_IMMEDIATE_DREG, libc::NFT_REG_VERDICT as u32)
        .nest(NFTA_IMMEDIATE_DATA, code);
    vec![expression("immediate", data)]
}

pub(super) fn netfilter_family(family: Family) -> i32 {
    [libc::NFPROTO_IPV4, libc::NFPROTO_IPV6][family as usize]
}

pub(super) fn of_family(family: Family) -> Vec<Attributes> {
    meta(libc::NFT_META_NFPROTO, libc::NFT_CMP_EQ, [netfilter_family(family) as u8])
}

pub(super) fn of_protocol(protocol: i32) -> Vec<Attributes> {
    meta(libc::NFT_META_L4PROTO, libc::NFT_CMP_EQ, [protocol as u8])
}

/// Loads the source or destination address of a packet that is known to be of `family`.
pub(super) fn address_field(family: Family, end: End) -> Attributes {
    address_field_into(REGISTER, family, end)
}

pub(super) fn address_field_into(register: u32, family: Family, end: End) -> Attributes {
    let (source, length) = match family {
        Family::V4 => (IPV4_SOURCE_OFFSET, 4),
        Family::V6 => (IPV6_SOURCE_OFFSET, 16),
    };
    load_into(register, libc::NFT_PAYLOAD_NETWORK_HEADER, source + length * end as u32, length)
}

/// Matches only packets of `family`, and loads their source or destination address.
pub(super) fn load_address(family: Family, end: End) -> Vec<Attributes> {
    [of_family(family), vec![address_field(family, end)]].concat()
}

pub(super) fn address_in(end: End, prefix: IpNet) -> Vec<Attributes> {
    [load_address(Family::of(prefix.addr()), end), within(prefix)].concat()
}

/// Ends the rule unless the address in the register is in `prefix`.
pub(super) fn within(prefix: IpNet) -> Vec<Attributes> {
    let bound = |operator, address: IpAddr| compare(operator, octets(address));
    vec![bound(libc::NFT_CMP_GTE, prefix.network()), bound(libc::NFT_CMP_LTE, prefix.broadcast())]
}

/// Ends the rule unless the set has the key that begins in the register.
pub(super) fn is_in_set(name: &str) -> Attributes {
    expression("lookup", nest().text(NFTA_LOOKUP_SET, name).be32(NFTA_LOOKUP_SREG, REGISTER))
}

/// Matches ESP by the IPv4 header, so every fragment of it too. The packet must be IPv4.
pub(super) fn is_esp() -> Vec<Attributes> {
    let protocol = load(libc::NFT_PAYLOAD_NETWORK_HEADER, IPV4_PROTOCOL_OFFSET, 1);
    vec![protocol, compare(libc::NFT_CMP_EQ, [libc::IPPROTO_ESP as u8])]
}

/// Matches the packets whose route does not lead to IPsec.
pub(super) fn stays_clear() -> Vec<Attributes> {
    let route = nest().be32(NFTA_RT_DREG, REGISTER).be32(NFTA_RT_KEY, NFT_RT_XFRM);
    vec![expression("rt", route), compare(libc::NFT_CMP_EQ, [0])]
}

/// Matches every fragment of a packet of `family`.
pub(super) fn is_fragment(family: Family) -> Vec<Attributes> {
    const MORE_FRAGMENTS_AND_OFFSET: [u8; 2] = [0x3f, 0xff];
    let test = match family {
        Family::V4 => vec![
            load(libc::NFT_PAYLOAD_NETWORK_HEADER, IPV4_FRAGMENT_OFFSET, 2),
            mask(&MORE_FRAGMENTS_AND_OFFSET),
            compare(libc::NFT_CMP_NEQ, [0; 2]),
        ],
        // Loading from a header that the packet lacks ends the rule.
        Family::V6 => {
            let header = (nest().be32(NFTA_EXTHDR_DREG, REGISTER))
                .bytes(NFTA_EXTHDR_TYPE, [libc::IPPROTO_FRAGMENT as u8])
                .be32(NFTA_EXTHDR_OFFSET, 0)
                .be32(NFTA_EXTHDR_LEN, 1);
            vec![expression("exthdr", header)]
        }
    };
    [of_family(family), test].concat()
}

/// Loads a property of the IPsec association under which the packet came, or ends the rule.
pub(super) fn association_field(key: u32) -> Attributes {
    let data = nest().be32(NFTA_XFRM_DREG, REGISTER).be32(NFTA_XFRM_KEY, key);
    expression("xfrm", data.bytes(NFTA_XFRM_DIR, [Direction::In as u8]))
}

/// Matches the packets that came under one of srp's associations.
pub(super) fn is_authentic() -> Vec<Attributes> {
    vec![association_field(NFT_XFRM_KEY_REQID), compare(libc::NFT_CMP_EQ, REQUEST_ID.to_ne_bytes())]
}

/// Matches packets of a transport protocol whose header has `bytes` at `offset`.
pub(super) fn transport(protocol: i32, offset: u32, bytes: &[u8]) -> Vec<Attributes> {
    let field = load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, bytes.len() as u32);
    [of_protocol(protocol), vec![field, compare(libc::NFT_CMP_EQ, bytes)]].concat()
}

pub(super) fn to_port(protocol: i32, port: u16) -> Vec<Attributes> {
    transport(protocol, DESTINATION_PORT_OFFSET, &port.to_be_bytes())
}

pub(super) fn message(kind: i32, family: i32, flags: NlmF, attributes: Attributes) -> Request {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    let header = vec![family as u8, libc::NFNETLINK_V0 as u8, 0, 0];
    Request { kind, flags: flags | NlmF::ACK, header, attributes }
}

/// The definition of a set whose keys are addresses. `number` must differ between the sets of one
/// address family in a transaction.
pub(super) fn address_set(name: &str, family: Family, number: u32) -> Attributes {
    let (key_type, length) = [(TYPE_IPADDR, 4), (TYPE_IP6ADDR, 16)][family as usize];
    nest()
        .text(NFTA_SET_NAME, name)
        .be32(NFTA_SET_KEY_TYPE, key_type)
        .be32(NFTA_SET_KEY_LEN, length)
        .be32(NFTA_SET_ID, length + number)
}

fn hook_at(hook: i32, priority: i32) -> Attributes {
    nest().be32(NFTA_HOOK_HOOKNUM, hook as u32).be32(NFTA_HOOK_PRIORITY, priority as u32)
}

/// One of our tables, by name.
#[derive(Clone, Copy)]
pub(super) struct Table<const FAMILY: i32 = { libc::NFPROTO_INET }>(pub &'static str);

impl<const FAMILY: i32> Table<FAMILY> {
    pub(super) fn message(self, kind: i32, flags: NlmF, attributes: Attributes) -> Request {
        message(kind, FAMILY, flags, attributes.text(OBJECT_TABLE, self.0))
    }

    pub(super) fn create(self) -> Request {
        let owned = nest().be32(NFTA_TABLE_FLAGS, NFT_TABLE_F_OWNER);
        self.message(libc::NFT_MSG_NEWTABLE, NlmF::CREATE | NlmF::EXCL, owned)
    }

    /// `kind` is `filter`, `route` or `nat`.
    pub(super) fn chain(self, name: &str, kind: &str, hook: i32, priority: i32) -> Request {
        self.hooked_chain(name, kind, hook_at(hook, priority))
    }

    /// A chain of a `netdev` table.
    pub(super) fn device_chain(
        self,
        name: &str,
        device: &str,
        hook: i32,
        priority: i32,
    ) -> Request {
        self.hooked_chain(name, "filter", hook_at(hook, priority).text(NFTA_HOOK_DEV, device))
    }

    fn hooked_chain(self, name: &str, kind: &str, hook: Attributes) -> Request {
        let chain = nest()
            .text(NFTA_CHAIN_NAME, name)
            .nest(NFTA_CHAIN_HOOK, hook)
            .text(NFTA_CHAIN_TYPE, kind);
        self.message(libc::NFT_MSG_NEWCHAIN, NlmF::CREATE, chain)
    }

    /// Deletes all the rules of a chain.
    pub(super) fn flush(self, chain: &str) -> Request {
        self.message(libc::NFT_MSG_DELRULE, NlmF::empty(), nest().text(NFTA_RULE_CHAIN, chain))
    }

    /// A chain that only `jump` leads to.
    pub(super) fn subchain(self, name: &str) -> Request {
        self.message(libc::NFT_MSG_NEWCHAIN, NlmF::CREATE, nest().text(NFTA_CHAIN_NAME, name))
    }

    pub(super) fn rule(self, chain: &str, parts: &[Vec<Attributes>]) -> Request {
        let list =
            parts.concat().into_iter().fold(nest(), |list, item| list.nest(NFTA_LIST_ELEM, item));
        let rule = nest().text(NFTA_RULE_CHAIN, chain).nest(NFTA_RULE_EXPRESSIONS, list);
        self.message(libc::NFT_MSG_NEWRULE, NlmF::CREATE | NlmF::APPEND, rule)
    }

    /// A rule that gives the verdict `code` to the packets that meet all the conditions.
    pub(super) fn decide(self, chain: &str, conditions: &[Vec<Attributes>], code: i32) -> Request {
        self.rule(chain, &[conditions.concat(), verdict(code)])
    }
}

/// Like `transact`, for requests that have no answer. The acknowledgements of some hundred would
/// overflow the socket's buffer, and the kernel reports a failure without being asked.
pub(super) fn transact_quietly(
    socket: &mut Netlink,
    mut requests: Vec<Request>,
) -> Result<(), Error> {
    requests.iter_mut().for_each(|request| request.flags.remove(NlmF::ACK));
    transact(socket, requests)
}

/// Sends the requests as one transaction, so the kernel applies all of them or none.
pub(super) fn transact(socket: &mut Netlink, mut requests: Vec<Request>) -> Result<(), Error> {
    let marker = |kind: i32| Request {
        kind: kind as u16,
        flags: NlmF::empty(),
        header: vec![
            libc::AF_UNSPEC as u8,
            libc::NFNETLINK_V0 as u8,
            0,
            libc::NFNL_SUBSYS_NFTABLES as u8,
        ],
        attributes: nest(),
    };
    requests.insert(0, marker(libc::NFNL_MSG_BATCH_BEGIN));
    requests.push(marker(libc::NFNL_MSG_BATCH_END));
    socket.batch(requests).map(drop)
}
