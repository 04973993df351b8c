//! The state that all layers of one node share.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::action::{Action, Hop, Port};
use crate::codec::Codec;
use crate::identity::{
    Ephemeral, KeyEvent, Keyring, Learned, MacKey, MemberId, RosterDigest, SignedCertificate,
};
use crate::metric::{Cost, LinkMetric, Measure, Metric, Rules, from_fixed, to_fixed};
use crate::multicast::Share;
use crate::pacer::{Carrier, Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::slsp::Map;
use crate::ticket::TicketIssuer;
use crate::time::Time;
use crate::wire::{
    Attributes, Broadcast, Extension, Extensions, Features, Message, Ticket, Uplinks,
};

/// The typical size of a query's frame a few hops from its source, without the link tags.
pub(crate) const QUERY_BYTES: usize = 90;
/// The most neighbours that `Context::relay_window` allows time for.
const MAX_CONTENDERS: usize = 16;

/// A link's two-way delivery ratio in thousandths: the probability that one broadcast in each
/// direction arrives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery(pub u32);

impl Delivery {
    /// The ratio as a number from 0 to 1.
    pub fn share(self) -> f64 {
        from_fixed(self.0)
    }
}

/// The state of a link to a neighbour: a member with which this node has a session, and whose first
/// report has arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    /// The local interface, and the neighbour's MAC address.
    pub hop: Hop,
    /// The link's metric, computed from both ends' readings.
    pub metric: LinkMetric,
    /// An acknowledgement is very late, or the radio cannot deliver frames. The link stays in use.
    pub stalled: bool,
    /// Estimated from lost hellos, whichever metric the network uses.
    pub delivery: Delivery,
    /// The optional protocol features that the neighbour announced.
    pub features: Features,
}

impl Neighbor {
    /// Whether the two-way delivery ratio is under 90%, so that a broadcast may need repair.
    pub(crate) fn is_lossy(&self) -> bool {
        self.delivery.0 < 900
    }

    /// Whether the link is *strong*: not stalled, and with a two-way delivery ratio of 60% or more.
    /// On a weaker link the radio retries at a low rate, which takes many times the airtime.
    pub(crate) fn is_strong(&self) -> bool {
        self.delivery.0 >= 600 && !self.stalled
    }
}

/// A neighbour's own neighbours, read from the list of tags on its last hello. The list is not
/// authenticated, so it is only a hint.
#[derive(Clone, Debug, Default)]
pub(crate) struct Audience {
    pub members: Vec<MemberId>,
    /// The sender claims a strong link to this many of `members`, counted from the start.
    pub strong: usize,
}

impl Audience {
    pub(crate) fn has_strong_link_to(&self, member: MemberId) -> bool {
        self.members.iter().take(self.strong).any(|known| *known == member)
    }
}

/// A message that waits to be handed to the link layer.
#[derive(Clone, Debug)]
pub struct Outgoing {
    /// The neighbour for a reliable unicast (Send_L), or `None` for a broadcast (Bcast_L).
    pub to: Option<MemberId>,
    pub message: Message,
    /// The member on whose behalf the message is sent, which may be this node. A unicast counts
    /// against the payer's share of the send queue and of the airtime.
    pub payer: MemberId,
}

/// An event that one layer of the node raises for the other layers.
#[derive(Debug)]
pub(crate) enum Notice {
    /// A member has become a neighbour, or is now reached by another interface or MAC address.
    NeighborUp,
    /// The last link to this neighbour is gone.
    NeighborDown(MemberId),
    /// Every link to this neighbour has stalled.
    Stalled(MemberId),
    /// A busy route runs through this neighbour, so its link should be probed.
    Watch(MemberId),
    /// A reliable unicast to this neighbour could not be queued, or was never acknowledged.
    Undelivered(MemberId, Message),
    /// A frame from `hop` that no session vouches for: an open frame, or a hello from a sender that
    /// has no session at that MAC address. The member is only the one that the frame names.
    Unauthenticated(MemberId, Hop, Message),
    /// A frame has arrived in the name of this node, or of this neighbour, from a MAC address that
    /// the member is not known to use.
    SecondAddress(MemberId),
    /// A sender that has no session with this node has tagged a hello for this member.
    TaggedByStranger(MemberId),
    /// A valid advertisement in this member's name has arrived, with a sequence number that this
    /// machine has not reached.
    AdvertisedElsewhere,
    /// The first of these members has stopped advertising their link.
    LinkWithdrawn([MemberId; 2]),
    /// This member's receipt shows that the route to it works, yet almost no packets count as arrived.
    NothingArrives(MemberId),
    /// The key log has a new event.
    KeyLogChanged,
    /// The roster's certificates for this address have changed.
    Learned(MemberId),
    /// The member was revoked or has a new key, so its sessions and the routes through it must end.
    KeyRetired(MemberId),
}

