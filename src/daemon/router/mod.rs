//! The node joined to the machine: feeds it events, and carries out its actions.

pub(crate) mod held;
pub(crate) mod packet;
pub(crate) mod release;
pub(crate) mod reload;
pub(crate) mod unrouted;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use srp_proto::identity::{Keyring, MemberId};
use srp_proto::internal::{Budget, earliest};
use srp_proto::{Action, Hop, LookupError, Node, Pair, Refusal, Target, Time, Volume};
use tokio::sync::{broadcast, oneshot};
use tracing::warn;

use self::held::Held;
use self::release::Releases;
use super::config::Settings;
use super::grants::Overlay;
use super::interface::{Interface, Interfaces};
use super::kernel::routes::NextHop;
use super::kernel::{Host, failed};
use super::socket::monitors::News;
use super::socket::views;
use super::storage::Store;
use crate::control::{Event, Response, RouteEntry};
use crate::failure::Failure;
use crate::linux::changes::Change;
use crate::linux::{Error, process};

/// Keeps a fight with another program over the tables from taking the whole processor.
const RESTORE_SPACING: Duration = Duration::from_millis(200);

/// A client of `srpctl route`, and the address beyond the member that it asked about, if any.
type Asker = (oneshot::Sender<Response>, Option<IpNet>);

pub(crate) struct Router {
    pub settings: Settings,
    pub node: Node,
    pub interfaces: Interfaces,
    pub overlay: Overlay,
    pub host: Host,
    /// The last read of the TUN device stopped before its end.
    pub tun_backlog: bool,
    pub store: Store,
    pub held: Held,
    pub releases: Releases,
    /// The control socket caps their number.
    pub waiting: BTreeMap<Target, Vec<Asker>>,
    /// Clients of `srpctl version`, by the member that they asked about.
    pub inquiring: BTreeMap<MemberId, Vec<oneshot::Sender<Response>>>,
    pub news: News,
    /// The machine's uptime then.
    started: Duration,
    /// The widest change since the tables were last looked at, and when that was.
    changed: Option<Change>,
    restored: Option<Time>,
    /// Why that failed.
    pub trouble: Option<String>,
    /// Neighbours can make the kernel refuse as often as they like.
    warnings: Budget,
}

impl Router {
    pub(crate) fn start(
        settings: Settings,
        state_folder: &Path,
        monitors: broadcast::Sender<Event>,
    ) -> Result<Self, Failure> {
        let host = Host::take(&settings.credentials, state_folder)?;
        let network = &settings.credentials.network;
        let (store, roster) = Store::open(state_folder, network);
        let keyring = Keyring::new(settings.credentials.clone(), roster);
        let seed = process::random().map_err(failed("seed the random numbers"))?;
        let mut router = Self {
            node: Node::new(keyring, network.metric.rules(), seed),
            settings,
            interfaces: Interfaces::new(),
            overlay: Overlay::default(),
            host,
            tun_backlog: false,
            store,
            held: Held::default(),
            releases: Releases::default(),
            waiting: BTreeMap::new(),
            inquiring: BTreeMap::new(),
            news: News::new(monitors),
            started: process::uptime(),
            changed: Some(Change::HostRoutes),
            restored: None,
            trouble: None,
            warnings: Budget::new(10, Duration::from_secs(10)),
        };
        router.set_interfaces(&router.settings.config.clone())?;
        Ok(router)
    }

    /// It runs on during a suspend, so that nothing from before one looks fresh after it.
    pub(crate) fn now(&self) -> Time {
        Time::ZERO + process::uptime().saturating_sub(self.started)
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        let interfaces = self.interfaces.values().map(Interface::due);
        let others =
            [self.node.poll_timeout(), self.host.usage.due(), self.store.due(), self.restore_due()];
        earliest(interfaces.chain(others).chain([self.sending_due()]))
    }

    /// When to try again with the frames and packets that found no room.
    fn sending_due(&self) -> Option<Time> {
        earliest(self.interfaces.values().map(Interface::retry_due).chain([self.releases.due()]))
    }

