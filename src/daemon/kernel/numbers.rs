//! The names and numbers of what srpd puts in the kernel. `docs/architecture.md` lists the rules.
//!
//! When the kernel adds or deletes a rule, it takes a missing `from` or `to` to match any. So rules
//! that differ only in having one must not share a priority.

use crate::linux::routes::{Family, Rule, Verdict};

pub(crate) const TUN_NAME: &str = "srp0";
pub(crate) const TUNNEL_NAME: &str = "srp1";
pub(crate) const TUNNEL_PORT: u16 = 7707;

pub(crate) const OWN_TABLE: u32 = 7700;
pub(crate) const SUBNET_TABLE: u32 = 7701;
pub(crate) const MEMBER_TABLE: u32 = 7702;
pub(crate) const GATEWAY_TABLE: u32 = 7703;

#[derive(Clone, Copy)]
pub(crate) enum Priority {
    /// Nothing goes from the tunnel back into the mesh.
    NoReentry = 764,
    LanToMembers,
    ExitToMembers,
    LanToSubnets,
    ToSubnets,
    /// From a LAN to the gateway, and from the tunnel to a LAN or an exit.
    Onward,
    Own,
    /// Jumps to the rules for a block of sources.
    Transit,
    Refusal,
    /// Keeps an interface that we make forward from forwarding elsewhere.
    Fence,
    /// Of the mesh's packets alone.
    NarrowRefusal,
    /// After a VPN's rules, and before the main table.
    Gateway = 32765,
}

pub(crate) fn rule(family: Family, priority: Priority, incoming: &str, verdict: Verdict) -> Rule {
    let (priority, incoming) = (priority as u32, incoming.to_owned());
    Rule { family, priority, invert: false, incoming, from: None, to: None, verdict }
}
