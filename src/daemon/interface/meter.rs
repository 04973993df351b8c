//! Counts the packets that an interface has sent, and those that its transmit queues have dropped.
//!
//! The kernel's counters restart from zero when a qdisc is replaced or a station expires, so the
//! meter adds up their increments.

use std::collections::BTreeMap;

use srp_proto::Mac;

use crate::linux::nl80211::Station;
use crate::linux::{Error, Netlink};

/// Counts of packets of every kind and origin, including relayed ones. Neither count ever
/// decreases. The kernel may count a large packet that uses segmentation offload as one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct QueueCounts {
    pub sent: u64,
    pub dropped: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Counter {
    Sent,
    DeviceDrops,
    QdiscDrops,
    /// mac80211 has a queue for each station in place of a qdisc.
    StationDrops(Mac),
}

type Reading = BTreeMap<Counter, u64>;

#[derive(Default)]
pub(super) struct Meter {
    last: Option<Reading>,
    /// Frames that the queue has refused since the last reading and that the daemon kept for a
    /// retry. The kernel counts these as drops, but nothing was lost.
    retried: u64,
    totals: QueueCounts,
}

impl Meter {
    /// Reads the kernel's counters, and returns the totals since the first call. `stations` are
    /// a mac80211 radio's.
    pub(crate) fn read(
        &mut self,
        netlink: &mut Netlink,
        stations: &[Station],
        index: u32,
    ) -> Result<QueueCounts, Error> {
        let device = netlink.device_counts(index)?;
        let mut reading = Reading::from([
            (Counter::Sent, device.sent),
            (Counter::DeviceDrops, device.dropped),
            (Counter::QdiscDrops, netlink.qdisc_drops(index)?.into()),
        ]);
        let drops = |station: &Station| (Counter::StationDrops(station.mac), station.drops);
        reading.extend(stations.iter().map(drops));
        Ok(self.add(reading))
    }

    /// The totals at the last reading, if there has been one.
    pub(crate) fn totals(&self) -> Option<QueueCounts> {
        self.last.as_ref().map(|_| self.totals)
    }

    /// Leaves `refusals` drops out of the next reading, because the daemon kept those frames for a
    /// retry.
    pub(super) fn discount_retried(&mut self, refusals: u64) {
        self.retried += refusals;
    }

    fn add(&mut self, reading: Reading) -> QueueCounts {
        let last = self.last.as_ref().unwrap_or(&reading);
        let mut dropped = 0u64;
        for (counter, count) in &reading {
            let growth = count.checked_sub(last.get(counter).copied().unwrap_or(0));
            let total =
                if *counter == Counter::Sent { &mut self.totals.sent } else { &mut dropped };
            *total = total.saturating_add(growth.unwrap_or(*count));
        }
        let lost = dropped.saturating_sub(std::mem::take(&mut self.retried));
        self.totals.dropped = self.totals.dropped.saturating_add(lost);
        self.last = Some(reading);
        self.totals
    }
}

#[cfg(test)]
mod tests {
    use super::Counter::*;
    use super::*;

    #[test]
    fn totals_outlast_counters_that_begin_again_and_leave_out_retried_frames() {
        let (mut meter, station) = (Meter::default(), StationDrops(Mac([2; 6])));
        let mut add = |retried, reading: &[(Counter, u64)]| {
            meter.discount_retried(retried);
            let QueueCounts { sent, dropped } = meter.add(reading.iter().copied().collect());
            (sent, dropped)
        };
        assert_eq!(add(0, &[(Sent, 100), (QdiscDrops, 50)]), (0, 0));
        assert_eq!(add(0, &[(Sent, 110), (QdiscDrops, 55), (station, 2)]), (10, 7));
        assert_eq!(add(0, &[(Sent, 120), (QdiscDrops, 3)]), (20, 10));
        assert_eq!(add(4, &[(Sent, 120), (QdiscDrops, 8)]), (20, 11));
        assert_eq!(add(9, &[(Sent, 120), (QdiscDrops, 8)]), (20, 11));
        assert_eq!(add(0, &[(Sent, 120), (QdiscDrops, 9)]), (20, 12));
    }
}
