//! Transit rules: the policy rules that lead a relayed packet to the routing table of its source.
//!
//! The kernel tries rules one by one for each packet, so a single list with a rule for each source
//! would slow a busy relay. Sources are therefore grouped in blocks of sixteen addresses. One goto
//! rule for each block jumps to the block's own list, which ends in an unreachable rule. That
//! list's priority is the block's first IPv4 address as a number, which is far above the priorities
//! of the host's own rules.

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

/// The three rules that a source needs, in the order to add them: the lookup in the source's table,
/// the unreachable rule that ends the block's list, and the goto to that list. All the sources in a
/// block share the last two.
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
