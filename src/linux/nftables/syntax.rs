//! The pieces of a ruleset, as netlink attributes. Numbers are from linux/netfilter/nf_tables.h.

use std::net::IpAddr;

use ipnet::IpNet;
use neli::consts::nl::NlmF;

use crate::linux::netlink::{Attributes, Error, Netlink, Request};
use crate::linux::routes::{Family, octets};

/// In every message, this names the table.
pub(super) const OBJECT_TABLE: u16 = 1;
pub(super) const LIST_ITEM: u16 = 1;
const TABLE_FLAGS: u16 = 2;
const TABLE_F_OWNER: u32 = 2;
pub(super) const CHAIN_NAME: u16 = 3;
pub(super) const CHAIN_HOOK: u16 = 4;
const CHAIN_TYPE: u16 = 7;
pub(super) const HOOK_NUMBER: u16 = 1;
const HOOK_PRIORITY: u16 = 2;
pub(super) const RULE_CHAIN: u16 = 2;
pub(super) const RULE_EXPRESSIONS: u16 = 4;
pub(super) const EXPRESSION_NAME: u16 = 1;
pub(super) const EXPRESSION_DATA: u16 = 2;
pub(super) const DATA_VALUE: u16 = 1;
pub(super) const DATA_VERDICT: u16 = 2;
pub(super) const REGISTER: u32 = libc::NFT_REG_1 as u32;

#[derive(Clone, Copy)]
pub(super) enum End {
    Source,
    Destination,
}

pub(super) fn nest() -> Attributes {
    Attributes::default()
}

pub(super) fn value(bytes: impl AsRef<[u8]>) -> Attributes {
    nest().bytes(DATA_VALUE, bytes)
}

/// Each expression's attributes are numbered from 1, in the order of its enum in the header.
pub(super) fn expression(name: &str, data: Attributes) -> Attributes {
    nest().text(EXPRESSION_NAME, name).nest(EXPRESSION_DATA, data)
}

pub(super) fn load(base: i32, offset: u32, length: u32) -> Attributes {
    let data = nest().be32(1, REGISTER).be32(2, base as u32).be32(3, offset).be32(4, length);
    expression("payload", data)
}

pub(super) fn compare(operator: i32, bytes: impl AsRef<[u8]>) -> Attributes {
    expression("cmp", nest().be32(1, REGISTER).be32(2, operator as u32).nest(3, value(bytes)))
}

fn meta(key: i32, operator: i32, bytes: impl AsRef<[u8]>) -> Vec<Attributes> {
    vec![expression("meta", nest().be32(1, REGISTER).be32(2, key as u32)), compare(operator, bytes)]
}

pub(super) fn interface(key: i32, operator: i32, name: &str) -> Vec<Attributes> {
    let mut padded = name.as_bytes().to_vec();
    padded.resize(libc::IFNAMSIZ, 0);
    meta(key, operator, padded)
}

pub(super) fn verdict(code: i32) -> Vec<Attributes> {
    let code = nest().nest(DATA_VERDICT, nest().be32(1, code as u32));
    vec![expression("immediate", nest().be32(1, libc::NFT_REG_VERDICT as u32).nest(2, code))]
}

pub(super) fn of_family(family: Family) -> Vec<Attributes> {
    let protocol = [libc::NFPROTO_IPV4, libc::NFPROTO_IPV6][family as usize];
    meta(libc::NFT_META_NFPROTO, libc::NFT_CMP_EQ, [protocol as u8])
}

/// Passes only packets of the family, and loads one of their addresses.
pub(super) fn load_address(family: Family, end: End) -> Vec<Attributes> {
    let (source, length) = [(12, 4), (8, 16)][family as usize];
    let address = load(libc::NFT_PAYLOAD_NETWORK_HEADER, source + length * end as u32, length);
    [of_family(family), vec![address]].concat()
}

pub(super) fn address_in(end: End, prefix: IpNet) -> Vec<Attributes> {
    let bound = |operator, address: IpAddr| compare(operator, octets(address));
    let mut expressions = load_address(Family::of(prefix.addr()), end);
    expressions.push(bound(libc::NFT_CMP_GTE, prefix.network()));
    expressions.push(bound(libc::NFT_CMP_LTE, prefix.broadcast()));
    expressions
}

/// Passes packets of the transport protocol whose header has these bytes at `offset`.
pub(super) fn transport(protocol: i32, offset: u32, bytes: &[u8]) -> Vec<Attributes> {
    let field = load(libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, bytes.len() as u32);
    let protocol = meta(libc::NFT_META_L4PROTO, libc::NFT_CMP_EQ, [protocol as u8]);
    [protocol, vec![field, compare(libc::NFT_CMP_EQ, bytes)]].concat()
}

pub(super) fn message(kind: i32, family: i32, flags: NlmF, attributes: Attributes) -> Request {
    let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
    Request { kind, flags: flags | NlmF::ACK, header: vec![family as u8, 0, 0, 0], attributes }
}

/// One of our tables, by name.
#[derive(Clone, Copy)]
pub(super) struct Table(pub &'static str);

impl Table {
    pub(super) fn message(self, kind: i32, flags: NlmF, attributes: Attributes) -> Request {
        message(kind, libc::NFPROTO_INET, flags, attributes.text(OBJECT_TABLE, self.0))
    }

    pub(super) fn create(self) -> Request {
        let owned = nest().be32(TABLE_FLAGS, TABLE_F_OWNER);
        self.message(libc::NFT_MSG_NEWTABLE, NlmF::CREATE | NlmF::EXCL, owned)
    }

    /// `kind` is `filter` or `nat`.
    pub(super) fn chain(self, name: &str, kind: &str, hook: i32, priority: i32) -> Request {
        let hook = nest().be32(HOOK_NUMBER, hook as u32).be32(HOOK_PRIORITY, priority as u32);
        let chain = nest().text(CHAIN_NAME, name).nest(CHAIN_HOOK, hook).text(CHAIN_TYPE, kind);
        self.message(libc::NFT_MSG_NEWCHAIN, NlmF::CREATE, chain)
    }

    pub(super) fn rule(self, chain: &str, parts: &[Vec<Attributes>]) -> Request {
        let list = parts.concat().into_iter().fold(nest(), |list, item| list.nest(LIST_ITEM, item));
        let rule = nest().text(RULE_CHAIN, chain).nest(RULE_EXPRESSIONS, list);
        self.message(libc::NFT_MSG_NEWRULE, NlmF::CREATE | NlmF::APPEND, rule)
    }
}

/// Makes all the changes at once, or none.
pub(super) fn transact(socket: &mut Netlink, mut requests: Vec<Request>) -> Result<(), Error> {
    let marker = |kind: i32| Request {
        kind: kind as u16,
        flags: NlmF::empty(),
        header: vec![0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8],
        attributes: nest(),
    };
    requests.insert(0, marker(libc::NFNL_MSG_BATCH_BEGIN));
    requests.push(marker(libc::NFNL_MSG_BATCH_END));
    socket.batch(requests).map(drop)
}
