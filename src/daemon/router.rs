//! The node joined to the machine: feeds it events, and carries out its actions.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use tokio::sync::oneshot;
use tracing::{debug, info, warn};

use super::config::Settings;
use super::held::Held;
use super::host::{Host, failed};
use super::interface::Interface;
use super::kernel::NextHop;
use super::store::Store;
use super::views;
use crate::action::{Action, Hop, LookupError, Port, Target, Volume};
use crate::budget::Budget;
use crate::control::Response;
use crate::failure::Failure;
use crate::identity::{Keyring, MemberId};
use crate::linux::changes::Change;
use crate::linux::{Error, process};
use crate::metric::from_fixed;
use crate::node::Node;
use crate::refusal::Refusal;
use crate::time::{Time, earliest};
use crate::wire::{ETHERTYPE, Pair};

/// Keeps a fight with another program over the tables from taking the whole processor.
const RESTORE_SPACING: Duration = Duration::from_millis(200);

pub struct Router {
    pub node: Node,
    pub interfaces: Vec<Interface>,
    pub host: Host,
    /// The last read of the TUN device stopped before its end.
    pub tun_backlog: bool,
    pub store: Store,
    pub held: Held,
    /// Clients of `srpctl route`. The control socket caps their number.
    pub waiting: BTreeMap<Target, Vec<oneshot::Sender<Response>>>,
    /// The machine's uptime then.
    started: Duration,
    restore_due: Option<Time>,
    restored: Time,
    /// Others can cause warnings and news as often as they like, and the log must stay readable.
    warnings: Budget,
    news: Budget,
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
            store,
            held: Held::default(),
            waiting: BTreeMap::new(),
            started: process::uptime(),
            restore_due: None,
            restored: Time::ZERO,
            warnings: Budget::new(10, Duration::from_secs(10)),
            news: Budget::new(300, Duration::from_secs(1)),
        };
        for interface in &mut router.interfaces {
            interface.check(Time::ZERO, &mut router.host, &mut router.node)?;
        }
        Ok(router)
    }

    /// It runs on during a suspend, so that nothing from before one looks fresh after it.
    pub fn now(&self) -> Time {
        Time::ZERO + process::uptime().saturating_sub(self.started)
    }

    pub fn deadline(&self) -> Option<Time> {
        let interfaces = self.interfaces.iter().map(Interface::due);
        let others =
            [self.node.poll_timeout(), self.host.usage.due(), self.store.due(), self.restore_due];
        earliest(interfaces.chain(others))
    }

    pub fn handle_timeout(&mut self) {
        let now = self.now();
        let is_due = |due: Option<Time>| due.is_some_and(|due| due <= now);
        if is_due(self.host.usage.due()) {
            let sent = self.host.usage.poll(now);
            for (to, more) in self.tolerate("read the packet counters", sent).unwrap_or_default() {
                self.node.handle_sent(now, to, more);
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
        if is_due(self.restore_due) {
            self.act();
            self.restore(now);
        }
    }

    /// Something else has been at the host's network set-up.
    pub fn handle_change(&mut self, change: Change) {
        if change == Change::Links {
            self.check_interfaces();
        }
        self.restore_due = Some(self.restored + RESTORE_SPACING);
    }

    fn restore(&mut self, now: Time) {
        (self.restore_due, self.restored) = (None, now);
        match self.host.restore() {
            Ok(0) => {}
            Ok(entries) => {
                self.warn(format_args!("put back {entries} routes, rules or neighbours"))
            }
            Err(failure) => {
                self.warn(format_args!("{failure}"));
                self.restore_due = Some(now + RESTORE_SPACING * 5);
            }
        }
    }

    pub fn check_interfaces(&mut self) {
        let now = self.now();
        for port in 0..self.interfaces.len() {
            if let Err(failure) = self.interfaces[port].check(now, &mut self.host, &mut self.node) {
                self.warn(format_args!("{failure}"));
            }
        }
    }

    /// Carries out the node's actions until it has no more.
    pub fn act(&mut self) {
        while let Some(action) = self.node.poll_action() {
            self.log(&action);
            match action {
                Action::Transmit(hop, frame) => self.transmit(hop, &frame),
                Action::NeighborUp(neighbor, hop) => self.neighbor_up(neighbor, hop),
                Action::NeighborDown(neighbor) => {
                    let removed = self.host.kernel.neighbor_down(neighbor);
                    self.tolerate("remove a neighbour", removed);
                }
                Action::Install(pair, via) => self.install(pair, via),
                Action::Remove(pair) => self.remove(pair),
                Action::Resolved(target, outcome) => self.resolve(&target, outcome),
                Action::Learned(_) => self.store.mark_changed(),
                Action::Retired(member) => {
                    if let Some(entry) = self.node.keyring().roster().entry(member) {
                        self.store.retire(&entry.signed);
                    }
                }
                Action::Count(source) => {
                    let received = self.host.usage.received(self.now(), source);
                    if let Some(bytes) = self.tolerate("read the packet counters", received) {
                        self.node.handle_received(self.now(), source, bytes);
                    }
                }
                Action::Discovered(_)
                | Action::Confirmed(_)
                | Action::Stalled(_)
                | Action::Lossy(..) => {}
            }
        }
    }

    fn log(&mut self, action: &Action) {
        let (now, name) = (self.now(), |id: &MemberId| views::name(&self.node, *id));
        match action {
            Action::NeighborUp(id, Hop { port, mac }) if self.news.spend(now) => {
                let interface = self.interfaces[port.0].name();
                info!(name = name(id), interface, %mac, "neighbour up");
            }
            Action::NeighborDown(id) if self.news.spend(now) => {
                info!(name = name(id), "neighbour down");
            }
            Action::Stalled(id) if self.news.spend(now) => info!(name = name(id), "link stalled"),
            Action::Lossy(path, share) if self.news.spend(now) => {
                let path = path.iter().map(name).collect::<Vec<_>>().join(" ");
                info!(path, delivery = from_fixed(*share), "route loses packets");
            }
            Action::Retired(id) => info!(name = name(id), "key revoked"),
            Action::Learned(id) => debug!(name = name(id), "certificate learned"),
            Action::Discovered(route) => debug!(path = ?route.path, "route discovered"),
            Action::Confirmed(route) => debug!(path = ?route.path, "route confirmed"),
            Action::Install(Pair { source, destination }, via) => {
                debug!(%source, %destination, %via, "route installed");
            }
            Action::Remove(Pair { source, destination }) => {
                debug!(%source, %destination, "route removed");
            }
            _ => {}
        }
    }

    fn transmit(&mut self, hop: Hop, frame: &[u8]) {
        let socket = self.interfaces[hop.port.0].socket();
        if socket.is_some_and(|socket| socket.get_mut().send(hop.mac, ETHERTYPE, frame).is_err()) {
            self.node.count(Refusal::InterfaceBusy, 1);
        }
    }

    fn neighbor_up(&mut self, neighbor: MemberId, Hop { port, mac }: Hop) {
        if let Some(device) = self.interfaces[port.0].device() {
            let pinned = self.host.kernel.neighbor_up(neighbor, NextHop { device, mac });
            self.tolerate("pin a neighbour", pinned);
        }
    }

    fn install(&mut self, pair: Pair, via: MemberId) {
        let own = pair.source == self.node.keyring().me();
        let released =
            if own { self.release_held(pair.destination, via) } else { Volume::default() };
        let installed = self.host.kernel.install(pair, via);
        if self.tolerate("install a route", installed).is_none() {
            self.node.handle_install_failure(self.now(), pair);
        } else if own {
            self.read_tun();
            let watched = self.host.usage.route_added(self.now(), pair.destination, released);
            self.tolerate("count a route's packets", watched);
        }
    }

    fn remove(&mut self, pair: Pair) {
        if pair.source == self.node.keyring().me() {
            self.host.usage.route_removed(self.now(), pair.destination);
        }
        let removed = self.host.kernel.remove(pair);
        self.tolerate("remove a route", removed);
    }

    fn resolve(&mut self, target: &Target, outcome: Result<MemberId, LookupError>) {
        if let Target::Id(destination) = target {
            self.settle_held(*destination, outcome.is_ok());
        }
        for client in self.waiting.remove(target).unwrap_or_default() {
            let _ = client.send(Response::of(views::lookup(&self.node, target, outcome)));
        }
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.warnings.spend(self.now()) {
            warn!("{message}");
        }
    }

    fn tolerate<T>(&mut self, doing: &str, outcome: Result<T, Error>) -> Option<T> {
        outcome.inspect_err(|error| self.warn(format_args!("cannot {doing}: {error}"))).ok()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.store.flush(self.node.keyring().roster());
    }
}
