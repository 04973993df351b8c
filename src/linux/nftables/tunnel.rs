//! The filter that decides which packets may enter and leave the tunnel, and a gateway's NAT. The
//! tunnel carries traffic for granted subnets and gateways between two members. In `nft` syntax:
//!
//! ```text
//! table inet srp_tunnel {
//!     chain input {
//!         udp dport PORT iifname MESH ip saddr PREFIX ip daddr PREFIX accept
//!         udp dport PORT drop
//!     }
//!     chain forward {
//!         iifname TUNNEL oifname LAN ip daddr SUBNET accept
//!         iifname TUNNEL oifname EXIT meta nfproto FAMILY accept
//!         iifname TUNNEL drop
//!         iifname LAN ip saddr SUBNET accept                     # from here on, only with NAT
//!         oifname TUNNEL ct state != established,related drop
//!     }
//!     chain postrouting { ip daddr { SUBNET, PREFIX } accept; iifname TUNNEL masquerade }
//! }
//! ```

use std::collections::BTreeSet;

use ipnet::IpNet;
use libc::{NF_ACCEPT, NF_DROP};
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;

use super::constants::*;
use super::syntax::*;
use crate::linux::netlink::{Attributes, Error, Netlink, Request};
use crate::linux::routes::Family;

const TABLE: Table = Table("srp_tunnel");
const ESTABLISHED_OR_RELATED: u32 = ct_state_bit(IP_CT_ESTABLISHED) | ct_state_bit(IP_CT_RELATED);
const UDP_DESTINATION_PORT_OFFSET: u32 = 2;
/// Ahead of the input chain of the table `srp`, so that a packet dropped here is not counted there.
const INPUT_PRIORITY: i32 = libc::NF_IP_PRI_RAW - 10;

/// Everything that the table's rules depend on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TunnelPolicy {
    pub device: &'static str,
    pub port: u16,
    pub mesh_interfaces: Vec<String>,
    /// The members' IPv4 range, in which the outer packets are addressed.
    pub prefix: IpNet,
    pub nat: bool,
    /// This member's own subnets, which are routed without NAT, and their interfaces.
    pub lans: BTreeSet<(IpNet, String)>,
    /// The uplink interfaces through which this member, as a gateway, lets the mesh out.
    pub exits: BTreeSet<(Family, String)>,
}

fn from(name: &str) -> Vec<Attributes> {
    interface(libc::NFT_META_IIFNAME, libc::NFT_CMP_EQ, name)
}

fn to(name: &str) -> Vec<Attributes> {
    interface(libc::NFT_META_OIFNAME, libc::NFT_CMP_EQ, name)
}

/// A rule that gives the verdict `code` to the packets that meet all the conditions.
fn rule_with_verdict(chain: &str, conditions: &[Vec<Attributes>], code: i32) -> Request {
    TABLE.rule(chain, &[conditions.concat(), verdict(code)])
}

impl TunnelPolicy {
    fn filter(&self) -> Vec<Request> {
        let port =
            || transport(libc::IPPROTO_UDP, UDP_DESTINATION_PORT_OFFSET, &self.port.to_be_bytes());
        let members = |end| address_in(end, self.prefix);
        let mut requests = vec![
            TABLE.chain("input", "filter", libc::NF_INET_LOCAL_IN, INPUT_PRIORITY),
            TABLE.chain("forward", "filter", libc::NF_INET_FORWARD, libc::NF_IP_PRI_FILTER),
        ];
        for name in &self.mesh_interfaces {
            let wrapped = [port(), from(name), members(End::Source), members(End::Destination)];
            requests.push(rule_with_verdict("input", &wrapped, NF_ACCEPT));
        }
        requests.push(rule_with_verdict("input", &[port()], NF_DROP));
        for (subnet, lan) in &self.lans {
            let granted = [from(self.device), to(lan), address_in(End::Destination, *subnet)];
            requests.push(rule_with_verdict("forward", &granted, NF_ACCEPT));
        }
        for (family, exit) in &self.exits {
            let outward = [from(self.device), to(exit), of_family(*family)];
            requests.push(rule_with_verdict("forward", &outward, NF_ACCEPT));
        }
        requests.push(rule_with_verdict("forward", &[from(self.device)], NF_DROP));
        requests
    }

    fn masquerade(&self) -> Vec<Request> {
        let exempt =
            |to| rule_with_verdict("postrouting", &[address_in(End::Destination, to)], NF_ACCEPT);
        let mut requests = vec![TABLE.chain(
            "postrouting",
            "nat",
            libc::NF_INET_POST_ROUTING,
            libc::NF_IP_PRI_NAT_SRC,
        )];
        for (subnet, lan) in &self.lans {
            let inside = [from(lan), address_in(End::Source, *subnet)];
            requests.extend([rule_with_verdict("forward", &inside, NF_ACCEPT), exempt(*subnet)]);
        }
        requests.extend([
            rule_with_verdict("forward", &[to(self.device), unsolicited()], NF_DROP),
            // The tunnel's outer packets also appear to come in by the tunnel device, and must not
            // be masqueraded.
            exempt(self.prefix),
            TABLE.rule("postrouting", &[from(self.device), vec![expression("masq", nest())]]),
        ]);
        requests
    }
}

/// Matches `ct state != established,related`.
fn unsolicited() -> Vec<Attributes> {
    let mask = nest()
        .be32(NFTA_BITWISE_SREG, REGISTER)
        .be32(NFTA_BITWISE_DREG, REGISTER)
        .be32(NFTA_BITWISE_LEN, size_of::<u32>() as u32)
        .nest(NFTA_BITWISE_MASK, value(ESTABLISHED_OR_RELATED.to_ne_bytes()))
        .nest(NFTA_BITWISE_XOR, value([0; 4]));
    let state = nest().be32(NFTA_CT_DREG, REGISTER).be32(NFTA_CT_KEY, libc::NFT_CT_STATE as u32);
    vec![expression("ct", state), expression("bitwise", mask), compare(libc::NFT_CMP_EQ, [0; 4])]
}

/// The nftables table `inet srp_tunnel`. The kernel deletes the table when `socket` closes.
pub(crate) struct TunnelTable {
    socket: Netlink,
    applied: Option<TunnelPolicy>,
}

impl TunnelTable {
    pub(crate) fn open() -> Result<Self, Error> {
        Ok(Self { socket: Netlink::open(NlFamily::Netfilter, &[])?, applied: None })
    }

    /// Replaces the table atomically. Does nothing if `policy` is already applied.
    pub(crate) fn apply(&mut self, policy: TunnelPolicy) -> Result<(), Error> {
        if self.applied.as_ref() == Some(&policy) {
            return Ok(());
        }
        let delete = || TABLE.message(libc::NFT_MSG_DELTABLE, NlmF::empty(), nest());
        let mut requests = Vec::from_iter(self.applied.is_some().then(delete));
        requests.push(TABLE.create());
        requests.extend(policy.filter());
        if policy.nat {
            requests.extend(policy.masquerade());
        }
        transact(&mut self.socket, requests)?;
        self.applied = Some(policy);
        Ok(())
    }
}