    /// Control frames get the first of any room.
    fn resume_sending(&mut self, now: Time) {
        let lost = self.interfaces.values_mut().map(|it| it.retry_control(now)).sum();
        self.node.count(Refusal::InterfaceBusy, lost);
        if self.releases.due().is_some() {
            self.advance_releases();
        }
    }

    pub(crate) fn handle_timeout(&mut self) {
        let now = self.now();
        let is_due = |due: Option<Time>| due.is_some_and(|due| due <= now);
        if is_due(self.sending_due()) {
            self.resume_sending(now);
        }
        if is_due(self.host.usage.due()) {
            self.report_traffic(now);
        }
        if is_due(self.node.poll_timeout()) {
            self.node.handle_timeout(now);
        }
        if is_due(self.store.due()) {
            self.store.poll(now, self.node.keyring().roster());
        }
        if self.interfaces.values().any(|interface| is_due(interface.due())) {
            self.check_interfaces();
        }
        if is_due(self.restore_due()) {
            self.act();
            self.restore(now);
        }
    }

    /// Tells the node what has left along each of its routes. What this host's own queue dropped
    /// never left, so no relay is blamed for it.
    fn report_traffic(&mut self, now: Time) {
        let counted = self.host.usage.poll(now, self.node.traffic_interval());
        let mut queue_loss = BTreeMap::new();
        for (to, mut traffic) in
            self.tolerate("read the packet counters", counted).unwrap_or_default()
        {
            let port =
                self.node.first_hop(to).map(|hop| hop.port).filter(|_| traffic.sent.packets > 1);
            if let Some((port, interface)) =
                port.and_then(|it| Some((it, self.interfaces.get_mut(&it)?)))
            {
                let loss = queue_loss
                    .entry(port)
                    .or_insert_with(|| interface.take_queue_loss(&mut self.host));
                traffic.sent = traffic.sent.scaled(1.0 - *loss);
            }
            self.node.handle_traffic(now, to, traffic);
        }
    }

    /// Something else has been at the host's network set-up.
    pub(super) fn handle_change(&mut self, change: Change) {
        if change == Change::Links {
            self.check_interfaces();
        }
        if change > Change::HostRoutes || self.overlay.is_active() {
            self.changed = self.changed.max(Some(change));
        }
    }

    fn restore_due(&self) -> Option<Time> {
        let spacing = if self.trouble.is_some() { RESTORE_SPACING * 5 } else { RESTORE_SPACING };
        self.changed.map(|_| self.restored.map_or(Time::ZERO, |then| then + spacing))
    }

    fn restore(&mut self, now: Time) {
        let ours = self.changed.take() > Some(Change::HostRoutes);
        self.restored = Some(now);
        // Tunnel routes name our address, and the tables name the tunnel's device.
        let addressed = if ours { self.host.restore_settings() } else { Ok(()) };
        let granted =
            self.overlay.refresh(now, &mut self.host, &mut self.node, &self.settings.config);
        let put_back = if ours { self.host.kernel.tables.restore() } else { Ok(0) };
        if let Ok(entries @ 1..) = put_back {
            self.warn(format_args!("put back {entries} routes, rules or neighbours"));
        }
        let outcome = addressed.and(granted).and(put_back.map_err(failed("put our routes back")));
        let trouble = outcome.err().map(|failure| failure.message);
        if let Some(message) = &trouble {
            self.changed = Some(Change::Tables);
            if trouble != self.trouble {
                self.warn(format_args!("{message}"));
            }
        }
        self.trouble = trouble;
    }

    fn check_interfaces(&mut self) {
        let (now, host, node) = (self.now(), &mut self.host, &mut self.node);
        let outcomes: Vec<_> =
            self.interfaces.values_mut().map(|it| it.check(now, host, node)).collect();
        for failure in outcomes.into_iter().filter_map(Result::err) {
            self.warn(format_args!("{failure}"));
        }
        self.news.note_interfaces(&self.interfaces);
    }

