//! Reading the host's own firewall, which includes what `iptables-nft` has made.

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

/// What a rule does, leaving out what only observes.
fn steps(rule: &Attributes) -> Vec<(String, Attributes)> {
    let expressions = rule.nested(NFTA_RULE_EXPRESSIONS).each();
    let named = expressions
        .iter()
        .filter_map(|it| Some((it.get_text(NFTA_EXPR_NAME)?, it.nested(NFTA_EXPR_DATA))));
    named.filter(|(name, _)| name != "counter" && name != "log").collect()
}

fn refuses((name, data): &(String, Attributes)) -> bool {
    let verdict = data.nested(NFTA_IMMEDIATE_DATA).nested(NFTA_DATA_VERDICT);
    let code = verdict.array(NFTA_VERDICT_CODE).map(i32::from_be_bytes);
    match name.as_str() {
        "immediate" => code == Some(libc::NF_DROP),
        "target" => data.get_text(NFTA_TARGET_NAME).is_some_and(|target| target == "REJECT"),
        name => name == "reject",
    }
}

/// Whether the rule singles out the interface, and does not refuse its packets.
fn makes_way_for(rule: &Attributes, name: &str, index: u32) -> bool {
    let steps = steps(rule);
    let names_it = steps.iter().filter(|(step, _)| step == "cmp").any(|(_, data)| {
        let operand = data.nested(NFTA_CMP_DATA);
        operand.get_text(NFTA_DATA_VALUE).is_some_and(|text| text == name)
            || operand.get_u32(NFTA_DATA_VALUE) == Some(index)
    });
    names_it && !steps.iter().any(refuses)
}

/// The forward chains that end in a refusal, in tables with no rule that lets this interface
/// through. Each is given as `FAMILY TABLE CHAIN`.
pub(crate) fn chains_that_drop_forwarded(name: &str, index: u32) -> Result<Vec<String>, Error> {
    let socket = &mut Netlink::open(NlFamily::Netfilter, &[])?;
    let (chains, rules) =
        (dump(socket, libc::NFT_MSG_GETCHAIN)?, dump(socket, libc::NFT_MSG_GETRULE)?);
    let culprits = chains.iter().filter_map(|(table, chain)| {
        let family = match i32::from(table.0) {
            libc::NFPROTO_INET => "inet",
            libc::NFPROTO_IPV4 => "ip",
            libc::NFPROTO_IPV6 => "ip6",
            _ => return None,
        };
        let number = |bytes: Option<[u8; 4]>| bytes.map(i32::from_be_bytes);
        let forwards = number(chain.nested(NFTA_CHAIN_HOOK).array(NFTA_HOOK_HOOKNUM))?
            == libc::NF_INET_FORWARD;
        let title = chain.get_text(NFTA_CHAIN_NAME)?;
        let in_table = || rules.iter().filter(|rule| rule.0 == *table).map(|rule| &rule.1);
        let refuses_all = |rule: &Attributes| {
            rule.get_text(NFTA_RULE_CHAIN).as_ref() == Some(&title)
                && steps(rule).first().is_some_and(refuses)
        };
        let drops = number(chain.array(NFTA_CHAIN_POLICY)) == Some(libc::NF_DROP)
            || in_table().any(refuses_all);
        (forwards && drops && !in_table().any(|rule| makes_way_for(rule, name, index)))
            .then(|| format!("{family} {} {title}", table.1))
    });
    Ok(culprits.collect())
}
