//! What an interface has sent, and what its own queues have dropped.
//!
//! The kernel's counts begin again when a qdisc is replaced or a station is forgotten, so only
//! their growth is added up.

use std::collections::BTreeMap;

use srp_proto::Mac;

use crate::linux::nl80211::Nl80211;
use crate::linux::{Error, Netlink};

/// Packets of every kind and origin, relayed ones included. Neither count ever goes down. The
/// kernel may count a large offloaded packet as one.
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
    /// mac80211 queues for each station, in place of a qdisc.
    StationDrops(Mac),
}

type Reading = BTreeMap<Counter, u64>;

#[derive(Default)]
pub(super) struct Meter {
    last: Option<Reading>,
    /// Drops that the kernel has counted since then, and that lost nothing.
    excused: u64,
    totals: QueueCounts,
}

impl Meter {
    /// The counts since the first call. `wifi` is for a mac80211 radio.
    pub(crate) fn read(
        &mut self,
        netlink: &mut Netlink,
        wifi: Option<&mut Nl80211>,
        index: u32,
    ) -> Result<QueueCounts, Error> {
        let device = netlink.device_counts(index)?;
        let mut reading = Reading::from([
            (Counter::Sent, device.sent),
            (Counter::DeviceDrops, device.dropped),
            (Counter::QdiscDrops, netlink.qdisc_drops(index)?.into()),
        ]);
        let stations = wifi.map(|wifi| wifi.station_drops(index)).transpose()?.unwrap_or_default();
        reading
            .extend(stations.into_iter().map(|(mac, count)| (Counter::StationDrops(mac), count)));
        Ok(self.add(reading))
    }

    /// As of the last reading, if there has been one.
    pub(crate) fn totals(&self) -> Option<QueueCounts> {
        self.last.as_ref().map(|_| self.totals)
    }

    /// The queue has refused so many frames, which the daemon kept in order to try again.
    pub(super) fn excuse(&mut self, refusals: u64) {
        self.excused += refusals;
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
        let lost = dropped.saturating_sub(std::mem::take(&mut self.excused));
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
        let mut add = |excused, reading: &[(Counter, u64)]| {
            meter.excuse(excused);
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
