//! Data packets that cross the medium hop by hop, and are delayed and lost as control frames are.

use srp_proto::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The destination sends nothing back.
    OneWay,
    /// An echo request: the destination sends it back as an `Answer`.
    Echo,
    Answer,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub source: usize,
    pub destination: usize,
    /// The packet's size, IP header included.
    pub bytes: usize,
    pub purpose: Purpose,
    /// The index of the packet's flow. An `Answer` keeps the request's `flow` and `sent`.
    pub flow: usize,
    pub sent: Time,
    pub hops: u8,
}

impl Packet {
    pub fn new(sent: Time, ends: (usize, usize), bytes: usize, purpose: Purpose) -> Self {
        Self { source: ends.0, destination: ends.1, bytes, purpose, flow: 0, sent, hops: 0 }
    }
}
