//! Held packets: locally generated packets that wait in the daemon for a route, or for room in the
//! queue of the route's interface.

use std::collections::{BTreeMap, VecDeque};

use srp_proto::identity::MemberId;

use super::packet::Packet;

const MAX_PACKETS_PER_DESTINATION: usize = 256;
const MAX_PACKETS: usize = 2048;
/// How many packets a destination may still hold once `MAX_PACKETS` is reached, so that the first
/// packets of a new flow are not dropped.
const RESERVED_PER_DESTINATION: usize = 2;

/// One queue for each destination. A queue exists only during the destination's lookup or release
/// (see `release`), and the numbers of lookups and releases are limited, so memory use is bounded.
#[derive(Default)]
pub(crate) struct Held {
    queues: BTreeMap<MemberId, VecDeque<Packet>>,
    total: usize,
}

impl Held {
    pub(super) fn has_room(&self, destination: MemberId) -> bool {
        let crowded = self.total >= MAX_PACKETS;
        let limit = if crowded { RESERVED_PER_DESTINATION } else { MAX_PACKETS_PER_DESTINATION };
        self.queues.get(&destination).map_or(0, VecDeque::len) < limit
    }

    /// Returns false, and drops `packet`, if there is no room. The packets already held keep their
    /// order.
    pub(crate) fn push(&mut self, destination: MemberId, packet: Packet) -> bool {
        let room = self.has_room(destination);
        if room {
            self.queues.entry(destination).or_default().push_back(packet);
            self.total += 1;
        }
        room
    }

    /// The oldest packet held for `destination`.
    pub(crate) fn first(&self, destination: MemberId) -> Option<&Packet> {
        self.queues.get(&destination)?.front()
    }

    pub(super) fn remove_first(&mut self, destination: MemberId) {
        let Some(queue) = self.queues.get_mut(&destination) else { return };
        self.total -= usize::from(queue.pop_front().is_some());
        if queue.is_empty() {
            self.queues.remove(&destination);
        }
    }

    /// Removes all the packets held for `destination`, oldest first.
    pub(crate) fn take(&mut self, destination: MemberId) -> VecDeque<Packet> {
        let queue = self.queues.remove(&destination).unwrap_or_default();
        self.total -= queue.len();
        queue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_keep_their_order_and_their_limits() {
        let mut held = Held::default();
        let mut offer = |destination| {
            let numbered =
                |n: u32| Packet::parse(&[[0x45; 20].as_slice(), &n.to_be_bytes()].concat());
            (0..300).filter(|n| held.push(MemberId(destination), numbered(*n).unwrap())).count()
        };
        assert_eq!([1, 2, 3, 4, 5, 6, 7, 8].map(&mut offer), [256; 8]);
        assert_eq!(offer(9), 2);
        let numbers = held.take(MemberId(1)).into_iter().map(|packet| packet.bytes[20..].to_vec());
        assert!(numbers.eq((0..256u32).map(|n| n.to_be_bytes().to_vec())));
        assert_eq!(held.total, 7 * 256 + 2);
        held.remove_first(MemberId(9));
        assert_eq!(held.first(MemberId(9)).unwrap().bytes[20..], 1u32.to_be_bytes());
        held.remove_first(MemberId(9));
        assert_eq!((held.total, held.queues.len()), (7 * 256, 7));
    }
}
