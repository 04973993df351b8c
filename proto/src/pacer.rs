//! Invariant 10: control traffic keeps to a share of the channel.
//!
//! Each interface has one pacer, which counts estimated airtime. A node cannot hear all that its
//! neighbours send, so it assumes that each of them sends as much as it does. It therefore charges
//! a frame's airtime once for every node in its *crowd*: the nodes that share its channel.

use std::num::NonZeroU32;
use std::time::Duration;

use crate::time::Time;

/// All frames but periodic hellos together take one part in this many of the channel.
const SHARE: u32 = 6;
/// An interface that has just come up has a handshake to make with every neighbour, and gets twice
/// the share for this long.
const FORMING_TIME: Duration = Duration::from_secs(20);
/// Periodic hellos take one part in this many.
const HELLO_SHARE: u32 = 25;
/// An idle node saves up its share for this long, and may then spend that at once.
const SAVINGS: Duration = Duration::from_secs(24);
/// A class saves up its guaranteed part of the share for this long.
const CLASS_SAVINGS: Duration = Duration::from_secs(2);
/// Savings are spent no faster than one part in this many of the channel, after a first burst.
const PEAK_SHARE: u32 = 2;
const PEAK_BURST: Duration = Duration::from_millis(200);

/// 802.11's MAC header, LLC header and checksum.
const FRAMING_BYTES: usize = 38;
/// The longest preamble of 802.11. At higher rates it stands for the gaps between frames.
const PREAMBLE: Duration = Duration::from_micros(192);
/// No driver need tell us a unicast's rate, so a link that loses nothing is taken to have this one.
const UNICAST_KILOBITS: u32 = 6000;
const ACK_BYTES: usize = 36;
/// The most attempts that a unicast is charged for.
const MOST_ATTEMPTS: f64 = 4.0;
/// On a wire, only the receivers' processors are scarce. These prices hold a node to some hundreds
/// of broadcasts, or a thousand unicasts, a second.
const WIRE_BROADCAST: Duration = Duration::from_micros(500);
const WIRE_UNICAST: Duration = Duration::from_micros(100);

/// What an interface sends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    /// A fast link on which frames do not collide.
    Wire,
    /// A channel that neighbours share, with the rate of its broadcasts in kbit/s.
    Air(NonZeroU32),
}

/// What a frame is for. Each class is guaranteed a part of the share, so none can starve another.
/// Beyond its part it borrows from the node's savings, and the more urgent classes borrow deeper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Unicasts that set up, check or repair a route.
    Route,
    /// The first copy of another member's query.
    Relay,
    /// A flood of this node's own. It borrows less than `Relay`, so that when the channel is short
    /// of air, floods wait at their sources and those that have begun are finished.
    Flood,
    /// Readings, probes, certificates and extra hellos.
    Upkeep,
    /// Handshakes, and checks that a neighbour still has its session. Anyone in range can cause
    /// these, so once the interface has met its neighbours they borrow as little as `Surplus`.
    Handshake,
    /// What a discovery can do without, and the queries of a member that sends too many.
    Surplus,
}

impl Class {
    /// Its guaranteed part of the share, and how much of the savings it may borrow, in eighths.
    fn eighths(self) -> (u32, u32) {
        match self {
            Self::Route => (3, 8),
            Self::Relay => (1, 7),
            Self::Flood => (1, 5),
            Self::Upkeep | Self::Handshake => (1, 4),
            Self::Surplus => (1, 1),
        }
    }
}

/// Each account is kept as the time at which all that was charged to it will have been earned.
#[derive(Clone, Debug)]
pub(crate) struct Pacer {
    pub carrier: Carrier,
    /// The nodes on the channel, this one included.
    pub crowd: u32,
    /// Senders heard that have no session yet. Anyone can forge those, so they slow only handshakes
    /// and extra hellos.
    pub prospects: u32,
    /// Several of them still wait to be challenged.
    pub is_meeting: bool,
    /// The bytes of tags that a broadcast carries.
    pub tag_bytes: usize,
    total: Time,
    peak: Time,
    classes: [Time; 6],
    forming_until: Time,
}

