//! Local packets that found no route: held, then released or refused.

use std::io::{Read, Write};

use super::interface::Interface;
use super::packet::Packet;
use super::router::Router;
use crate::action::{Target, Volume};
use crate::identity::MemberId;
use crate::refusal::Refusal;

/// The TUN device's queue holds 500 packets, so this empties it unless a sender keeps it full.
const TUN_BATCH: usize = 512;
const RELEASE_ROUNDS: usize = 8;

impl Router {
    pub fn read_tun(&mut self) {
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

    fn handle_packet(&mut self, packet: Packet) {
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
            return self.release(&packet, via);
        }
        if !self.held.push(destination, packet) {
            self.node.count(Refusal::HoldQueueFull, 1);
        }
        self.node.handle_lookup(self.now(), Target::Id(destination), false);
    }

    /// Sends a packet straight to the next hop. It has been through the host's firewall already.
    fn release(&mut self, packet: &Packet, via: MemberId) {
        let Some(hop) = self.host.kernel.next_hop(via) else { return };
        let interface = self.interfaces.values_mut().find(|it| it.device() == Some(hop.device));
        let socket = interface.and_then(Interface::socket);
        if socket
            .is_none_or(|it| it.get_mut().send(hop.mac, packet.ethertype(), &packet.bytes).is_err())
        {
            self.node.count(Refusal::InterfaceBusy, 1);
        }
    }

    /// Whatever waits must leave before the kernel can send a later packet past it. More may arrive
    /// while it leaves.
    pub fn release_held(&mut self, destination: MemberId, via: MemberId) -> Volume {
        let mut released = Volume::default();
        for round in 0..=RELEASE_ROUNDS {
            if round > 0 {
                self.read_tun();
            }
            let packets = self.held.take(destination);
            if round > 0 && packets.is_empty() {
                break;
            }
            for packet in packets {
                self.release(&packet, via);
                released = released + Volume { packets: 1, bytes: packet.bytes.len() as u64 };
            }
        }
        released
    }

    /// The lookup for `destination` has ended.
    pub fn settle_held(&mut self, destination: MemberId, found: bool) {
        for packet in self.held.take(destination) {
            match self.host.kernel.own_route(destination) {
                Some(via) => self.release(&packet, via),
                None if found => self.handle_packet(packet),
                None => self.refuse(&packet),
            }
        }
    }

    fn refuse(&mut self, packet: &Packet) {
        self.node.count(Refusal::NoRoute, 1);
        if let Some(error) = packet.unreachable() {
            let _ = self.host.tun.get_ref().write(&error);
        }
    }
}
