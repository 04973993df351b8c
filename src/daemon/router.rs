//! The node joined to the machine: feeds it events, and carries out its actions.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tracing::{debug, info, warn};

use super::config::Settings;
use super::held::Held;
use super::host::{Host, failed};
use super::interface::Interface;
use super::kernel::NextHop;
use super::packet::Packet;
use super::server::Call;
use super::store::Store;
use super::views;
use crate::action::{Action, Hop, LookupError, Port, Target};
use crate::budget::Budget;
use crate::control::{Request, Response};
use crate::failure::Failure;
use crate::identity::{Keyring, MemberId};
use crate::linux::{Error, process};
use crate::node::Node;
use crate::refusal::Refusal;
use crate::time::{Time, earliest};
use crate::wire::{ETHERTYPE, Pair};

/// The TUN device's queue holds 500 packets, so this empties it unless a sender keeps it full.
const TUN_BATCH: usize = 512;
const RELEASE_ROUNDS: usize = 8;

pub struct Router {
    pub node: Node,
    pub interfaces: Vec<Interface>,
    pub host: Host,
    /// The last read of the TUN device stopped before its end.
    pub tun_backlog: bool,
    started: Instant,
    store: Store,
    held: Held,
    /// Clients of `srpctl route`. The control socket caps their number.
    waiting: BTreeMap<Target, Vec<oneshot::Sender<Response>>>,
    /// Neighbours can make the kernel refuse as often as they like.
    warnings: Budget,
}

impl Router {
    pub fn start(settings: &Settings, state_folder: &Path) -> Result<Self, Failure> {
        let host = Host::take(settings, state_folder)?;
        let network = &settings.credentials.network;
        let (store, roster) = Store::open(state_folder, network);
        let keyring = Keyring::new(settings.credentials.clone(), roster);
        let seed = process::random().map_err(failed("seed the random numbers"))?;
        let configs = settings.config.interfaces.iter().cloned().enumerate();
        let mut router = Self {
            node: Node::new(keyring, network.metric.rules(), seed),
            interfaces: configs.map(|(port, config)| Interface::new(config, Port(port))).collect(),
            host,
            tun_backlog: false,
            started: Instant::now(),
            store,
            held: Held::default(),
            waiting: BTreeMap::new(),
            warnings: Budget::new(10, Duration::from_secs(10)),
        };
        for interface in &mut router.interfaces {
            interface.check(Time::ZERO, &mut router.host, &mut router.node)?;
        }
        Ok(router)
    }

