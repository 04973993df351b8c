//! The rules that lead a relayed packet to its source's table.
//!
//! The kernel tries rules one by one for each packet, so a rule for each source in one list would
//! slow a busy relay. Sources are therefore grouped in blocks of sixteen addresses. One rule jumps
//! to a block's list, which ends in a refusal. The list's priority is the block's first IPv4
//! address as a number, far beyond the host's own rules.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use srp_proto::identity::{MemberId, Network};

use super::numbers::{Priority, rule};
use crate::linux::routes::{Family, Rule, Verdict};

const BLOCK_BITS: u8 = 4;

pub(super) fn block_of(source: MemberId) -> RangeInclusive<MemberId> {
    let mask = (1 << BLOCK_BITS) - 1;
    MemberId(source.0 & !mask)..=MemberId(source.0 | mask)
}

/// The source's own rule, then the two that it shares with its block, in the order to add them.
pub(crate) fn rules(
    network: &Network,
    source: MemberId,
    family: Family,
    interface: &str,
) -> [Rule; 3] {
    let own = IpNet::from(network.addresses(source)[family as usize]);
    let narrowest = network.prefixes()[family as usize].prefix_len();
    let block = IpNet::new_assert(own.addr(), narrowest.max(own.prefix_len() - BLOCK_BITS)).trunc();
    let list = block_of(source).start().0;
    let jump = rule(family, Priority::Transit, interface, Verdict::Goto(list));
    let jump = Rule { from: Some(block), ..jump };
    [
        Rule {
            priority: list,
            from: Some(own),
            verdict: Verdict::Lookup(source.0),
            ..jump.clone()
        },
        Rule { priority: list + 1, verdict: Verdict::Unreachable, ..jump.clone() },
        jump,
    ]
}
