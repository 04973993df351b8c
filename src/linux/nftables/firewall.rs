//! Reads the host's own firewall for `srpctl doctor`. Rules made with `iptables-nft` are included.

use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;

use super::constants::*;
use super::syntax::*;
use crate::linux::netlink::{Attributes, Error, Netlink};

/// A chain or a rule, with its table's family and name.
type Entry = ((u8, String), Attributes);

fn dump(socket: &mut Netlink, kind: i32) -> Result<Vec<Entry>, Error> {
    let responses = socket.request(message(kind, libc::NFPROTO_UNSPEC, NlmF::DUMP, nest()))?;
    let entries = responses.iter().filter_map(|response| {
        let ([family, ..], body) = response.split::<NFGENMSG_LENGTH>()?;
        Some(((family, body.get_text(OBJECT_TABLE)?), body))
    });
    Ok(entries.collect())
}

/// The name and data of each expression in a rule, except `counter` and `log`, which do not affect
/// the packet.
fn steps(rule: &Attributes) -> Vec<(String, Attributes)> {
    let expressions = rule.nested(NFTA_RULE_EXPRESSIONS).each();
    let named = expressions.iter().filter_map(|expression| {
        Some((expression.get_text(NFTA_EXPR_NAME)?, expression.nested(NFTA_EXPR_DATA)))
    });
    named.filter(|(name, _)| name != "counter" && name != "log").collect()
}

/// Whether an expression drops or rejects the packet.
fn refuses((name, data): &(String, Attributes)) -> bool {
    let verdict = data.nested(NFTA_IMMEDIATE_DATA).nested(NFTA_DATA_VERDICT);
    let code = verdict.array(NFTA_VERDICT_CODE).map(i32::from_be_bytes);
    match name.as_str() {
        "immediate" => code == Some(libc::NF_DROP),
        "target" => data.get_text(NFTA_TARGET_NAME).is_some_and(|target| target == "REJECT"),
        name => name == "reject",
    }
}

/// Whether the rule compares something with the interface's name or index, and neither drops nor
/// rejects.
fn allows_interface(rule: &Attributes, name: &str, index: u32) -> bool {
    let steps = steps(rule);
    let names_interface = steps.iter().filter(|(step, _)| step == "cmp").any(|(_, data)| {
        let operand = data.nested(NFTA_CMP_DATA);
        operand.get_text(NFTA_DATA_VALUE).is_some_and(|text| text == name)
            || operand.get_u32(NFTA_DATA_VALUE) == Some(index)
    });
    names_interface && !steps.iter().any(refuses)
}

/// The forward chains that drop or reject by default, in tables that have no rule to let this
/// interface through. Each chain is given as `FAMILY TABLE CHAIN`.
pub(crate) fn chains_that_drop_forwarded(name: &str, index: u32) -> Result<Vec<String>, Error> {
    let socket = &mut Netlink::open(NlFamily::Netfilter, &[])?;
    let (chains, rules) =
        (dump(socket, libc::NFT_MSG_GETCHAIN)?, dump(socket, libc::NFT_MSG_GETRULE)?);
    let dropping = chains.iter().filter_map(|(table, chain)| {
        let family = match i32::from(table.0) {
            libc::NFPROTO_INET => "inet",
            libc::NFPROTO_IPV4 => "ip",
            libc::NFPROTO_IPV6 => "ip6",
            _ => return None,
        };
        let number = |bytes: Option<[u8; 4]>| bytes.map(i32::from_be_bytes);
        let forwards = number(chain.nested(NFTA_CHAIN_HOOK).array(NFTA_HOOK_HOOKNUM))?
            == libc::NF_INET_FORWARD;
        let chain_name = chain.get_text(NFTA_CHAIN_NAME)?;
        let in_table = || rules.iter().filter(|rule| rule.0 == *table).map(|rule| &rule.1);
        let refuses_all = |rule: &Attributes| {
            rule.get_text(NFTA_RULE_CHAIN).as_ref() == Some(&chain_name)
                && steps(rule).first().is_some_and(refuses)
        };
        let drops = number(chain.array(NFTA_CHAIN_POLICY)) == Some(libc::NF_DROP)
            || in_table().any(refuses_all);
        (forwards && drops && !in_table().any(|rule| allows_interface(rule, name, index)))
            .then(|| format!("{family} {} {chain_name}", table.1))
    });
    Ok(dropping.collect())
}