fn airtime(bytes: usize, kilobits: u32) -> Duration {
    PREAMBLE + Duration::from_micros((bytes + FRAMING_BYTES) as u64 * 8000 / u64::from(kilobits))
}

impl Pacer {
    pub(crate) fn new(now: Time, carrier: Carrier) -> Self {
        let (total, peak, classes) = Default::default();
        Self {
            carrier,
            crowd: 1,
            prospects: 0,
            is_meeting: false,
            tag_bytes: 0,
            total,
            peak,
            classes,
            forming_until: now + FORMING_TIME,
        }
    }

    /// The airtime of a broadcast that has this many bytes besides its tags.
    pub(crate) fn broadcast_airtime(&self, bytes: usize) -> Duration {
        match self.carrier {
            Carrier::Wire => WIRE_BROADCAST,
            Carrier::Air(kilobits) => airtime(bytes + self.tag_bytes, kilobits.get()),
        }
    }

    /// The airtime of one attempt at a unicast. `is_slow` if it goes at the broadcast rate.
    pub(crate) fn unicast_airtime(&self, bytes: usize, is_slow: bool) -> Duration {
        match self.carrier {
            Carrier::Wire => WIRE_UNICAST / 2,
            Carrier::Air(kilobits) if is_slow => airtime(bytes, kilobits.get()),
            Carrier::Air(kilobits) => airtime(bytes, UNICAST_KILOBITS.max(kilobits.get())),
        }
    }

    /// Time for the other neighbours of a broadcast's sender to send such a frame, one after
    /// another.
    pub(crate) fn contention_window(&self, airtime: Duration) -> Duration {
        airtime * self.crowd.saturating_sub(3)
    }

    /// A unicast and the neighbour's acknowledgement. The sender pays for both, so that it can go
    /// at once, and so that a neighbour cannot use up our share by sending us messages. The radio
    /// is expected to send each of them `attempts` times, and slowly after the first.
    pub(crate) fn exchange_airtime(&self, bytes: usize, is_slow: bool, attempts: f64) -> Duration {
        let both = |is_slow| {
            self.unicast_airtime(bytes, is_slow) + self.unicast_airtime(ACK_BYTES, is_slow)
        };
        both(is_slow) + both(true).mul_f64(attempts.clamp(1.0, MOST_ATTEMPTS) - 1.0)
    }

    /// The airtime of one whole frame, sent once. A wire has none.
    pub(crate) fn frame_airtime(&self, bytes: usize, is_broadcast: bool) -> Duration {
        match self.carrier {
            Carrier::Wire => Duration::ZERO,
            Carrier::Air(kilobits) if is_broadcast => airtime(bytes, kilobits.get()),
            Carrier::Air(_) => self.unicast_airtime(bytes, false),
        }
    }

    /// How long the channel is busy if the whole crowd sends such a frame.
    fn for_crowd(&self, airtime: Duration) -> Duration {
        if self.carrier == Carrier::Wire { airtime } else { airtime * self.crowd }
    }

    /// How long a node takes to earn this much airtime.
    pub(crate) fn time_to_earn(&self, airtime: Duration) -> Duration {
        self.for_crowd(airtime) * SHARE
    }

    /// The shortest interval at which periodic hellos of this size keep to their share.
    pub(crate) fn hello_interval(&self, bytes: usize) -> Duration {
        self.for_crowd(self.broadcast_airtime(bytes)) * HELLO_SHARE
    }

    /// From when a frame of this class may be sent.
    pub(crate) fn ready(&self, class: Class) -> Time {
        // A node that has only begun to meet its crowd would flood for its own neighbours.
        let met = if class == Class::Flood { self.met_at() } else { Time::ZERO };
        self.ready_within(class, 4).max(met)
    }

    /// When the time ends in which an interface that has come up is taken to be meeting neighbours.
    pub(crate) fn formed_at(&self) -> Time {
        self.forming_until
    }

    /// While a radio that has just come up is meeting a crowd: the latest that this may last.
    pub(crate) fn met_at(&self) -> Time {
        if self.is_meeting && self.carrier != Carrier::Wire {
            self.forming_until
        } else {
            Time::ZERO
        }
    }

    /// From when the class has used no more than three quarters of what it may.
    pub(crate) fn ready_with_room(&self, class: Class) -> Time {
        self.ready_within(class, 3)
    }

