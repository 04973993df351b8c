//! A release sends the packets held for a destination along its new route, as fast as the interface
//! accepts them. The release ends with the handover, when the route is installed in the kernel.
//!
//! Until the handover, later packets still arrive through `srp0` and queue behind the held
//! ones. Packets therefore stay in order, unless the sender is faster than the link.
//!
//! In an encrypted network the held packets go back to the kernel to be encrypted, and the handover
//! opens the peer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use srp_proto::identity::MemberId;
use srp_proto::{Refusal, Time, Volume};

use super::Router;
use super::packet::Packet;
use crate::daemon::interface::send_queue::RETRY_INTERVAL;
use crate::linux::frames::Unsent;

/// The longest that a handover waits for the held packets to be sent. A full queue of full-sized
/// packets takes about 3 s at 1 Mbit/s.
const HANDOVER_WAIT: Duration = Duration::from_secs(4);
/// A release that lasts this long has its packets counted as they leave, and not at its handover.
const SLOW_RELEASE: Duration = Duration::from_millis(100);
/// Packets that are still held this long after their release began are dropped.
const RELEASE_WAIT: Duration = Duration::from_secs(8);
/// The most times in one pass that `srp0` is read again, for packets that arrived while the
/// held ones were being sent.
const CATCH_UP_ROUNDS: usize = 8;

struct Release {
    via: MemberId,
    began: Time,
    /// The deadline for installing the route even if packets are still held. `None` once the route
    /// is in the kernel.
    handover: Option<Time>,
    /// The packets that the interface has accepted and that have not yet been counted. The kernel's
    /// counters do not see them.
    sent: Volume,
    /// The value of `Releases::turns` when this release last sent a packet.
    last_turn: u64,
}

/// The releases in progress, by destination.
#[derive(Default)]
pub(crate) struct Releases {
    under_way: BTreeMap<MemberId, Release>,
    /// Counts the packets sent by all releases, to order them for round robin.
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
        release.via = via;
        release.handover = release.handover.or(handover);
        self.due = Some(now);
    }

    /// Begins a release with no handover, for packets that entered `srp0` before their
    /// route was installed.
    pub(super) fn follow_route(&mut self, now: Time, destination: MemberId, via: MemberId) {
        self.begin(now, destination, via, None);
    }
}

impl Router {
    /// Begins a release because one of this node's own routes is new or has a new next hop.
    pub(super) fn begin_release(&mut self, destination: MemberId, via: MemberId) {
        // If the kernel already has a route, replace it at once so that no more packets go to the
        // old next hop.
        let is_move = self.usable_route(destination).is_some();
        let now = self.now();
        let handover = if is_move { now } else { now + HANDOVER_WAIT };
        self.releases.begin(now, destination, via, Some(handover));
        self.advance_releases();
    }

    /// Ends a release whose route has been removed. Packets that are still held start a new lookup.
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
            // The sender is faster than the link, so hand over now. The kernel can apply back
            // pressure to the sender, whereas the daemon can only drop packets.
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
        self.report_slow_releases(now);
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

    /// Counts what a slow release has sent so far. The node watches a route only while it hears of
    /// its traffic, and would otherwise not notice a break before the handover.
    fn report_slow_releases(&mut self, now: Time) {
        let is_slow = |it: &Release| it.handover.is_some() && now - it.began >= SLOW_RELEASE;
        let slow = self.releases.under_way.iter_mut().filter(|(_, release)| is_slow(release));
        let sent = Vec::from_iter(slow.map(|(to, it)| (*to, std::mem::take(&mut it.sent))));
        for (destination, volume) in sent {
            let noted = self.host.traffic.note_released(now, destination, volume);
            self.ok_or_warn("count a route's packets", noted);
        }
    }

    /// Sends held packets directly to their next hops, until none is left or the interfaces are
    /// full. The packets passed the host's firewall on their way to `srp0`. Destinations
    /// are served round robin, so that a burst for one does not delay another's first packet.
    fn send_held(&mut self) {
        // A conversion that has failed leaves no cipher, and nothing may go in the clear.
        if self.fatal.is_some() {
            return;
        }
        let Releases { under_way, turns, .. } = &mut self.releases;
        let mut rotation: Vec<_> = under_way.iter_mut().collect();
        rotation.sort_by_key(|(_, release)| release.last_turn);
        let (mut rotation, mut full) = (VecDeque::from(rotation), BTreeSet::new());
        while let Some((destination, release)) = rotation.pop_front() {
            let hop =
                self.host.kernel.next_hop(release.via).filter(|hop| !full.contains(&hop.device));
            let (Some(packet), Some(hop)) = (self.held.first(*destination), hop) else { continue };
            let interface = self
                .interfaces
                .values_mut()
                .find(|interface| interface.device() == Some(hop.device));
            let cipher = self.host.cipher.as_ref();
            let is_sealed = cipher.is_some_and(|cipher| cipher.has_sealed(*destination, packet));
            let outcome = match (cipher.filter(|_| !is_sealed), interface) {
                (Some(cipher), _) => cipher.release(packet),
                (None, Some(interface)) => interface.send_packet(hop.mac, packet),
                (None, None) => Err(Unsent::Failed),
            };
            match outcome {
                // The kernel counted it before it was encrypted.
                Ok(()) if is_sealed => {}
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
            rotation.push_back((destination, release));
        }
    }
}
