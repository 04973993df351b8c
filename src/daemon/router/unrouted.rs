//! Local packets that found no route: held while one is sought, and refused if there is none.

use std::io::{Read, Write};

use srp_proto::identity::MemberId;
use srp_proto::{Refusal, Target};

use super::Router;
use super::packet::Packet;

/// The TUN device's queue holds 500 packets, so this empties it unless a sender keeps it full.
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
        // Relays forward only from a member's own address.
        let ours = |address| keyring.network().owner(address) == Some(keyring.me());
        let routable = ours(packet.source) && !ours(packet.destination);
        let Some(destination) = keyring.network().owner(packet.destination).filter(|_| routable)
        else {
            return self.refuse(&packet);
        };
        // It was queued before its route went in.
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

    /// The lookup for `destination` has ended.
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