/// The clock, keys, neighbour table and output queues that every layer of a node works with.
pub(crate) struct Context {
    pub now: Time,
    pub me: MemberId,
    pub rules: Rules,
    pub keyring: Keyring,
    /// The best link to each neighbour. Only the link layer changes this table.
    pub neighbors: BTreeMap<MemberId, Neighbor>,
    /// Each neighbour's own neighbours. Only the link layer changes this table.
    pub audiences: BTreeMap<MemberId, Audience>,
    /// For a neighbour on release 0.1.0 that has been offered all that it can accept: its roster
    /// digest and this node's, at that time. Only `Gossip` changes this table.
    pub served: BTreeMap<MemberId, (RosterDigest, RosterDigest)>,
    /// Only `Slsp` changes the map.
    pub map: Map,
    /// What this node's advertisements are to say about its multicast.
    pub profile: Extensions,
    /// The datagrams' airtime accounts, for all interfaces together.
    pub datagram_share: Share,
    /// One for each interface that is up.
    pub pacers: BTreeMap<Port, Pacer>,
    /// The address families in which this node offers a default route as a gateway.
    pub uplinks: Uplinks,
    pub outbox: VecDeque<Outgoing>,
    pub notices: VecDeque<Notice>,
    pub actions: VecDeque<Action>,
    pub refused: BTreeMap<Refusal, u64>,
    pub tickets: TicketIssuer,
    /// How many times `check_epsilon` has run under a metric other than `hops`.
    pub epsilon_checks: Cell<u64>,
    rng: ChaCha20Rng,
}

impl Context {
    pub(crate) fn new(keyring: Keyring, rules: Rules, seed: [u8; 32]) -> Self {
        let mut rng = ChaCha20Rng::from_seed(seed);
        let mut ticket_seed = [0; 32];
        rng.fill_bytes(&mut ticket_seed);
        Self {
            now: Time::ZERO,
            me: keyring.me(),
            rules,
            keyring,
            neighbors: BTreeMap::new(),
            audiences: BTreeMap::new(),
            served: BTreeMap::new(),
            map: Map::default(),
            profile: Extensions::default(),
            datagram_share: Share::default(),
            pacers: BTreeMap::new(),
            uplinks: [false; 2],
            outbox: VecDeque::new(),
            notices: VecDeque::new(),
            actions: VecDeque::new(),
            refused: BTreeMap::new(),
            tickets: TicketIssuer::new(MacKey::from_seed(ticket_seed)),
            epsilon_checks: Cell::new(0),
            rng,
        }
    }

    /// Queues a reliable unicast (Send_L) on this node's own behalf.
    pub(crate) fn send(&mut self, to: MemberId, message: Message) {
        self.send_for(self.me, to, message);
    }

    /// Queues a reliable unicast (Send_L) that is charged to `payer`, the member that caused it.
    pub(crate) fn send_for(&mut self, payer: MemberId, to: MemberId, message: Message) {
        self.outbox.push_back(Outgoing { to: Some(to), message, payer });
    }

    /// Queues a broadcast (Bcast_L) on every interface, and charges the pacers. The broadcast is
    /// not delayed, so the caller must have waited until `ready(class)`.
    pub(crate) fn broadcast(&mut self, class: Class, message: Message) {
        let bytes = Broadcast::OVERHEAD + message.encode().len();
        for pacer in self.pacers.values_mut() {
            pacer.charge(self.now, class, pacer.broadcast_airtime(bytes));
        }
        self.outbox.push_back(Outgoing { to: None, message, payer: self.me });
    }

