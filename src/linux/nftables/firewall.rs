//! Reads the host's own firewall for `srpctl doctor`. Rules made with `iptables-nft` are included.

use std::collections::BTreeMap;

use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;

use super::constants::*;
use super::syntax::*;
use crate::linux::netlink::{Attributes, Error, Netlink};

/// One step of a rule: the name of the expression, and its data.
pub(super) type Expression = (String, Attributes);

#[derive(Default)]
pub(super) struct Chain {
    /// The hook that calls the chain. `None` for a chain that only other chains call.
    pub hook: Option<i32>,
    pub drops_by_default: bool,
    pub rules: Vec<Vec<Expression>>,
}

pub(super) struct Set {
    /// The elements mark where ranges of keys begin and end.
    pub has_intervals: bool,
    pub elements: Vec<Attributes>,
}

pub(super) struct HostTable {
    /// One of the `NFPROTO_*` values.
    pub family: i32,
    pub name: String,
    /// Only the program that created the table can change it.
    pub owned: bool,
    pub chains: BTreeMap<String, Chain>,
    pub sets: BTreeMap<String, Set>,
}

/// The tables that see IPv4 or IPv6 packets.
pub(crate) struct Firewall(pub(super) Vec<HostTable>);

fn dump(
    socket: &mut Netlink,
    kind: i32,
    family: i32,
    filter: Attributes,
) -> Result<Vec<Attributes>, Error> {
    let responses = socket.request(message(kind, family, NlmF::DUMP, filter))?;
    let bodies = responses.iter().filter_map(|response| response.split::<NFGENMSG_LENGTH>());
    Ok(bodies.map(|(_, body)| body).collect())
}

impl Firewall {
    pub(crate) fn read() -> Result<Self, Error> {
        let (socket, mut tables) = (&mut Netlink::open(NlFamily::Netfilter, &[])?, Vec::new());
        for family in [libc::NFPROTO_INET, libc::NFPROTO_IPV4, libc::NFPROTO_IPV6] {
            for table in dump(socket, libc::NFT_MSG_GETTABLE, family, nest())? {
                tables.push(HostTable::read(socket, family, &table)?);
            }
        }
        Ok(Self(tables))
    }
}

impl HostTable {
    fn read(socket: &mut Netlink, family: i32, table: &Attributes) -> Result<Self, Error> {
        let name = table.get_text(NFTA_TABLE_NAME).unwrap_or_default();
        // Not every kind of dump obeys the table's name in the request.
        let mut list = |kind, filter: Attributes| {
            let mut found = dump(socket, kind, family, filter.text(OBJECT_TABLE, &name))?;
            found.retain(|object| object.get_text(OBJECT_TABLE).as_ref() == Some(&name));
            Ok::<_, Error>(found)
        };
        let mut chains = BTreeMap::<String, Chain>::new();
        for found in list(libc::NFT_MSG_GETCHAIN, nest())? {
            let chain = chains.entry(found.get_text(NFTA_CHAIN_NAME).unwrap_or_default());
            let hook = found.nested(NFTA_CHAIN_HOOK).get_be32(NFTA_HOOK_HOOKNUM);
            chain.or_insert(Chain {
                hook: hook.map(|hook| hook as i32),
                drops_by_default: found.get_be32(NFTA_CHAIN_POLICY) == Some(libc::NF_DROP as u32),
                rules: Vec::new(),
            });
        }
        for rule in list(libc::NFT_MSG_GETRULE, nest())? {
            let expressions = rule.nested(NFTA_RULE_EXPRESSIONS).each();
            let named = expressions.iter().filter_map(|expression| {
                Some((expression.get_text(NFTA_EXPR_NAME)?, expression.nested(NFTA_EXPR_DATA)))
            });
            let chain = chains.entry(rule.get_text(NFTA_RULE_CHAIN).unwrap_or_default());
            chain.or_default().rules.push(named.collect());
        }
        let mut sets = BTreeMap::new();
        for set in list(libc::NFT_MSG_GETSET, nest())? {
            let set_name = set.get_text(NFTA_SET_NAME).unwrap_or_default();
            let parts =
                list(libc::NFT_MSG_GETSETELEM, nest().text(NFTA_SET_ELEM_LIST_SET, &set_name))?;
            let elements =
                parts.iter().flat_map(|part| part.nested(NFTA_SET_ELEM_LIST_ELEMENTS).each());
            let flags = set.get_be32(NFTA_SET_FLAGS).unwrap_or(0);
            let has_intervals = flags & libc::NFT_SET_INTERVAL as u32 != 0;
            sets.insert(set_name, Set { has_intervals, elements: elements.collect() });
        }
        let owned = table.get_be32(NFTA_TABLE_FLAGS).unwrap_or(0) & NFT_TABLE_F_OWNER != 0;
        Ok(Self { family, name, owned, chains, sets })
    }
}
