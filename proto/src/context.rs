//! The state that all layers of one node share.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use crate::action::{Action, Hop, Port};
use crate::identity::{Keyring, MacKey, MemberId, SignedCertificate};
use crate::metric::{LinkMetric, Rules, from_fixed};
use crate::pacer::{Carrier, Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::ticket::TicketOffice;
use crate::time::Time;
use crate::wire::{Broadcast, Features, Message, Ticket, Uplinks};

/// A query's frame without its tags, a few hops from its source.
pub(crate) const QUERY_BYTES: usize = 90;
/// The most neighbours that a relay's jitter makes room for.
const MAX_CONTENDERS: usize = 16;

/// The chance that a broadcast each way crosses a link, in thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery(pub u32);

impl Delivery {
    pub fn share(self) -> f64 {
        from_fixed(self.0)
    }
}

/// A member with which the link is up in both directions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neighbor {
    pub hop: Hop,
    pub metric: LinkMetric,
    /// It owes an acknowledgement for too long.
    pub stalled: bool,
    pub delivery: Delivery,
    pub features: Features,
}

impl Neighbor {
    /// Whether it loses so many broadcasts that one cannot be relied on to arrive.
    pub(crate) fn is_lossy(&self) -> bool {
        self.delivery.0 < 900
    }

    /// Whether it is worth using on a radio where two other links would do. A lossier link makes
    /// the radio retry at a low rate, which takes many times the air.
    pub(crate) fn is_strong(&self) -> bool {
        self.delivery.0 >= 600 && !self.stalled
    }
}

/// Whom a neighbour's last hello had tags for. It is a hint, which nothing authenticates.
#[derive(Clone, Debug, Default)]
pub(crate) struct Audience {
    pub members: Vec<MemberId>,
    /// How many of those, from the first, it says that it has a strong link to.
    pub strong: usize,
}

impl Audience {
    pub(crate) fn has_strong_link_to(&self, member: MemberId) -> bool {
        self.members.iter().take(self.strong).any(|known| *known == member)
    }
}

/// A message on its way down to the link layer.
#[derive(Clone, Debug)]
pub struct Outgoing {
    /// `None` for Bcast_L.
    pub to: Option<MemberId>,
    pub message: Message,
    /// The member whose share of the send queue it takes: this node, or the member it serves.
    pub payer: MemberId,
}

/// What one layer must tell the others.
#[derive(Debug)]
pub(crate) enum Notice {
    /// A neighbour has appeared, or is now reached another way.
    NeighborUp,
    NeighborDown(MemberId),
    /// Every link to this neighbour has stalled.
    Stalled(MemberId),
    /// A busy route runs through this neighbour, so its link should be probed.
    Watch(MemberId),
    /// Send_L gave up.
    Undelivered(MemberId, Message),
    /// The roster has a new certificate for this member.
    Learned(MemberId),
    /// The member was revoked or has a new key: whatever rests on the old key must go.
    KeyRetired(MemberId),
}

