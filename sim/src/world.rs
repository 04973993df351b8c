//! Real nodes on a simulated medium, in virtual time.

use std::collections::{BTreeMap, BTreeSet};
use std::num::NonZeroU32;
use std::rc::Rc;
use std::time::Duration;

use srp_proto::identity::{Keyring, MemberId};
use srp_proto::internal::wire::{Message, Query, QueryId};
use srp_proto::metric::{Measure, Metric, ONE, Rules, to_fixed};
use srp_proto::{
    Action, Carrier, Description, Finding, Hop, LookupError, Mac, Node, Pair, Port, Target, Time,
    Traffic, Volume,
};

use crate::adversary::{Adversary, Agent, Event};
use crate::cast;
use crate::cast::{id, mac};
use crate::channel::{Arrival, Channel, Settings};
use crate::dice::Dice;
use crate::medium::{Conditions, Medium};
use crate::packets::Packet;

const PORT: Port = Port(0);
/// How long a radio tries a frame before it gives up.
const RADIO_RETRIES: Duration = Duration::from_millis(5);

/// A node and the machine around it.
pub struct Station {
    pub node: Node,
    /// What it would find on disk after a restart.
    pub keyring: Keyring,
    /// The address that it sends from and listens to.
    pub mac: Mac,
    /// Its own clock counts from here.
    pub booted: Time,
    /// The kernel's tables.
    pub routes: BTreeMap<Pair, MemberId>,
    pub adversary: Option<Box<dyn Adversary>>,
    /// The share of others' packets that its kernel discards.
    pub discards: f64,
    /// The kernel's counters: what it has yet to report, and the bytes it has received.
    pub(super) unreported: BTreeMap<MemberId, Traffic>,
    pub(super) received: BTreeMap<MemberId, u64>,
    /// Packets that wait for a route.
    pub(super) held: BTreeMap<MemberId, Vec<Packet>>,
    /// When its traffic was last reported.
    reported: Time,
    timer: Option<Time>,
}

/// One frame on its way to one station.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub from: usize,
    pub to: usize,
    pub frame: Rc<[u8]>,
}

/// What one frame on the medium carries.
#[derive(Clone)]
pub enum Cargo {
    Control(Rc<[u8]>),
    Packet(Packet),
}

enum Scheduled {
    Arrival(Arrival<Cargo>),
    Timer(usize),
    RadioFailure(usize, Mac),
    Tunnel { from: usize, to: usize, message: Message },
}