    /// Carries out the node's actions until it has no more.
    pub(super) fn act(&mut self) {
        while let Some(action) = self.node.poll_action() {
            if !matches!(action, Action::Transmit(..)) {
                self.news.note(self.now(), &self.node, &self.interfaces, &action);
            }
            match action {
                Action::Transmit(hop, frame) => self.transmit(hop, frame),
                Action::NeighborUp(neighbor, hop) => self.neighbor_up(neighbor, hop),
                Action::NeighborDown(neighbor) => {
                    let removed = self.host.kernel.neighbor_down(neighbor);
                    self.tolerate("remove a neighbour", removed);
                }
                Action::Install(pair, via) => self.install(pair, via),
                Action::Remove(pair) => self.remove(pair),
                Action::Resolved(target, outcome) => self.resolve(&target, outcome),
                Action::Described(member, description) => {
                    for client in self.inquiring.remove(&member).unwrap_or_default() {
                        let version = views::version(&self.node, member, description.clone());
                        let _ = client.send(Response::of(version));
                    }
                }
                Action::Learned(member) => {
                    self.store.mark_changed();
                    let learned = self.node.keyring().roster().member(member);
                    if self.overlay.is_active() || learned.is_some_and(|it| !it.grants.is_empty()) {
                        self.changed = self.changed.max(Some(Change::HostRoutes));
                    }
                }
                Action::Gateways(_) => self.handle_change(Change::HostRoutes),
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

    fn transmit(&mut self, hop: Hop, frame: Vec<u8>) {
        let (now, interface) = (self.now(), self.interfaces.get_mut(&hop.port));
        let lost = interface.map_or(0, |it| it.send_control(now, hop.mac, frame));
        self.node.count(Refusal::InterfaceBusy, lost);
    }

    fn neighbor_up(&mut self, neighbor: MemberId, Hop { port, mac }: Hop) {
        if let Some(device) = self.interfaces.get(&port).and_then(Interface::device) {
            let pinned = self.host.kernel.neighbor_up(neighbor, NextHop { device, mac });
            self.tolerate("pin a neighbour", pinned);
        }
    }

    fn install(&mut self, pair: Pair, via: MemberId) {
        if pair.source == self.node.keyring().me() {
            self.begin_release(pair.destination, via);
        } else {
            self.install_in_kernel(pair, via);
        }
    }

    /// Gives the kernel a route of this node's own, along which the daemon has sent `released`
    /// itself. False if the kernel refuses.
    fn install_own(&mut self, destination: MemberId, via: MemberId, released: Volume) -> bool {
        let pair = Pair { source: self.node.keyring().me(), destination };
        let installed = self.install_in_kernel(pair, via);
        if installed {
            let watched = self.host.usage.route_added(self.now(), destination, released);
            self.tolerate("count a route's packets", watched);
        }
        installed
    }

    fn install_in_kernel(&mut self, pair: Pair, via: MemberId) -> bool {
        let installed = self.host.kernel.install(pair, via);
        let installed = self.tolerate("install a route", installed).is_some();
        if !installed {
            self.node.handle_install_failure(self.now(), pair);
        }
        installed
    }

    fn remove(&mut self, pair: Pair) {
        let removed = self.host.kernel.remove(pair);
        self.tolerate("remove a route", removed);
        if pair.source == self.node.keyring().me() {
            self.host.usage.route_removed(self.now(), pair.destination);
            self.cancel_release(pair.destination);
        }
    }

    fn resolve(&mut self, target: &Target, outcome: Result<MemberId, LookupError>) {
        if let Target::Id(destination) = target {
            self.settle_held(*destination, outcome.is_ok());
        }
        for (client, prefix) in self.waiting.remove(target).unwrap_or_default() {
            let route = views::lookup(&self.node, target, outcome);
            let _ = client.send(Response::of(route.map(|route| RouteEntry { prefix, ..route })));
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