pub(crate) struct Context {
    pub now: Time,
    pub me: MemberId,
    pub rules: Rules,
    pub keyring: Keyring,
    /// Kept by the link layer and read by the rest.
    pub neighbors: BTreeMap<MemberId, Neighbor>,
    pub audiences: BTreeMap<MemberId, Audience>,
    /// One for each interface that is up.
    pub pacers: BTreeMap<Port, Pacer>,
    /// What this node offers as a gateway.
    pub uplinks: Uplinks,
    pub outbox: VecDeque<Outgoing>,
    pub notices: VecDeque<Notice>,
    pub actions: VecDeque<Action>,
    pub refused: BTreeMap<Refusal, u64>,
    pub tickets: TicketOffice,
    /// How often `check_epsilon` has run.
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
            pacers: BTreeMap::new(),
            uplinks: [false; 2],
            outbox: VecDeque::new(),
            notices: VecDeque::new(),
            actions: VecDeque::new(),
            refused: BTreeMap::new(),
            tickets: TicketOffice::new(MacKey::from_seed(ticket_seed)),
            epsilon_checks: Cell::new(0),
            rng,
        }
    }

    /// Send_L on this node's own behalf.
    pub(crate) fn send(&mut self, to: MemberId, message: Message) {
        self.send_for(self.me, to, message);
    }

    /// Send_L in answer to, or on behalf of, the member `payer`.
    pub(crate) fn send_for(&mut self, payer: MemberId, to: MemberId, message: Message) {
        self.outbox.push_back(Outgoing { to: Some(to), message, payer });
    }

    /// Bcast_L, at once and on every interface. The caller has waited until `ready(class)`.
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

    /// The largest of the interfaces' values for something. A broadcast goes out on all of them, so
    /// the slowest sets its pace.
    pub(crate) fn slowest<T: Ord + Default>(&self, value: impl Fn(&Pacer) -> T) -> T {
        self.pacers.values().map(value).max().unwrap_or_default()
    }

    /// Time for the other neighbours of a query's sender to rebroadcast it, one after another.
    pub(crate) fn relay_window(&self) -> Duration {
        let contenders = self.neighbors.len().saturating_sub(2).min(MAX_CONTENDERS) as u32;
        self.slowest(|pacer| pacer.broadcast_airtime(QUERY_BYTES)) * contenders
    }

    pub(crate) fn is_on_air(&self) -> bool {
        self.pacers.values().any(|pacer| pacer.carrier != Carrier::Wire)
    }

    /// Whether there is air for what a working route can do without.
    pub(crate) fn has_air_to_spare(&self) -> bool {
        self.pacers.values().all(|pacer| pacer.has_plenty(self.now))
    }

    /// A wait that suits a wire, made longer on a radio, where frames queue behind each other.
    pub(crate) fn stretched(&self, wait: Duration) -> Duration {
        if self.is_on_air() { wait * 2 } else { wait }
    }

    /// Whether the link to `neighbor` is a *fringe* link: a weak radio link that two strong ones
    /// bypass. Only a thorough query uses it.
    pub(crate) fn is_fringe(&self, neighbor: MemberId) -> bool {
        let is_radio = |link: &Neighbor| {
            self.pacers.get(&link.hop.port).is_some_and(|pacer| pacer.carrier != Carrier::Wire)
        };
        let bypasses = |(via, link): (&MemberId, &Neighbor)| {
            link.is_strong()
                && self.audiences.get(via).is_some_and(|it| it.has_strong_link_to(neighbor))
        };
        self.neighbors.get(&neighbor).is_some_and(|link| is_radio(link) && !link.is_strong())
            && self.neighbors.iter().any(bypasses)
    }

    /// From when every interface may send a frame of this class.
    pub(crate) fn ready(&self, class: Class) -> Time {
        self.slowest(|pacer| pacer.ready(class))
    }

    /// Verifies a certificate, and keeps it if it is news. True if that retires the member's key.
    pub(crate) fn learn(&mut self, signed: SignedCertificate) -> Result<bool, Refusal> {
        let Some(learned) = self.keyring.learn(signed)? else { return Ok(false) };
        self.notices.push_back(Notice::Learned(learned.member));
        if learned.key_retired {
            self.notices.push_back(Notice::KeyRetired(learned.member));
        }
        Ok(learned.key_retired)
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

    /// This node's value for its link to `neighbor`.
    pub(crate) fn metric_to(&self, neighbor: MemberId) -> Result<LinkMetric, Refusal> {
        self.neighbors.get(&neighbor).map(|neighbor| neighbor.metric).ok_or(Refusal::NoSession)
    }

    /// The ε check on the two ends' values for one link.
    pub(crate) fn check_epsilon(
        &self,
        ours: LinkMetric,
        theirs: LinkMetric,
    ) -> Result<(), Refusal> {
        self.epsilon_checks.set(self.epsilon_checks.get() + u64::from(self.rules.augmented()));
        require(self.rules.agree(ours, theirs), Refusal::MetricDisagreement)
    }

    pub(crate) fn ticket(&self) -> Ticket {
        self.tickets.issue(self.now)
    }

    pub(crate) fn random<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.rng.fill_bytes(&mut bytes);
        bytes
    }

    /// A random index into `length` items.
    pub(crate) fn below(&mut self, length: usize) -> usize {
        ((u64::from(self.rng.next_u32()) * length as u64) >> 32) as usize
    }

    /// A uniformly random span of at most `limit`.
    pub(crate) fn jitter(&mut self, limit: Duration) -> Duration {
        limit.mul_f64(f64::from(self.rng.next_u32()) / f64::from(u32::MAX))
    }
}
