//! What this host sends to and receives from other members, by the kernel's counters.

use std::collections::BTreeMap;
use std::time::Duration;

use srp_proto::identity::{MemberId, Network};
use srp_proto::{Time, Traffic, Volume};

use super::numbers::TUNNEL_NAME;
use crate::linux::Error;
use crate::linux::nftables::Counters;

/// A member's counters outlast its route, and its last tally, by this long.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Watched {
    /// The kernel's counts at the last poll: sent and received.
    counts: [Volume; 2],
    /// Held packets, which the daemon sent itself.
    released: Volume,
    /// The kernel's count includes packets that were sent while there was no route.
    counted_held: bool,
    routed: bool,
    until: Time,
}

pub(crate) struct Usage {
    counters: Counters,
    network: Network,
    watched: BTreeMap<MemberId, Watched>,
    due: Option<Time>,
}

impl Usage {
    pub(crate) fn open(network: Network, me: MemberId) -> Result<Self, Error> {
        let counters = Counters::create(network.addresses(me), network.prefix6, TUNNEL_NAME)?;
        Ok(Self { counters, network, watched: BTreeMap::new(), due: None })
    }

    fn watch(&mut self, now: Time, member: MemberId) -> Result<&mut Watched, Error> {
        if !self.watched.contains_key(&member) {
            self.counters.watch(self.network.addresses(member))?;
        }
        self.due.get_or_insert(now + LINGER);
        let watched = self.watched.entry(member).or_default();
        watched.until = now + LINGER;
        Ok(watched)
    }

    /// There is a route to `member`, and `released` has just left along it.
    pub(crate) fn route_added(
        &mut self,
        now: Time,
        member: MemberId,
        released: Volume,
    ) -> Result<(), Error> {
        let was_unrouted = self.watched.get(&member).is_some_and(|watched| !watched.routed);
        let watched = self.watch(now, member)?;
        watched.counted_held |= was_unrouted;
        (watched.routed, watched.released) = (true, watched.released + released);
        self.due = Some(now);
        Ok(())
    }

    pub(crate) fn route_removed(&mut self, now: Time, member: MemberId) {
        if let Some(watched) = self.watched.get_mut(&member) {
            (watched.routed, watched.until) = (false, now + LINGER);
        }
    }

    /// Bytes from `member` since we began to count them.
    pub(crate) fn received(&mut self, now: Time, member: MemberId) -> Result<u64, Error> {
        self.watch(now, member)?;
        self.counters.received(self.network.addresses(member))
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    /// The traffic with each route's destination since the last poll. The next is due after
    /// `interval`.
    pub(crate) fn poll(
        &mut self,
        now: Time,
        interval: Duration,
    ) -> Result<Vec<(MemberId, Traffic)>, Error> {
        let next = |it: &Watched| if it.routed { now + interval } else { it.until };
        self.due = self.watched.values().map(next).min().map(|it| it.max(now + interval));
        self.watched.retain(|member, watched| {
            next(watched) > now || self.counters.unwatch(self.network.addresses(*member)).is_err()
        });
        let mut totals = BTreeMap::<MemberId, [Volume; 2]>::new();
        for (direction, counts) in self.counters.totals()?.into_iter().enumerate() {
            for (member, volume) in
                counts.iter().filter_map(|(at, volume)| Some((self.network.owner(*at)?, volume)))
            {
                let total = &mut totals.entry(member).or_default()[direction];
                *total = *total + *volume;
            }
        }
        let routed = self.watched.iter_mut().filter(|(_, watched)| watched.routed);
        let news = routed.map(|(member, watched)| {
            let [sent, received] = totals.get(member).copied().unwrap_or(watched.counts);
            let before = std::mem::replace(&mut watched.counts, [sent, received]);
            let start = if std::mem::take(&mut watched.counted_held) { sent } else { before[0] };
            let sent = sent.since(start) + std::mem::take(&mut watched.released);
            (*member, Traffic { sent, heard: received.since(before[1]).packets })
        });
        Ok(news.collect())
    }
}
