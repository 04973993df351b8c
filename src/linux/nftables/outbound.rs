//! In an encrypted network, two tables that prepare this host's packets for encryption. In `nft`
//! syntax, with like rules for IPv6:
//!
//! ```text
//! table inet srp_outbound {
//!     chain output {                       # of type route, so a marked packet is routed again
//!         TCP_TO_MEMBER rt ipsec missing meta mark != RELEASED meta mark set DEFERRED
//!     }
//!     chain postrouting {                  # for a packet that is about to be masqueraded
//!         TCP_TO_MEMBER meta mark 0 meta mark set DEFERRED
//!     }
//!     chain divert {                       # likewise, and only with `esp4_offload`
//!         oifname DEVICE ip saddr != OURS meta mark set DIVERTED
//!     }
//! }
//! table inet srp_release { chain output { meta mark RELEASED notrack } }
//! ```
//!
//! A TCP socket whose own route leads to ESP loses segmentation offload, and takes each segment
//! through the stack by itself. So an IPsec policy exempts unmarked TCP, which leaves the socket a plain
//! route to `srp0`, and the mark then brings each burst of segments under its peer's policy. A packet
//! that escapes the mark only reaches the daemon, which has it encrypted like a held one.
//!
//! With the module `esp4_offload`, the kernel reserves a burst's sequence numbers by the count of
//! segments that the burst states. One from a virtual machine states none, so its numbers, and with them
//! the cipher's nonces, are used again. Forwarded packets are then diverted to the daemon, by a mark that
//! another policy exempts, and the daemon reads them as single segments.
//!
//! Connection tracking has seen a held packet already. If that packet was masqueraded, tracking it
//! again would translate its port a second time.

use std::net::IpAddr;

use ipnet::IpNet;
use libc::{NF_INET_LOCAL_OUT, NF_INET_POST_ROUTING, NF_IP_PRI_NAT_SRC};

use super::fence::EARLIEST_PRIORITY;
use super::marks::Bearer::Packet;
use super::marks::{DEFERRED, DIVERTED, Marks, RELEASED};
use super::owned::TableOwner;
use super::syntax::*;
use crate::linux::netlink::{Attributes, Error};
use crate::linux::routes::{Family, octets};

const TABLE: Table = Table("srp_outbound");
const RELEASE: Table = Table("srp_release");
/// After the host's own chains that set marks or change destinations, and before it changes sources.
const PRIORITY: i32 = NF_IP_PRI_NAT_SRC - 1;

/// The two tables.
pub(crate) struct Outbound {
    table: TableOwner,
    _release_table: TableOwner,
    own: [IpAddr; 2],
    is_diverting: bool,
}

/// Matches the packets of `address`'s family that have another address at this end.
fn is_not(end: End, address: IpAddr) -> Vec<Attributes> {
    let differs = compare(libc::NFT_CMP_NEQ, octets(address));
    [load_address(Family::of(address), end), vec![differs]].concat()
}

impl Outbound {
    pub(crate) fn create(prefixes: [IpNet; 2], own: [IpAddr; 2]) -> Result<Self, Error> {
        let mut requests = vec![
            TABLE.chain("output", "route", NF_INET_LOCAL_OUT, PRIORITY),
            TABLE.chain("postrouting", "filter", NF_INET_POST_ROUTING, PRIORITY),
        ];
        // A filter chain of the host's may have marked an exempt packet without routing it again.
        let is_new = meta(libc::NFT_META_MARK, libc::NFT_CMP_NEQ, RELEASED.to_ne_bytes());
        let exempt = [
            ("output", [stays_clear(), is_new].concat()),
            ("postrouting", Packet.has(Marks::NONE)),
        ];
        for (chain, is_exempt) in exempt {
            requests.extend(prefixes.into_iter().zip(own).map(|(prefix, own)| {
                let parts = [
                    of_protocol(libc::IPPROTO_TCP),
                    address_in(End::Destination, prefix),
                    is_not(End::Destination, own),
                    is_exempt.clone(),
                    Packet.set(DEFERRED),
                ];
                TABLE.rule(chain, &parts)
            }));
        }
        let (mut table, mut release) = (TableOwner::open(TABLE)?, TableOwner::open(RELEASE)?);
        table.replace(requests)?;
        let untrack = [Packet.has(Marks::only(RELEASED)), vec![expression("notrack", nest())]];
        // A kernel that refuses this has no connection tracking, and so no need of it.
        let _ = release.replace(vec![
            RELEASE.chain("output", "filter", NF_INET_LOCAL_OUT, EARLIEST_PRIORITY),
            RELEASE.rule("output", &untrack),
        ]);
        Ok(Self { table, _release_table: release, own, is_diverting: false })
    }

    pub(crate) fn is_diverting(&self) -> bool {
        self.is_diverting
    }

    /// From now on, diverts all that the host forwards to `device`.
    pub(crate) fn divert_forwarded(&mut self, device: &str) -> Result<(), Error> {
        let mut requests = vec![TABLE.chain("divert", "filter", NF_INET_POST_ROUTING, PRIORITY)];
        requests.extend(self.own.map(|own| {
            TABLE.rule("divert", &[to(device), is_not(End::Source, own), Packet.set(DIVERTED)])
        }));
        self.table.change(requests)?;
        self.is_diverting = true;
        Ok(())
    }
}
