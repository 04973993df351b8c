//! In an encrypted network, two tables that prepare this host's packets for encryption. In `nft`
//! syntax, with like rules for IPv6:
//!
//! ```text
//! table inet srp_outbound {
//!     chain divert {                       # only with `esp4_offload`
//!         oifname DEVICE ip saddr != OURS meta mark set DIVERTED
//!     }
//! }
//! table inet srp_release { chain output { meta mark RELEASED notrack } }
//! ```
//!
//! With the module `esp4_offload`, the kernel reserves a burst's sequence numbers by the count of
//! segments that the burst states. One from a virtual machine states none, so its numbers, and with them
//! the cipher's nonces, are used again. Forwarded packets are then diverted to the daemon, by a mark that
//! an IPsec policy exempts, and the daemon reads them as single segments.
//!
//! Connection tracking has seen a held packet already. If that packet was masqueraded, tracking it
//! again would translate its port a second time.

use std::net::IpAddr;

use libc::{NF_INET_LOCAL_OUT, NF_INET_POST_ROUTING, NF_IP_PRI_NAT_SRC};

use super::fence::EARLIEST_PRIORITY;
use super::marks::Bearer::Packet;
use super::marks::{DIVERTED, Marks, RELEASED};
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
    pub(crate) fn create(own: [IpAddr; 2]) -> Result<Self, Error> {
        let (mut table, mut release) = (TableOwner::open(TABLE)?, TableOwner::open(RELEASE)?);
        table.replace(Vec::new())?;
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