    /// From when the class is within so many quarters of each of its limits.
    fn ready_within(&self, class: Class, quarters: u32) -> Time {
        let guaranteed = self.classes[class as usize].earlier_by(CLASS_SAVINGS * quarters / 4);
        let savings_of =
            |class: Class| self.total.earlier_by(SAVINGS * class.eighths().1 / 8 * quarters / 4);
        let savings = savings_of(class);
        let burst = match class {
            // Challenges have a pace of their own, and each response answers one.
            Class::Handshake if savings < self.forming_until => return guaranteed.min(savings),
            Class::Handshake => return guaranteed.min(savings_of(Class::Surplus)),
            Class::Route | Class::Relay => PEAK_BURST * 4,
            Class::Flood | Class::Upkeep | Class::Surplus => PEAK_BURST,
        };
        guaranteed.min(savings.max(self.peak.earlier_by(burst)))
    }

    /// From when this node's latest burst should have left the channel.
    pub(crate) fn calm_at(&self) -> Time {
        self.peak.earlier_by(PEAK_BURST)
    }

    /// Whether most of the savings are unspent. Surplus alone never makes this false.
    pub(crate) fn has_plenty(&self, now: Time) -> bool {
        self.carrier == Carrier::Wire || (self.total - now < SAVINGS / 5 && self.calm_at() <= now)
    }

    /// Whether the savings are so low that new floods have to wait.
    pub(crate) fn is_rationing(&self, now: Time) -> bool {
        self.total - now > SAVINGS * Class::Flood.eighths().1 / 8
    }

    pub(crate) fn charge(&mut self, now: Time, class: Class, airtime: Duration) {
        let mut cost = self.time_to_earn(airtime);
        // This keeps a flooder from filling the share.
        if class == Class::Surplus {
            cost *= 2;
        }
        if now < self.forming_until && self.carrier != Carrier::Wire {
            cost /= 2;
        }
        self.total = self.total.max(now) + cost;
        self.peak = self.peak.max(now) + self.for_crowd(airtime) * PEAK_SHARE;
        // The whole crowd relays a flood of our own, so it takes that much more of the guarantee.
        let cost = if class == Class::Flood { self.for_crowd(cost) } else { cost };
        // A borrowed frame does not count against the guarantee.
        let account = &mut self.classes[class as usize];
        if *account <= now + CLASS_SAVINGS {
            *account = now.max(*account) + cost * 8 / class.eighths().0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Class::*;
    use super::*;

    /// The share of fifty minutes that each class gets, for a crowd of ten, if all are always
    /// eager.
    fn shares<const N: usize>(classes: [Class; N]) -> [f64; N] {
        let mut pacer = Pacer::new(Time::ZERO, Carrier::Air(NonZeroU32::new(1000).unwrap()));
        pacer.crowd = 10;
        let (mut shares, frame) = ([0.0; N], Duration::from_millis(1));
        for now in (60_000..3_060_000).map(|millis| Time::ZERO + Duration::from_millis(millis)) {
            for (share, class) in shares.iter_mut().zip(classes) {
                if pacer.ready(class) <= now {
                    pacer.charge(now, class, frame);
                    *share += frame.as_secs_f64() * 10.0 / 3000.0;
                }
            }
        }
        shares.map(|share| (share * 48.0).round())
    }

    #[test]
    fn one_class_alone_gets_the_whole_share_and_none_can_starve_another() {
        // In forty-eighths of the channel.
        assert_eq!([Route, Relay, Surplus].map(|class| shares([class])), [[8.0], [8.0], [4.0]]);
        assert_eq!(shares([Handshake, Upkeep, Relay, Route]), [1.0, 1.0, 1.0, 5.0]);
    }

    #[test]
    fn a_query_with_ten_tags_takes_under_three_milliseconds_at_a_megabit() {
        let mut pacer = Pacer::new(Time::ZERO, Carrier::Air(NonZeroU32::new(1000).unwrap()));
        pacer.tag_bytes = 200;
        assert_eq!(pacer.broadcast_airtime(82), Duration::from_micros(192 + 320 * 8));
    }
}
