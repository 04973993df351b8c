//! Data packets that cross the medium hop by hop, and are delayed and lost as control frames are.
//! This plays the kernel's part, and the daemon's in holding packets that have no route yet.

use srp_proto::identity::MemberId;
use srp_proto::{Pair, Time, Volume};

use crate::cast::{id, index};
use crate::world::{Cargo, World};

const MAX_HELD: usize = 256;
const HOP_LIMIT: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Its journey ends at its destination.
    OneWay,
    /// Its destination sends it back as an `Answer`.
    Echo,
    Answer,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub source: usize,
    pub destination: usize,
    /// With its IP header.
    pub bytes: usize,
    pub purpose: Purpose,
    /// The sender's number for its flow, and when it sent the packet. An answer keeps both.
    pub flow: usize,
    pub sent: Time,
    pub hops: u8,
}

impl Packet {
    pub fn new(sent: Time, ends: (usize, usize), bytes: usize, purpose: Purpose) -> Self {
        Self { source: ends.0, destination: ends.1, bytes, purpose, flow: 0, sent, hops: 0 }
    }
}

impl World {
    /// A program on the packet's source sends it.
    pub fn originate(&mut self, packet: Packet) {
        let (station, to) = (&mut self.stations[packet.source], id(packet.destination));
        if !station.routes.contains_key(&Pair { source: id(packet.source), destination: to }) {
            let held = station.held.entry(to).or_default();
            held.extend(Some(packet).filter(|_| held.len() < MAX_HELD));
            return self.ask(packet.source, packet.destination, false);
        }
        let traffic = station.unreported.entry(to).or_default();
        traffic.sent = traffic.sent + Volume { packets: 1, bytes: packet.bytes as u64 };
        self.forward(packet.source, packet);
    }

    /// Sends the packets that waited for the route to `destination`.
    pub(super) fn release_held(&mut self, node: usize, destination: MemberId) {
        for packet in self.stations[node].held.remove(&destination).unwrap_or_default() {
            self.originate(packet);
        }
    }

    pub(super) fn receive_packet(&mut self, node: usize, packet: Packet) {
        let station = &mut self.stations[node];
        if node != packet.destination {
            if !self.dice.chance(station.discards) && packet.hops < HOP_LIMIT {
                self.forward(node, packet);
            }
            return;
        }
        station.unreported.entry(id(packet.source)).or_default().heard += 1;
        *station.received.entry(id(packet.source)).or_default() += packet.bytes as u64;
        if packet.purpose != Purpose::Echo {
            return self.arrived.push((self.now, packet));
        }
        let (source, destination) = (packet.destination, packet.source);
        self.originate(Packet { source, destination, purpose: Purpose::Answer, hops: 0, ..packet });
    }

    fn forward(&mut self, node: usize, packet: Packet) {
        let pair = Pair { source: id(packet.source), destination: id(packet.destination) };
        if let Some(next) = self.stations[node].routes.get(&pair) {
            let address = self.stations[index(*next)].mac;
            self.transmit(node, address, Cargo::Packet(Packet { hops: packet.hops + 1, ..packet }));
        }
    }
}