    pub(crate) fn pacer(&mut self, port: Port) -> &mut Pacer {
        self.pacers.entry(port).or_insert_with(|| Pacer::new(Time::ZERO, Carrier::Wire))
    }

    /// The maximum of `value` over all interfaces' pacers. A broadcast goes out on every interface,
    /// so the slowest interface sets the pace.
    pub(crate) fn slowest<T: Ord + Default>(&self, value: impl Fn(&Pacer) -> T) -> T {
        self.pacers.values().map(value).max().unwrap_or_default()
    }

    /// The *relay window*, the unit in which floods are timed: how long this node's neighbours,
    /// less two, need to rebroadcast a query one after another.
    pub(crate) fn relay_window(&self) -> Duration {
        let contenders = self.neighbors.len().saturating_sub(2).min(MAX_CONTENDERS) as u32;
        self.slowest(|pacer| pacer.broadcast_airtime(QUERY_BYTES)) * contenders
    }

    /// Whether any interface is on a shared channel.
    pub(crate) fn is_on_air(&self) -> bool {
        self.pacers.values().any(|pacer| pacer.carrier != Carrier::Wire)
    }

    /// Whether every interface has *spare airtime*. Optional traffic, such as probes and checks of
    /// backup paths, is sent only while this holds.
    pub(crate) fn has_air_to_spare(&self) -> bool {
        self.pacers.values().all(|pacer| pacer.has_spare_airtime(self.now))
    }

    /// Doubles `wait` if any interface is on a shared channel, where frames queue behind each
    /// other.
    pub(crate) fn stretched(&self, wait: Duration) -> Duration {
        if self.is_on_air() { wait * 2 } else { wait }
    }

    /// Whether the link to `neighbor` is a *fringe* link: a radio link that is not strong, and
    /// whose ends have strong links to a common neighbour. Ordinary queries do not cross such a
    /// link, but thorough and guided queries do.
    pub(crate) fn is_fringe(&self, neighbor: MemberId) -> bool {
        let is_radio = |link: &Neighbor| {
            self.pacers.get(&link.hop.port).is_some_and(|pacer| pacer.carrier != Carrier::Wire)
        };
        let bypasses = |(via, link): (&MemberId, &Neighbor)| {
            link.is_strong()
                && self
                    .audiences
                    .get(via)
                    .is_some_and(|audience| audience.has_strong_link_to(neighbor))
        };
        self.neighbors.get(&neighbor).is_some_and(|link| is_radio(link) && !link.is_strong())
            && self.neighbors.iter().any(bypasses)
    }

    /// The earliest time at which every interface may send a frame of this class.
    pub(crate) fn ready(&self, class: Class) -> Time {
        self.slowest(|pacer| pacer.ready(class))
    }

    /// Verifies a certificate. If it changes the roster, notifies the other layers. Returns true if
    /// it ends a member's key.
    pub(crate) fn learn(&mut self, signed: SignedCertificate) -> Result<bool, Refusal> {
        let changes = self.keyring.learn(signed)?;
        self.announce(&changes);
        Ok(changes.iter().any(|change| change.key_retired))
    }

    /// Verifies a key event. If it is new, adds it to the key log and notifies the other layers.
    pub(crate) fn adopt(&mut self, event: &KeyEvent) -> Result<(), Refusal> {
        if let Some(changes) = self.keyring.adopt(event)? {
            self.notices.push_back(Notice::KeyLogChanged);
            self.announce(&changes);
        }
        Ok(())
    }

    fn announce(&mut self, changes: &[Learned]) {
        for &Learned { member, key_retired } in changes {
            self.notices.push_back(Notice::Learned(member));
            self.notices.extend(key_retired.then_some(Notice::KeyRetired(member)));
        }
    }

    /// The digest to show a neighbour on release 0.1.0. Such a node asks for certificates for as
    /// long as the digest differs from its own, so once it has been served it is shown its own.
    pub(crate) fn digest_for_released(&self, neighbor: MemberId) -> RosterDigest {
        let roster = self.keyring.roster();
        let served = self.served.get(&neighbor).filter(|(_, ours)| *ours == roster.digest());
        served.map_or(roster.serial_digest(), |(theirs, _)| *theirs)
    }

