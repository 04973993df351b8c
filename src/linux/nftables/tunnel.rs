//! Who may use the tunnel, and a gateway's NAT. In `nft` syntax:
//!
//! ```text
//! table inet srp_tunnel {
//!     chain input { udp dport PORT iifname != MESH drop }
//!     # On a gateway that does NAT:
//!     chain forward { ip saddr SUBNET accept; oifname TUNNEL ct state != established,related drop }
//!     chain postrouting { ip daddr { SUBNET, PREFIX } accept; iifname TUNNEL masquerade }
//! }
//! ```

use ipnet::IpNet;
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;

use super::syntax::*;
use crate::linux::netlink::{Attributes, Error, Netlink};

const TABLE: Table = Table("srp_tunnel");
const ESTABLISHED_OR_RELATED: u32 = 2 | 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TunnelPolicy {
    pub device: &'static str,
    pub port: u16,
    pub mesh_interfaces: Vec<String>,
    /// The members' IPv4 range, in which the outer packets are addressed.
    pub prefix: IpNet,
    pub nat: bool,
    /// This member's own, which are routed without NAT.
    pub subnets: Vec<IpNet>,
}

fn interface(key: i32, operator: i32, name: &str) -> Vec<Attributes> {
    let mut padded = name.as_bytes().to_vec();
    padded.resize(libc::IFNAMSIZ, 0);
    meta(key, operator, padded)
}

fn unsolicited() -> Vec<Attributes> {
    let mask = (nest().be32(1, REGISTER).be32(2, REGISTER).be32(3, 4))
        .nest(4, value(ESTABLISHED_OR_RELATED.to_ne_bytes()))
        .nest(5, value([0; 4]));
    vec![
        expression("ct", nest().be32(1, REGISTER).be32(2, libc::NFT_CT_STATE as u32)),
        expression("bitwise", mask),
        compare(libc::NFT_CMP_EQ, [0; 4]),
    ]
}

pub struct TunnelTable {
    socket: Netlink,
    applied: Option<TunnelPolicy>,
}

impl TunnelTable {
    pub fn open() -> Result<Self, Error> {
        Ok(Self { socket: Netlink::open(NlFamily::Netfilter, &[])?, applied: None })
    }

    /// Replaces the table in one step, unless it is already so.
    pub fn apply(&mut self, policy: TunnelPolicy) -> Result<(), Error> {
        if self.applied.as_ref() == Some(&policy) {
            return Ok(());
        }
        let mut stranger = vec![transport(libc::IPPROTO_UDP, 2, &policy.port.to_be_bytes())];
        let others = policy.mesh_interfaces.iter();
        stranger
            .extend(others.map(|name| interface(libc::NFT_META_IIFNAME, libc::NFT_CMP_NEQ, name)));
        stranger.push(verdict(libc::NF_DROP));
        let delete = || TABLE.message(libc::NFT_MSG_DELTABLE, NlmF::empty(), nest());
        let mut requests = Vec::from_iter(self.applied.is_some().then(delete));
        requests.extend([
            TABLE.create(),
            TABLE.chain("input", "filter", libc::NF_INET_LOCAL_IN, -310),
            TABLE.rule("input", &stranger),
        ]);
        if policy.nat {
            requests.push(TABLE.chain("forward", "filter", libc::NF_INET_FORWARD, 0));
            requests.push(TABLE.chain("postrouting", "nat", libc::NF_INET_POST_ROUTING, 100));
            for subnet in &policy.subnets {
                for (chain, end) in [("forward", End::Source), ("postrouting", End::Destination)] {
                    requests.push(
                        TABLE.rule(chain, &[address_in(end, *subnet), verdict(libc::NF_ACCEPT)]),
                    );
                }
            }
            // An outer packet too seems to come from the tunnel's device.
            let outer = address_in(End::Destination, policy.prefix);
            requests.push(TABLE.rule("postrouting", &[outer, verdict(libc::NF_ACCEPT)]));
            let tunnel = |key| interface(key, libc::NFT_CMP_EQ, policy.device);
            let (inward, outward) =
                (tunnel(libc::NFT_META_OIFNAME), tunnel(libc::NFT_META_IIFNAME));
            requests.push(TABLE.rule("forward", &[inward, unsolicited(), verdict(libc::NF_DROP)]));
            requests.push(TABLE.rule("postrouting", &[outward, vec![expression("masq", nest())]]));
        }
        transact(&mut self.socket, requests)?;
        self.applied = Some(policy);
        Ok(())
    }
}