/// Something that a node did, and when by the world's clock.
#[derive(Clone, Debug)]
pub struct Record {
    pub at: Time,
    pub node: usize,
    pub what: Observed,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Observed {
    /// It began a discovery.
    Asked,
    Discovered(Finding),
    /// It sent a commit of its own for this path.
    Committed(Vec<MemberId>),
    Confirmed(Finding),
    Installed(Pair, MemberId),
    Removed(Pair),
    /// It judged this path to lose its packets.
    Lossy(Vec<MemberId>),
    Resolved(Target, Result<MemberId, LookupError>),
    Described(MemberId, Option<Description>),
    /// After this node installed the pair's route, correct nodes would pass its packets round.
    Looped(Pair),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Airtime {
    pub frames: u64,
    /// Ethernet headers included.
    pub bytes: u64,
}

/// Sees every frame that is about to arrive, and says whether it does.
pub type Filter = Box<dyn FnMut(&Delivery) -> bool>;

pub struct World {
    pub now: Time,
    pub rules: Rules,
    pub stations: Vec<Station>,
    pub medium: Medium,
    /// With one, frames contend for the air. Without, each link carries any number at once.
    pub channel: Option<Channel<Cargo>>,
    pub dice: Dice,
    /// The packets whose journey has ended at their destination, and when.
    pub arrived: Vec<(Time, Packet)>,
    pub log: Vec<Record>,
    pub airtime: Airtime,
    pub filter: Option<Filter>,
    /// Radios report a unicast that reached nobody, as mac80211's do.
    pub transmit_status: bool,
    /// The number keeps events at one instant in the order they were made.
    agenda: BTreeMap<(Time, u64), Scheduled>,
    scheduled: u64,
    queries: BTreeSet<QueryId>,
}

impl World {
    /// No two nodes are in range yet.
    pub fn new(keyrings: &[Keyring], rules: Rules, seed: u64) -> Self {
        Self::with_channel(keyrings, rules, seed, None)
    }

    pub fn with_channel(
        keyrings: &[Keyring],
        rules: Rules,
        seed: u64,
        channel: Option<Settings>,
    ) -> Self {
        let mut dice = Dice::new(seed);
        let station = |(index, keyring): (usize, &Keyring)| Station {
            mac: mac(index),
            node: Node::new(keyring.clone(), rules, dice.bytes()),
            keyring: keyring.clone(),
            booted: Time::ZERO,
            routes: BTreeMap::new(),
            adversary: None,
            discards: 0.0,
            unreported: BTreeMap::new(),
            received: BTreeMap::new(),
            held: BTreeMap::new(),
            reported: Time::ZERO,
            timer: None,
        };
        let mut world = Self {
            now: Time::ZERO,
            rules,
            stations: keyrings.iter().enumerate().map(station).collect(),
            medium: Medium::new(keyrings.len()),
            channel: channel.map(|settings| Channel::new(keyrings.len(), settings, dice.seed())),
            dice,
            arrived: Vec::new(),
            log: Vec::new(),
            airtime: Airtime::default(),
            filter: None,
            transmit_status: false,
            agenda: BTreeMap::new(),
            scheduled: 0,
            queries: BTreeSet::new(),
        };
        (0..keyrings.len()).for_each(|node| world.power_on(node));
        world
    }

    fn power_on(&mut self, node: usize) {
        let mac = self.stations[node].mac;
        let rate = self.channel.as_ref().map(|it| to_fixed(it.settings.broadcast_rate.megabits));
        let carrier = rate.and_then(NonZeroU32::new).map_or(Carrier::Wire, Carrier::Air);
        let own = Hop { port: PORT, mac };
        self.with_node(node, |core, now| core.handle_port_up(now, own, carrier, ONE));
    }

    /// As after a power cut: no routes, no memory, and a clock at zero.
    pub fn restart(&mut self, node: usize) {
        let station = &mut self.stations[node];
        station.node = Node::new(station.keyring.clone(), self.rules, self.dice.bytes());
        (station.booted, station.timer) = (self.now, None);
        station.routes.clear();
        station.received.clear();
        station.held.clear();
        self.power_on(node);
    }

    pub fn connect(&mut self, a: usize, b: usize, conditions: Conditions) {
        self.medium.connect(self.now, a, b, conditions);
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.medium.cut(self.now, a, b);
    }

    /// Calls a node with the time by its own clock, and carries out what it then asks for.
    pub fn with_node(&mut self, node: usize, event: impl FnOnce(&mut Node, Time)) {
        self.with_agent(node, |agent| {
            event(agent.node, agent.now);
            None
        });
    }

    /// The same with the node's keys at hand. A returned event goes to the adversary, if it is one.
    pub(crate) fn with_agent(
        &mut self,
        node: usize,
        act: impl FnOnce(&mut Agent<'_>) -> Option<Event>,
    ) {
        let station = &mut self.stations[node];
        let now = Time::ZERO + (self.now - station.booted);
        let mut agent = Agent {
            now,
            node: &mut station.node,
            keyring: &mut station.keyring,
            tunnel: Vec::new(),
        };
        match (act(&mut agent), &mut station.adversary) {
            (event, Some(adversary)) => agent.consult(adversary.as_mut(), event),
            (Some(event), None) => agent.obey(event),
            (None, None) => {}
        }
        for (colluder, message) in agent.tunnel {
            let (from, to) = (node, cast::index(colluder));
            if let Some(delay) = self.medium.distance(from, to) {
                self.schedule(self.now + delay, Scheduled::Tunnel { from, to, message });
            }
        }
        self.drain(node);
        let station = &mut self.stations[node];
        let due = station
            .node
            .poll_timeout()
            .map(|due| (station.booted + (due - Time::ZERO)).max(self.now));
        if let Some(due) = due.filter(|due| station.timer.is_none_or(|timer| *due < timer)) {
            station.timer = Some(due);
            self.schedule(due, Scheduled::Timer(node));
        }
    }

    /// Hands a station a frame, as if from `sender`, whether or not anyone is in range.
    pub fn receive(&mut self, node: usize, sender: Mac, frame: &[u8]) {
        self.with_agent(node, |agent| {
            let heard = agent.node.open_frame(agent.now, Hop { port: PORT, mac: sender }, frame);
            heard.map(|(sender, message)| Event::Heard(sender, message))
        });
    }

    pub fn ask(&mut self, source: usize, destination: usize, fresh: bool) {
        self.with_node(source, |node, now| {
            node.handle_lookup(now, Target::Id(id(destination)), fresh)
        });
    }

    /// Sends one data packet, which takes no time. True if it arrives.
    pub fn send_packet(&mut self, source: usize, destination: usize) -> bool {
        const PACKET: Volume = Volume { packets: 1, bytes: 1000 };
        if self.stations[source].node.route(id(destination)).is_none() {
            self.ask(source, destination, false);
        }
        let unreported = self.stations[source].unreported.entry(id(destination)).or_default();
        unreported.sent = unreported.sent + PACKET;
        let path = self.trace(source, destination);
        let discarded =
            path[1..].iter().any(|node| self.dice.chance(self.stations[*node].discards));
        let arrives = path.last() == Some(&destination) && !discarded;
        if arrives {
            self.stations[destination].unreported.entry(id(source)).or_default().heard += 1;
            *self.stations[destination].received.entry(id(source)).or_default() += PACKET.bytes;
        }
        arrives
    }

    /// Tells the source what it has sent, as the daemon does at intervals.
    pub fn report_traffic(&mut self, source: usize, destination: usize) {
        let more = self.stations[source].unreported.remove(&id(destination)).unwrap_or_default();
        self.with_node(source, |node, now| node.handle_traffic(now, id(destination), more));
    }

    /// The same for every route of every node whose report is due.
    pub fn report_due_traffic(&mut self) {
        for source in 0..self.stations.len() {
            let station = &mut self.stations[source];
            if self.now < station.reported + station.node.traffic_interval() {
                continue;
            }
            station.reported = self.now;
            let routes = self.stations[source].node.routes();
            for destination in Vec::from_iter(routes.map(|route| route.destination())) {
                self.report_traffic(source, cast::index(destination));
            }
        }
    }

    /// Runs the next event, unless it lies after `limit`.
    pub fn step(&mut self, limit: Time) -> bool {
        let own_next = self.agenda.first_key_value().map_or(limit, |((at, _), _)| limit.min(*at));
        if let Some(channel) = &mut self.channel
            && let Some(at) = channel.next_event().filter(|at| *at <= own_next)
        {
            self.now = at;
            channel.step(&self.medium).into_iter().for_each(|arrival| self.arrive(arrival));
            return true;
        }
        let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= limit) else {
            self.now = self.now.max(limit);
            return false;
        };
        self.now = next.key().0;
        match next.remove() {
            Scheduled::Arrival(arrival) => self.arrive(arrival),
            Scheduled::Timer(node) => {
                if self.stations[node].timer.take_if(|due| *due == self.now).is_some() {
                    self.with_node(node, Node::handle_timeout);
                }
            }
            Scheduled::RadioFailure(node, mac) => {
                self.with_node(node, |core, now| {
                    core.handle_radio_failure(now, Hop { port: PORT, mac })
                });
            }
            Scheduled::Tunnel { from, to, message } => {
                self.with_agent(to, |_| Some(Event::Tunnelled(id(from), message)));
            }
        }
        true
    }

    fn arrive(&mut self, Arrival { from, to, cargo }: Arrival<Cargo>) {
        match cargo {
            _ if !self.medium.in_range(from).contains_key(&to) => {}
            Cargo::Packet(packet) => self.receive_packet(to, packet),
            Cargo::Control(frame) => {
                let delivery = Delivery { from, to, frame };
                if self.filter.as_mut().is_none_or(|passes| passes(&delivery)) {
                    self.receive(delivery.to, self.stations[delivery.from].mac, &delivery.frame);
                }
            }
        }
    }

    pub fn run_until(&mut self, limit: Time) {
        while self.step(limit) {}
    }

    /// The nodes that a packet from `source` passes, until it arrives, is refused, or comes round.
    pub fn trace(&self, source: usize, destination: usize) -> Vec<usize> {
        self.follow(source, Pair { source: id(source), destination: id(destination) }, |_| true)
    }

    fn follow(&self, start: usize, pair: Pair, forwards: impl Fn(&Station) -> bool) -> Vec<usize> {
        let mut path = vec![start];
        let mut at = start;
        while let Some(next) =
            self.stations[at].routes.get(&pair).filter(|_| forwards(&self.stations[at]))
        {
            let next = cast::index(*next);
            if !self.medium.in_range(at).contains_key(&next) {
                break;
            }
            let repeat = path.contains(&next);
            path.push(next);
            if repeat {
                break;
            }
            at = next;
        }
        path
    }

    fn schedule(&mut self, at: Time, event: Scheduled) {
        self.scheduled += 1;
        self.agenda.insert((at, self.scheduled), event);
    }

    fn record(&mut self, node: usize, what: Observed) {
        self.log.push(Record { at: self.now, node, what });
    }

    /// Whether it is the node's own, and is sent for the first time.
    fn is_new_query(&mut self, node: usize, query: &Query) -> bool {
        query.pair.source == id(node) && self.queries.insert(query.id)
    }

    fn drain(&mut self, node: usize) {
        loop {
            // One message at a time, since sending one can make the node say another.
            while let Some(outgoing) = self.stations[node].node.outbox().pop_front() {
                match &outgoing.message {
                    Message::Query(query) if self.is_new_query(node, query) => {
                        self.record(node, Observed::Asked)
                    }
                    Message::Commit(commit) if commit.path[0] == id(node) => {
                        self.record(node, Observed::Committed(commit.path.clone()));
                    }
                    _ => {}
                }
                self.stations[node].node.transmit(outgoing);
            }
            let Some(action) = self.stations[node].node.poll_action() else { return };
            self.perform(node, action);
        }
    }

    pub fn perform(&mut self, node: usize, action: Action) {
        let booted = self.stations[node].booted;
        let by_our_clock =
            |found: Finding| Finding { since: booted + (found.since - Time::ZERO), ..found };
        match action {
            Action::Transmit(hop, frame) => {
                self.airtime.frames += 1;
                self.airtime.bytes += 14 + frame.len() as u64;
                self.transmit(node, hop.mac, Cargo::Control(frame.into()));
            }
            Action::NeighborUp(_, hop) => self.supply_reading(node, hop),
            Action::NeighborDown(_) | Action::Learned(_) | Action::Retired(_) => {}
            Action::Stalled(_) | Action::Gateways(_) => {}
            Action::Described(member, answer) => {
                self.record(node, Observed::Described(member, answer))
            }
            Action::Lossy(path, _) => self.record(node, Observed::Lossy(path)),
            Action::Count(source) => {
                let station = &mut self.stations[node];
                let bytes = station.received.get(&source).copied().unwrap_or(0);
                station.node.handle_received(Time::ZERO + (self.now - booted), source, bytes);
            }
            Action::Install(pair, via) => {
                self.stations[node].routes.insert(pair, via);
                self.record(node, Observed::Installed(pair, via));
                let path = self.follow(node, pair, |station| station.adversary.is_none());
                if path.split_last().is_some_and(|(last, before)| before.contains(last)) {
                    self.record(node, Observed::Looped(pair));
                }
                if pair.source == id(node) {
                    self.release_held(node, pair.destination);
                }
            }
            Action::Remove(pair) => {
                self.stations[node].routes.remove(&pair);
                self.record(node, Observed::Removed(pair));
            }
            Action::Resolved(target, outcome) => {
                if let (Target::Id(destination), Err(_)) = (&target, outcome) {
                    self.stations[node].held.remove(destination);
                }
                self.record(node, Observed::Resolved(target, outcome))
            }
            Action::Discovered(found) => {
                self.record(node, Observed::Discovered(by_our_clock(found)))
            }
            Action::Confirmed(found) => self.record(node, Observed::Confirmed(by_our_clock(found))),
        }
    }

    pub(super) fn transmit(&mut self, from: usize, address: Mac, cargo: Cargo) {
        if let Some(channel) = &mut self.channel {
            let (bytes, is_control) = match &cargo {
                Cargo::Control(frame) => (frame.len(), true),
                Cargo::Packet(packet) => (packet.bytes, false),
            };
            let to = address.is_unicast().then(|| cast::station(address));
            return channel.send(self.now, (from, to), bytes, is_control, cargo);
        }
        let addressed =
            |(to, _): &(&usize, _)| address == Mac::BROADCAST || address == self.stations[**to].mac;
        let hearers: Vec<_> = self
            .medium
            .in_range(from)
            .iter()
            .filter(addressed)
            .map(|(to, link)| (*to, *link))
            .collect();
        if self.transmit_status && hearers.is_empty() && address.is_unicast() {
            self.schedule(self.now + RADIO_RETRIES, Scheduled::RadioFailure(from, address));
        }
        for (to, link) in hearers {
            if !self.dice.chance(link.loss) {
                let arrival = self.now + link.delay + self.dice.span(link.jitter);
                self.schedule(
                    arrival,
                    Scheduled::Arrival(Arrival { from, to, cargo: cargo.clone() }),
                );
            }
        }
    }

    /// Gives a node its measurement of a link: the truth, off by at most δ̃ in the paper's model.
    fn supply_reading(&mut self, node: usize, hop: Hop) {
        let peer = cast::station(hop.mac);
        let Some(history) = self.medium.record(node, peer) else {
            return;
        };
        let truth = history.conditions.metric;
        let reading = match self.rules.measure {
            Measure::Given => {
                let error = self.dice.below(2 * self.rules.delta as usize + 1) as u32;
                truth.saturating_add(error).saturating_sub(self.rules.delta)
            }
            Measure::Reported(Metric::Bandwidth | Metric::Cost) => truth,
            Measure::Reported(_) => return,
        };
        let station = &mut self.stations[node];
        station.node.handle_reading(Time::ZERO + (self.now - station.booted), hop, reading);
    }
}
