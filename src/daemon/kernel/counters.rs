//! Tracks this host's traffic to and from other members, using the nftables counters.

use std::collections::BTreeMap;
use std::time::Duration;

use srp_proto::identity::{MemberId, Network};
use srp_proto::{Time, Traffic, Volume};

use super::numbers::{TUN_NAME, TUNNEL_NAME};
use crate::linux::Error;
use crate::linux::nftables::Counters;

/// How long a member's counters are kept after its route is removed, or after the node last asked
/// for the bytes received from the member.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Watched {
    /// The kernel's counts at the last poll: sent and received.
    counts: [Volume; 2],
    /// Held packets that the daemon has sent since the last poll, bypassing the kernel's counters.
    released: Volume,
    /// The kernel's count of sent packets includes some that were sent while there was no route, so
    /// the next poll must discard the count's increase.
    counted_held: bool,
    /// This node has a route to the member.
    routed: bool,
    /// When to delete the counters, if there is no route.
    until: Time,
}

pub(crate) struct TrafficCounters {
    counters: Counters,
    network: Network,
    watched: BTreeMap<MemberId, Watched>,
    due: Option<Time>,
}

impl TrafficCounters {
    pub(crate) fn open(network: Network, me: MemberId) -> Result<Self, Error> {
        let counters =
            Counters::create(network.addresses(me), network.prefix6, TUN_NAME, TUNNEL_NAME)?;
        Ok(Self { counters, network, watched: BTreeMap::new(), due: None })
    }

    pub(super) fn count_only_authentic(&mut self) -> Result<(), Error> {
        self.counters.count_only_authentic()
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

    /// Starts or continues counting for a route to `member`. `released` is the volume of held
    /// packets that the daemon has just sent along the route.
    pub(crate) fn route_added(
        &mut self,
        now: Time,
        member: MemberId,
        released: Volume,
    ) -> Result<(), Error> {
        let was_unrouted = self.watched.get(&member).is_some_and(|watched| !watched.routed);
        let watched = self.watch(now, member)?;
        watched.counted_held |= was_unrouted;
        watched.routed = true;
        watched.released = watched.released + released;
        self.due = Some(now);
        Ok(())
    }

    /// Like `route_added`, for a route that carries held packets and is not yet in the kernel. The
    /// kernel's count is then of packets that join the queue, and is discarded.
    pub(crate) fn note_released(
        &mut self,
        now: Time,
        member: MemberId,
        released: Volume,
    ) -> Result<(), Error> {
        let watched = self.watch(now, member)?;
        watched.counted_held = true;
        watched.released = watched.released + released;
        if !std::mem::replace(&mut watched.routed, true) {
            self.due = Some(now);
        }
        Ok(())
    }

    pub(crate) fn route_removed(&mut self, now: Time, member: MemberId) {
        if let Some(watched) = self.watched.get_mut(&member) {
            watched.routed = false;
            watched.until = now + LINGER;
        }
    }

    /// The bytes received from `member` since counting began. Starts counting if necessary.
    pub(crate) fn received(&mut self, now: Time, member: MemberId) -> Result<u64, Error> {
        self.watch(now, member)?;
        self.counters.received(self.network.addresses(member))
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    /// Returns the traffic exchanged with each route's destination since the last poll, and deletes
    /// expired counters. The next poll is due after `interval` at the earliest.
    pub(crate) fn poll(
        &mut self,
        now: Time,
        interval: Duration,
    ) -> Result<Vec<(MemberId, Traffic)>, Error> {
        let next = |watched: &Watched| if watched.routed { now + interval } else { watched.until };
        self.due = self.watched.values().map(next).min().map(|due| due.max(now + interval));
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
        let traffic = routed.map(|(member, watched)| {
            let [sent, received] = totals.get(member).copied().unwrap_or(watched.counts);
            let before = std::mem::replace(&mut watched.counts, [sent, received]);
            let start = if std::mem::take(&mut watched.counted_held) { sent } else { before[0] };
            let sent = sent.since(start) + std::mem::take(&mut watched.released);
            (*member, Traffic { sent, heard: received.since(before[1]).packets })
        });
        Ok(traffic.collect())
    }
}
