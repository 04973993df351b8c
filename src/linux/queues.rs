//! The kernel's counts for an interface's transmit queue, through rtnetlink.

use neli::consts::nl::NlmF;
use neli::consts::rtnl::{Ifla, Rtm};

use super::netlink::{Attributes, Error, Netlink, Request, Response};

const IFINFOMSG_LENGTH: usize = 16;
const TCMSG_LENGTH: usize = 20;
/// The offset of the interface's index, in both `ifinfomsg` and `tcmsg`.
const INDEX_OFFSET: usize = 4;
const TCMSG_PARENT_OFFSET: usize = 12;
// From linux/pkt_sched.h and linux/gen_stats.h.
const TC_H_ROOT: u32 = u32::MAX;
const TCA_STATS_QUEUE: u16 = 3;
/// The offset of `drops` in `struct gnet_stats_queue`.
const QUEUE_DROPS_OFFSET: usize = 8;
/// The offsets of `tx_packets` and `tx_dropped` in `struct rtnl_link_stats64`.
const TX_PACKETS_OFFSET: usize = 8;
const TX_DROPPED_OFFSET: usize = 56;

/// Packet counts since the device was created.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DeviceCounts {
    pub sent: u64,
    pub dropped: u64,
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

fn request(kind: Rtm, flags: NlmF, header_length: usize, index: u32) -> Request {
    let mut header = vec![0; header_length];
    header[INDEX_OFFSET..][..4].copy_from_slice(&index.to_ne_bytes());
    Request { kind: kind.into(), flags, header, attributes: Attributes::default() }
}

impl Netlink {
    pub(crate) fn device_counts(&mut self, index: u32) -> Result<DeviceCounts, Error> {
        let responses =
            self.request(request(Rtm::Getlink, NlmF::empty(), IFINFOMSG_LENGTH, index))?;
        let counts = responses.first().and_then(|response| {
            let (_, attributes) = response.split::<IFINFOMSG_LENGTH>()?;
            let count = |at| field(attributes.get(Ifla::Stats64)?, at).map(u64::from_ne_bytes);
            Some(DeviceCounts {
                sent: count(TX_PACKETS_OFFSET)?,
                dropped: count(TX_DROPPED_OFFSET)?,
            })
        });
        counts.ok_or_else(|| Error::protocol("no statistics in the answer"))
    }

    /// How many packets the root qdisc and its children have dropped. Zero if there is no qdisc.
    pub(crate) fn qdisc_drops(&mut self, index: u32) -> Result<u32, Error> {
        // Dump all qdiscs, because the kernel would multicast its answer about a single qdisc to
        // every listener.
        let responses = self.request(request(Rtm::Getqdisc, NlmF::DUMP, TCMSG_LENGTH, index))?;
        let is_our_root = |response: &&Response| {
            let number = |offset| field(&response.payload, offset).map(u32::from_ne_bytes);
            number(INDEX_OFFSET) == Some(index) && number(TCMSG_PARENT_OFFSET) == Some(TC_H_ROOT)
        };
        let drops = responses.iter().find(is_our_root).and_then(|response| {
            let statistics = response.split::<TCMSG_LENGTH>()?.1.nested(libc::TCA_STATS2);
            field(statistics.get(TCA_STATS_QUEUE)?, QUEUE_DROPS_OFFSET).map(u32::from_ne_bytes)
        });
        Ok(drops.unwrap_or(0))
    }
}
