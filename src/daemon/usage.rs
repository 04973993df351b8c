//! Which of this node's routes carry packets, by the kernel's counters.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::identity::{MemberId, Network};
use crate::linux::Error;
use crate::linux::nftables::Counters;
use crate::time::Time;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct Usage {
    counters: Counters,
    network: Network,
    /// Each watched destination's count at the last poll.
    sent: BTreeMap<MemberId, u64>,
    polled: Time,
}

impl Usage {
    pub fn open(network: Network) -> Result<Self, Error> {
        let counters = Counters::create(network.prefix6)?;
        Ok(Self { counters, network, sent: BTreeMap::new(), polled: Time::ZERO })
    }

    pub fn watch(&mut self, destination: MemberId) -> Result<(), Error> {
        if !self.sent.contains_key(&destination) {
            self.counters.watch(self.network.addresses(destination))?;
            self.sent.insert(destination, 0);
        }
        Ok(())
    }

    pub fn unwatch(&mut self, destination: MemberId) -> Result<(), Error> {
        self.counters.unwatch(self.network.addresses(destination))?;
        self.sent.remove(&destination);
        Ok(())
    }

    pub fn due(&self) -> Option<Time> {
        (!self.sent.is_empty()).then(|| self.polled + POLL_INTERVAL)
    }

    /// The destinations that were sent packets since the last poll.
    pub fn poll(&mut self, now: Time) -> Result<Vec<MemberId>, Error> {
        self.polled = now;
        let mut totals = BTreeMap::<MemberId, u64>::new();
        for (address, packets) in self.counters.read()? {
            if let Some(member) = self.network.owner(address) {
                *totals.entry(member).or_default() += packets;
            }
        }
        totals.retain(|member, total| self.sent.insert(*member, *total) != Some(*total));
        Ok(totals.into_keys().collect())
    }
}
