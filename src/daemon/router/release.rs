//! Sends held packets along their new route as fast as the interface takes them, and then hands
//! the route to the kernel.
//!
//! Until the handover, later packets still come through the TUN device and queue behind the held
//! ones. So none is overtaken, unless the sender outruns the link.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use srp_proto::identity::MemberId;
use srp_proto::{Refusal, Time, Volume};

use super::Router;
use super::packet::Packet;
use crate::daemon::interface::send_queue::RETRY_INTERVAL;
use crate::linux::frames::Unsent;

/// The kernel gets the route after this long at the latest. A full hold of full-sized packets
/// takes about 3 s at 1 Mbit/s.
const HANDOVER_WAIT: Duration = Duration::from_secs(4);
/// Packets that have found no room after this long are dropped.
const RELEASE_WAIT: Duration = Duration::from_secs(8);
/// How often the TUN device is read again for packets that came while the others left.
const CATCH_UP_ROUNDS: usize = 8;

struct Release {
    via: MemberId,
    began: Time,
    /// When the kernel gets the route even if packets still wait. `None` once it has the route.
    handover: Option<Time>,
    /// What the interface has accepted.
    sent: Volume,
    /// The value of `Releases::turns` when it last sent a packet.
    last_turn: u64,
}

/// At most one for each route of this node's own.
#[derive(Default)]
pub(crate) struct Releases {
    under_way: BTreeMap<MemberId, Release>,
    turns: u64,
    due: Option<Time>,
}

impl Releases {
    pub(crate) fn contains(&self, destination: MemberId) -> bool {
        self.under_way.contains_key(&destination)
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    fn begin(&mut self, now: Time, to: MemberId, via: MemberId, handover: Option<Time>) {
        let new = Release { via, began: now, handover, sent: Volume::default(), last_turn: 0 };
        let release = self.under_way.entry(to).or_insert(new);
        (release.via, release.handover) = (via, release.handover.or(handover));
        self.due = Some(now);
    }

    /// Packets that were caught before the kernel had this route are to follow it.
    pub(super) fn follow_route(&mut self, now: Time, destination: MemberId, via: MemberId) {
        self.begin(now, destination, via, None);
    }
}

impl Router {
    /// This node's own route is new, or has another next hop.
    pub(super) fn begin_release(&mut self, destination: MemberId, via: MemberId) {
        // A route that the kernel already has must not go on leading the old way.
        let is_move = self.host.kernel.own_route(destination).is_some();
        let now = self.now();
        let handover = if is_move { now } else { now + HANDOVER_WAIT };
        self.releases.begin(now, destination, via, Some(handover));
        self.advance_releases();
    }

    /// The route has gone. What is still held waits for the next one.
    pub(super) fn cancel_release(&mut self, destination: MemberId) {
        if self.releases.under_way.remove(&destination).is_some() {
            self.held.take(destination).into_iter().for_each(|packet| self.handle_packet(packet));
        }
    }

    /// Queues a packet behind those that are being released.
    pub(super) fn join_release(&mut self, destination: MemberId, packet: Packet) {
        if !self.held.has_room(destination) {
            self.send_held();
        }
        if !self.held.push(destination, packet) {
            self.node.count(Refusal::HoldQueueFull, 1);
            // The kernel can make such a sender wait, and we can only drop its packets.
            if let Some(release) = self.releases.under_way.get_mut(&destination) {
                release.handover = release.handover.map(|_| Time::ZERO);
            }
        }
    }

    pub(super) fn advance_releases(&mut self) {
        self.send_held();
        for _ in 0..CATCH_UP_ROUNDS {
            let turns = self.releases.turns;
            self.read_tun();
            self.send_held();
            if self.releases.turns == turns {
                break;
            }
        }
        let (now, mut ready) = (self.now(), Vec::new());
        for (destination, release) in &mut self.releases.under_way {
            let is_drained = self.held.first(*destination).is_none();
            if release.handover.take_if(|latest| is_drained || *latest <= now).is_some() {
                ready.push((*destination, release.via, std::mem::take(&mut release.sent)));
            }
        }
        for (destination, via, sent) in ready {
            if self.install_own(destination, via, sent) {
                self.read_tun();
                self.send_held();
            }
        }
        let mut abandoned = 0;
        self.releases.under_way.retain(|destination, release| {
            if now - release.began >= RELEASE_WAIT {
                abandoned += self.held.take(*destination).len() as u64;
            }
            release.handover.is_some() || self.held.first(*destination).is_some()
        });
        self.node.count(Refusal::InterfaceBusy, abandoned);
        self.releases.due = (!self.releases.under_way.is_empty()).then(|| now + RETRY_INTERVAL);
    }

    /// Sends packets straight to their next hops, until none is left or there is no room. They have
    /// been through the host's firewall already. Destinations take turns, so that one's burst does
    /// not keep another's first packet waiting.
    fn send_held(&mut self) {
        let Releases { under_way, turns, .. } = &mut self.releases;
        let mut line: Vec<_> = under_way.iter_mut().collect();
        line.sort_by_key(|(_, release)| release.last_turn);
        let (mut line, mut full) = (VecDeque::from(line), BTreeSet::new());
        while let Some((destination, release)) = line.pop_front() {
            let hop =
                self.host.kernel.next_hop(release.via).filter(|it| !full.contains(&it.device));
            let (Some(packet), Some(hop)) = (self.held.first(*destination), hop) else { continue };
            let interface = self.interfaces.values_mut().find(|it| it.device() == Some(hop.device));
            match interface.map_or(Err(Unsent::Failed), |it| it.send_packet(hop.mac, packet)) {
                Ok(()) => {
                    let bytes = packet.bytes.len() as u64;
                    release.sent = release.sent + Volume { packets: 1, bytes };
                }
                Err(Unsent::Failed) => self.node.count(Refusal::InterfaceBusy, 1),
                Err(Unsent::NoRoom) => {
                    full.insert(hop.device);
                    continue;
                }
            }
            self.held.remove_first(*destination);
            *turns += 1;
            release.last_turn = *turns;
            line.push_back((destination, release));
        }
    }
}
