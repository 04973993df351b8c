//! What the protocol core asks of its host.

use std::fmt;
use std::ops::Add;

use crate::identity::{MemberId, Name};
use crate::metric::LinkMetric;
use crate::time::Time;
use crate::wire::{Features, Mac, Pair};

/// The host's number for one of its interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Port(pub usize);

/// Where a neighbour is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hop {
    pub port: Port,
    pub mac: Mac,
}

/// Whom a lookup is for. Its certificate need not have arrived yet.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Id(MemberId),
    Name(Name),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Id(id) => id.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LookupError {
    UnknownMember,
    NoRoute,
    /// Too many lookups are under way.
    Busy,
}

/// The host carries these out in order: a route is in the kernel before the confirm that vouches
/// for it leaves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Send a frame. The address may be the broadcast address.
    Transmit(Hop, Vec<u8>),
    /// A neighbour has appeared, or is now reached another way.
    NeighborUp(MemberId, Hop),
    NeighborDown(MemberId),
    /// Forward the pair's packets to this neighbour, in place of any earlier one.
    Install(Pair, MemberId),
    Remove(Pair),
    /// A lookup has ended.
    Resolved(Target, Result<MemberId, LookupError>),
    /// An inquiry has ended. `None` if the member did not answer.
    Described(MemberId, Option<Description>),
    /// The roster has a new certificate for this member.
    Learned(MemberId),
    /// That certificate ends a key of the member's. It must outlast any restart.
    Retired(MemberId),
    /// Read how many bytes have arrived from this member, and call `Node::handle_received`.
    Count(MemberId),
    /// Send what has no other route to these gateways, for IPv4 and for IPv6.
    Gateways([Option<MemberId>; 2]),
    /// SRP has accepted a reply. For logs and judges: it calls for nothing.
    Discovered(Finding),
    /// Every node on a route has vouched for it, and it is in use. Likewise.
    Confirmed(Finding),
    /// The link to this neighbour has stopped answering. Likewise.
    Stalled(MemberId),
    /// This path delivered only so many thousandths of this node's traffic. Likewise.
    Lossy(Vec<MemberId>, u32),
}

/// What a member says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    /// The member's own text. `None` for the first release, which does not read the question.
    pub release: Option<String>,
    pub features: Features,
}

/// What the host has exchanged with one member since it last said.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub sent: Volume,
    /// Packets from that member.
    pub heard: u64,
}

/// An amount of traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Volume {
    pub packets: u64,
    pub bytes: u64,
}

impl Volume {
    /// Rounded up, so that some traffic never becomes none.
    pub fn scaled(self, factor: f64) -> Self {
        let scale = |count: u64| ((count as f64 * factor).ceil() as u64).max(count.min(1));
        Self { packets: scale(self.packets), bytes: scale(self.bytes) }
    }

    /// What a count has grown by.
    pub fn since(self, earlier: Self) -> Self {
        Self {
            packets: self.packets.saturating_sub(earlier.packets),
            bytes: self.bytes.saturating_sub(earlier.bytes),
        }
    }
}

impl Add for Volume {
    type Output = Self;

    fn add(self, more: Self) -> Self {
        Self { packets: self.packets + more.packets, bytes: self.bytes + more.bytes }
    }
}

/// A route, with the claim that each of its links was up at some moment from `since` until now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    pub path: Vec<MemberId>,
    pub metrics: Vec<LinkMetric>,
    pub since: Time,
}