    pub fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let interfaces = self.interfaces.iter().map(Interface::due);
        let others = [self.node.poll_timeout(), self.host.usage.due(), self.store.due()];
        earliest(interfaces.chain(others)).map(|due| self.started + (due - Time::ZERO))
    }

    pub fn handle_timeout(&mut self) {
        let now = self.now();
        let is_due = |due: Option<Time>| due.is_some_and(|due| due <= now);
        if is_due(self.host.usage.due()) {
            let used = self.host.usage.poll(now);
            for destination in self.tolerate("read the packet counters", used).unwrap_or_default() {
                self.node.handle_traffic(now, destination);
            }
        }
        if is_due(self.node.poll_timeout()) {
            self.node.handle_timeout(now);
        }
        if is_due(self.store.due()) {
            self.store.poll(now, self.node.keyring().roster());
        }
        if self.interfaces.iter().any(|interface| is_due(interface.due())) {
            self.check_interfaces();
        }
    }

    pub fn check_interfaces(&mut self) {
        let now = self.now();
        for interface in &mut self.interfaces {
            if let Err(failure) = interface.check(now, &mut self.host, &mut self.node)
                && self.warnings.spend(now)
            {
                warn!("{failure}");
            }
        }
    }

    pub fn handle_call(&mut self, Call { request, answer }: Call) {
        let (node, interfaces) = (&self.node, &self.interfaces);
        let response = match request {
            Request::Status => Response::of(Ok(views::status(node, interfaces))),
            Request::Neighbors => Response::of(Ok(views::neighbors(node, interfaces))),
            Request::Members => Response::of(Ok(views::members(node))),
            Request::Routes => Response::of(Ok(views::routes(node))),
            Request::Route { destination, fresh } => match views::target(node, &destination) {
                Ok(target) => {
                    self.waiting.entry(target.clone()).or_default().push(answer);
                    return self.node.handle_lookup(self.now(), target, fresh);
                }
                Err(failure) => Response::Error(failure),
            },
        };
        let _ = answer.send(response);
    }

    /// Takes the local packets that found no route.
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
            self.node.count(Refusal::HoldQueueFull);
        }
        self.node.handle_lookup(self.now(), Target::Id(destination), false);
    }

    /// Sends a packet straight to the next hop. It has been through the host's firewall already.
    fn release(&mut self, packet: &Packet, via: MemberId) {
        let Some(hop) = self.host.kernel.next_hop(via) else { return };
        let interface = self.interfaces.iter_mut().find(|it| it.device() == Some(hop.device));
        let socket = interface.and_then(Interface::socket);
        if socket
            .is_none_or(|it| it.get_mut().send(hop.mac, packet.ethertype(), &packet.bytes).is_err())
        {
            self.node.count(Refusal::InterfaceBusy);
        }
    }

    /// False if nothing was waiting.
    fn release_held(&mut self, destination: MemberId, via: MemberId) -> bool {
        let mut released = false;
        for read_more in [true, false] {
            for packet in self.held.take(destination) {
                self.release(&packet, via);
                released = true;
            }
            if read_more {
                self.read_tun();
            }
        }
        released
    }

    fn refuse(&mut self, packet: &Packet) {
        self.node.count(Refusal::NoRoute);
        if let Some(error) = packet.unreachable() {
            let _ = self.host.tun.get_ref().write(&error);
        }
    }

    /// Carries out the node's actions until it has no more.
    pub fn act(&mut self) {
        while let Some(action) = self.node.poll_action() {
            match action {
                Action::Transmit(hop, frame) => self.transmit(hop, &frame),
                Action::NeighborUp(neighbor, hop) => self.neighbor_up(neighbor, hop),
                Action::NeighborDown(neighbor) => {
                    info!(name = views::name(&self.node, neighbor), "neighbour down");
                    let removed = self.host.kernel.neighbor_down(neighbor);
                    self.tolerate("remove a neighbour", removed);
                }
                Action::Install(pair, via) => self.install(pair, via),
                Action::Remove(pair) => self.remove(pair),
                Action::Resolved(target, outcome) => self.resolve(&target, outcome),
                Action::Discovered(route) => debug!(path = ?route.path, "route discovered"),
                Action::Confirmed(route) => debug!(path = ?route.path, "route confirmed"),
                Action::Learned(member) => {
                    debug!(name = views::name(&self.node, member), "certificate learned");
                    self.store.mark_changed();
                }
            }
        }
    }

    fn transmit(&mut self, hop: Hop, frame: &[u8]) {
        let socket = self.interfaces[hop.port.0].socket();
        if socket.is_some_and(|socket| socket.get_mut().send(hop.mac, ETHERTYPE, frame).is_err()) {
            self.node.count(Refusal::InterfaceBusy);
        }
    }

    fn neighbor_up(&mut self, neighbor: MemberId, Hop { port, mac }: Hop) {
        let interface = &self.interfaces[port.0];
        let name = views::name(&self.node, neighbor);
        info!(name, interface = interface.name(), %mac, "neighbour up");
        if let Some(device) = interface.device() {
            let pinned = self.host.kernel.neighbor_up(neighbor, NextHop { device, mac });
            self.tolerate("pin a neighbour", pinned);
        }
    }

    fn install(&mut self, pair: Pair, via: MemberId) {
        debug!(source = %pair.source, destination = %pair.destination, %via, "route installed");
        let own = pair.source == self.node.keyring().me();
        // Whatever waits must leave before the kernel can send a later packet past it. More may
        // arrive while it leaves.
        let rounds = if own { RELEASE_ROUNDS } else { 0 };
        let released =
            (0..rounds).take_while(|_| self.release_held(pair.destination, via)).count() > 0;
        let installed = self.host.kernel.install(pair, via);
        if own && installed.is_ok() {
            self.read_tun();
            let watched = self.host.usage.watch(pair.destination);
            self.tolerate("count a route's packets", watched);
        }
        if self.tolerate("install a route", installed).is_none() {
            self.node.handle_install_failure(self.now(), pair);
        } else if released {
            self.node.handle_traffic(self.now(), pair.destination);
        }
    }

    fn remove(&mut self, pair: Pair) {
        debug!(source = %pair.source, destination = %pair.destination, "route removed");
        let mut removed = self.host.kernel.remove(pair);
        if pair.source == self.node.keyring().me() {
            removed = removed.and(self.host.usage.unwatch(pair.destination));
        }
        self.tolerate("remove a route", removed);
    }

    fn resolve(&mut self, target: &Target, outcome: Result<MemberId, LookupError>) {
        if let Target::Id(destination) = target {
            for packet in self.held.take(*destination) {
                match self.host.kernel.own_route(*destination) {
                    Some(via) => self.release(&packet, via),
                    None if outcome.is_ok() => self.handle_packet(packet),
                    None => self.refuse(&packet),
                }
            }
        }
        for client in self.waiting.remove(target).unwrap_or_default() {
            let _ = client.send(Response::of(views::lookup(&self.node, target, outcome)));
        }
    }

    fn tolerate<T>(&mut self, doing: &str, outcome: Result<T, Error>) -> Option<T> {
        if let Err(error) = &outcome
            && self.warnings.spend(self.now())
        {
            warn!(%error, "cannot {doing}");
        }
        outcome.ok()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.store.flush(self.node.keyring().roster());
    }
}
