//! Local packets that the kernel had no route for. Each is held while the node looks for a route,
//! and answered with an ICMP error if the lookup fails.

use std::io::{Read, Write};

use srp_proto::identity::MemberId;
use srp_proto::{Refusal, Target};

use super::Router;
use super::packet::Packet;

/// The most packets to read at a time. The TUN device's queue holds 500, so one batch empties the
/// queue unless a sender keeps refilling it.
const TUN_BATCH: usize = 512;

impl Router {
    pub(crate) fn read_tun(&mut self) {
        self.tun_backlog = false;
        let mut buffer = [0; 2048];
        for _ in 0..TUN_BATCH {
            let Ok(length) = self.host.tun.get_ref().read(&mut buffer) else { return };
            if let Some(packet) = Packet::parse(&buffer[..length]) {
                self.handle_packet(packet);
            }
        }
        self.tun_backlog = true;
    }

    pub(super) fn handle_packet(&mut self, packet: Packet) {
        let keyring = self.node.keyring();
        // Relays forward a packet only if its source is the sending member's own address.
        let ours = |address| keyring.network().owner(address) == Some(keyring.me());
        let routable = ours(packet.source) && !ours(packet.destination);
        let Some(destination) = keyring.network().owner(packet.destination).filter(|_| routable)
        else {
            return self.refuse(&packet);
        };
        // If the route exists, the packet entered the TUN device's queue before the route was
        // installed.
        if let Some(via) = self.host.kernel.own_route(destination) {
            self.releases.follow_route(self.now(), destination, via);
        }
        if self.releases.contains(destination) {
            return self.join_release(destination, packet);
        }
        if !self.held.push(destination, packet) {
            self.node.count(Refusal::HoldQueueFull, 1);
        }
        self.node.handle_lookup(self.now(), Target::Id(destination), false);
    }

    /// Deals with the packets held for `destination` when its lookup ends: routes them again if
    /// there is a route, and otherwise refuses them. A release in progress keeps its packets.
    pub(super) fn settle_held(&mut self, destination: MemberId, found: bool) {
        if self.releases.contains(destination) {
            return;
        }
        let is_routed = found || self.host.kernel.own_route(destination).is_some();
        for packet in self.held.take(destination) {
            if is_routed { self.handle_packet(packet) } else { self.refuse(&packet) }
        }
    }

    fn refuse(&mut self, packet: &Packet) {
        self.node.count(Refusal::NoRoute, 1);
        if let Some(error) = packet.unreachable() {
            let _ = self.host.tun.get_ref().write(&error);
        }
    }
}