    pub(crate) fn act(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub(crate) fn count(&mut self, refusal: Refusal) {
        *self.refused.entry(refusal).or_default() += 1;
    }

    pub(crate) fn count_failure(&mut self, outcome: Result<(), Refusal>) {
        if let Err(refusal) = outcome {
            self.count(refusal);
        }
    }

    /// The metric of this node's link to `neighbor`.
    pub(crate) fn metric_to(&self, neighbor: MemberId) -> Result<LinkMetric, Refusal> {
        self.neighbors.get(&neighbor).map(|neighbor| neighbor.metric).ok_or(Refusal::NoSession)
    }

    /// What a link with this metric counts for when this node ranks its own paths. On air an ETX
    /// counts squared: a link that needs more tries also needs a lower rate for each, and is nearer
    /// to failing.
    pub(crate) fn weigh(&self, metric: LinkMetric) -> LinkMetric {
        let is_squared = self.rules.measure == Measure::Reported(Metric::Etx) && self.is_on_air();
        let etx = from_fixed(metric);
        if is_squared { to_fixed(etx * etx) } else { metric }
    }

    /// The rank of one of this node's own paths, with `hops` links that have these metrics.
    pub(crate) fn cost(&self, hops: usize, metrics: &[LinkMetric]) -> Cost {
        self.rules.cost(hops, &Vec::from_iter(metrics.iter().map(|metric| self.weigh(*metric))))
    }

    /// Whether `neighbor` has announced this feature.
    pub(crate) fn supports(&self, neighbor: MemberId, feature: Features) -> bool {
        self.neighbors.get(&neighbor).is_some_and(|link| link.features.contains(feature))
    }

    /// Whether the link to `neighbor` is up, with a metric within ε of `metric`.
    pub(crate) fn still_measures(&self, neighbor: MemberId, metric: LinkMetric) -> bool {
        self.metric_to(neighbor).is_ok_and(|ours| self.rules.agree(ours, metric))
    }

    /// The ε check: fails if the two ends' metrics for one link differ by more than ε.
    pub(crate) fn check_epsilon(
        &self,
        ours: LinkMetric,
        theirs: LinkMetric,
    ) -> Result<(), Refusal> {
        self.epsilon_checks.set(self.epsilon_checks.get() + u64::from(self.rules.augmented()));
        require(self.rules.agree(ours, theirs), Refusal::MetricDisagreement)
    }

    pub(crate) fn is_encrypted(&self) -> bool {
        self.keyring.roster().is_encrypted()
    }

    /// What this node's advertisements are to say besides its links.
    pub(crate) fn attributes(&self) -> Attributes {
        let mut all = self.profile.clone();
        if self.is_encrypted() {
            all = all.with(Extension::Encrypts, &[0u8; 0]);
        }
        Attributes(all.to_bytes())
    }

    /// What a member's advertisement says besides its links.
    pub(crate) fn attributes_of(&self, member: MemberId) -> Option<Extensions> {
        Extensions::from_bytes(&self.map.get(member)?.attributes.0).ok()
    }

    /// Draws a key for one exchange. The generator is then reseeded from itself, so that its state
    /// no longer reveals that key.
    pub(crate) fn ephemeral(&mut self) -> Ephemeral {
        let ephemeral = Ephemeral::from_seed(self.random());
        self.rng = ChaCha20Rng::from_seed(self.random());
        ephemeral
    }

    /// Issues a ticket for the current time.
    pub(crate) fn ticket(&self) -> Ticket {
        self.tickets.issue(self.now)
    }

    pub(crate) fn random<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }

    /// A random number in `0..length`.
    pub(crate) fn below(&mut self, length: usize) -> usize {
        ((u64::from(self.rng.next_u32()) * length as u64) >> 32) as usize
    }

    /// A uniformly random duration between zero and `limit`.
    pub(crate) fn jitter(&mut self, limit: Duration) -> Duration {
        limit.mul_f64(f64::from(self.rng.next_u32()) / f64::from(u32::MAX))
    }
}
