//! `Router` connects the protocol core to the machine: it passes events to the node, and carries
//! out the node's actions.
//!
//! - `unrouted`: reads the local packets that have no route, and starts lookups for them.
//! - `held`: the queues in which those packets wait.
//! - `release`: sends the held packets when their route is ready.
//! - `packet`: parses IP packets, and builds ICMP errors.
//! - `membership`: acts on what the node learns about members.
//! - `encryption`: passes an encrypted network's associations to the kernel.
//! - `reload`: applies a new configuration.

mod encryption;
pub(crate) mod held;
mod membership;
pub(crate) mod packet;
pub(crate) mod release;
pub(crate) mod reload;
pub(crate) mod unrouted;

use std::collections::BTreeMap;
use std::path::Path;
use std::task::Context;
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
use super::kernel::workers::is_rtnl_held;
use super::kernel::{Host, failed};
use super::multicast::Multicast;
use super::socket::monitors::EventReporter;
use super::socket::views;
use super::storage::Store;
use crate::control::{Event, Response};
use crate::failure::Failure;
use crate::linux::changes::Change;
use crate::linux::{Error, process};

/// The least time between two repairs of the kernel's state. If another program keeps deleting our
/// entries, this limits the processor time that the daemon spends on putting them back.
const RESTORE_SPACING: Duration = Duration::from_millis(200);

/// How long to put off a request that can wait, while a worker holds the kernel's `rtnl` lock.
pub(super) const RTNL_WAIT: Duration = Duration::from_millis(20);

/// A client of `srpctl route` that waits for a lookup. If the client asked about an address behind
/// a member, the prefix is the grant that covers that address.
type RouteClient = (oneshot::Sender<Response>, Option<IpNet>);

pub(crate) struct Router {
    pub settings: Settings,
    pub node: Node,
    pub interfaces: Interfaces,
    pub overlay: Overlay,
    pub multicast: Multicast,
    pub host: Host,
    /// The last read of `srp0` stopped at the batch limit, so more packets may be waiting.
    pub tun_backlog: bool,
    pub store: Store,
    pub held: Held,
    pub releases: Releases,
    /// Clients of `srpctl route`, by the target of their lookup. The control socket's connection
    /// limits bound their number.
    pub route_clients: BTreeMap<Target, Vec<RouteClient>>,
    /// Clients of `srpctl version`, by the member that they asked about.
    pub version_clients: BTreeMap<MemberId, Vec<oneshot::Sender<Response>>>,
    pub reporter: EventReporter,
    /// The machine's uptime when the router started, which is `Time::ZERO` for the node.
    uptime_at_start: Duration,
    /// The most far-reaching change that `restore` has not yet handled.
    pending_change: Option<Change>,
    /// The earliest time at which `restore` may next run.
    next_restore: Time,
    /// Why the last `restore` failed, if it did.
    pub restore_failure: Option<String>,
    /// Why the daemon must stop.
    pub fatal: Option<Failure>,
    /// Limits the rate of warnings in the log, because neighbours can cause kernel errors at any
    /// rate.
    warnings: Budget,
}

impl Router {
    pub(crate) fn start(
        settings: Settings,
        state_folder: &Path,
        monitors: broadcast::Sender<Event>,
    ) -> Result<Self, Failure> {
        let mut host = Host::take(&settings.credentials, state_folder)?;
        let network = &settings.credentials.network;
        let (store, roster) = Store::open(state_folder, network);
        let keyring = Keyring::new(settings.credentials.clone(), roster);
        host.prepare(&settings.config.interface_names(), keyring.roster().is_encrypted())?;
        let seed = process::random().map_err(failed("seed the random numbers"))?;
        let mut node = Node::new(keyring, network.metric.rules(), seed);
        node.start_clone_checks();
        node.start_advertising(store.sequence.load());
        let mut router = Self {
            node,
            settings,
            interfaces: Interfaces::new(),
            overlay: Overlay::default(),
            multicast: Multicast::default(),
            host,
            tun_backlog: false,
            store,
            held: Held::default(),
            releases: Releases::default(),
            route_clients: BTreeMap::new(),
            version_clients: BTreeMap::new(),
            reporter: EventReporter::new(monitors),
            uptime_at_start: process::uptime(),
            pending_change: Some(Change::HostRoutes),
            next_restore: Time::ZERO,
            restore_failure: None,
            fatal: None,
            warnings: Budget::new(10, Duration::from_secs(10)),
        };
        router.add_first_interfaces()?;
        Ok(router)
    }

    /// The node's clock. It keeps running during a suspend, so that state from before the suspend
    /// has aged correctly afterwards.
    pub(crate) fn now(&self) -> Time {
        Time::ZERO + process::uptime().saturating_sub(self.uptime_at_start)
    }

    /// When `handle_timeout` must next be called.
    pub(super) fn deadline(&self) -> Option<Time> {
        let interfaces = self.interfaces.values().map(Interface::due);
        let others = [
            self.node.poll_timeout(),
            self.host.traffic.due(),
            self.host.guard_check,
            self.store.due(),
            self.overlay.due(),
            self.restore_due(),
            Some(self.multicast.due()),
        ];
        earliest(interfaces.chain(others).chain([self.sending_due()]))
    }

    /// When to retry the control frames and held packets that found an interface's queue full.
    fn sending_due(&self) -> Option<Time> {
        earliest(self.interfaces.values().map(Interface::retry_due).chain([self.releases.due()]))
    }

    /// Retries control frames before held packets, so that control frames get any free room first.
    fn resume_sending(&mut self, now: Time) {
        let lost = self.interfaces.values_mut().map(|interface| interface.retry_control(now)).sum();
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
        if is_due(self.host.traffic.due()) {
            self.report_traffic(now);
        }
        if is_due(self.node.poll_timeout()) {
            self.node.handle_timeout(now);
        }
        if self.multicast.due() <= now {
            self.survey_listeners(now);
        }
        if is_due(self.store.due()) {
            self.store.poll(now, self.node.keyring().roster());
        }
        if self.interfaces.values().any(|interface| is_due(interface.due())) {
            for interface in self.interfaces.values_mut() {
                interface.handle_timeout(now, &mut self.host, &mut self.node);
            }
            self.reporter.report_interfaces(&self.interfaces);
        }
        if is_due(self.overlay.due()) && self.overlay.poll(now, &mut self.host, &mut self.node) {
            self.handle_change(Change::HostRoutes);
        }
        if is_due(self.host.guard_check) {
            let kept = self.host.keep_guard(now);
            self.ok_or_warn("put the nftables table `inet srp_guard` back", kept);
        }
        if is_due(self.restore_due()) && self.fatal.is_none() {
            self.run_actions();
            self.restore(now);
        }
    }

    /// Tells the node how much traffic has been sent along each of its own routes. The counts are
    /// reduced by the share that this host's transmit queue dropped, so that the node does not
    /// blame a relay for that loss.
    fn report_traffic(&mut self, now: Time) {
        let interval = self.node.traffic_interval();
        let counted = self.host.traffic.poll(now, interval);
        let mut queue_loss = BTreeMap::new();
        for (to, mut traffic) in
            self.ok_or_warn("read the packet counters", counted).unwrap_or_default()
        {
            let port =
                self.node.first_hop(to).map(|hop| hop.port).filter(|_| traffic.sent.packets > 1);
            if let Some((port, interface)) =
                port.and_then(|port| Some((port, self.interfaces.get_mut(&port)?)))
            {
                let loss = queue_loss
                    .entry(port)
                    .or_insert_with(|| interface.take_queue_loss(now, interval, &mut self.host));
                traffic.sent = traffic.sent.scaled(1.0 - *loss);
            }
            self.node.handle_traffic(now, to, traffic);
        }
    }

    /// Reacts to a change in the host's network configuration or in the node's choice of gateways:
    /// checks the interfaces if they may have changed, and schedules `restore`.
    pub(super) fn handle_change(&mut self, change: Change) {
        if change == Change::Links {
            self.check_interfaces();
        }
        self.pending_change = self.pending_change.max(Some(change));
    }

    fn restore_due(&self) -> Option<Time> {
        let wanted = self.pending_change.map(|_| Time::ZERO).or(self.overlay.retry_due());
        wanted.map(|wanted| wanted.max(self.next_restore))
    }

    /// Brings the subnet, gateway and multicast routes up to date. Unless only the host's own routes have
    /// changed, also puts back any of our addresses, settings, routes, rules and neighbour entries
    /// that are missing. After a failure, `restore_due` schedules another attempt.
    fn restore(&mut self, now: Time) {
        if is_rtnl_held() {
            self.next_restore = now + RTNL_WAIT;
            return;
        }
        let check_ours = self.pending_change.take() > Some(Change::HostRoutes);
        self.next_restore = now + RESTORE_SPACING;
        // The order matters: tunnel routes need our address as their source, and the routes and
        // rules to put back need the tunnel device.
        let addressed = if check_ours { self.host.restore_settings() } else { Ok(()) };
        let granted = self.follow_host_routes(now);
        let config = &self.settings.config;
        let grouped =
            (self.host.route_groups(config.prefer_mesh_multicast, &config.interface_names()))
                .map_err(failed("route multicast"));
        let put_back = if check_ours { self.host.kernel.tables.restore() } else { Ok(0) };
        if let Ok(entries @ 1..) = put_back {
            self.warn(format_args!("put back {entries} routes, rules or neighbours"));
        }
        let outcome = addressed
            .and(granted)
            .and(grouped)
            .and(put_back.map_err(failed("put our routes back")));
        if outcome.is_err() {
            self.pending_change = Some(Change::Tables);
            self.next_restore = now + RESTORE_SPACING * 5;
        }
        let failure = outcome.err().map(|failure| failure.message).or(self.overlay.failure());
        if let Some(message) = &failure
            && failure != self.restore_failure
        {
            self.warn(format_args!("{message}"));
        }
        self.restore_failure = failure;
    }

    /// Updates the overlay, the checks on its senders, the fence and the LANs, all from one reading
    /// of the host's routes. A step that fails does not keep the others from running.
    fn follow_host_routes(&mut self, now: Time) -> Result<(), Failure> {
        let (config, mesh) = (&self.settings.config, self.settings.config.interface_names());
        let routes = self.host.host_routes(&mesh)?;
        let granted = self.overlay.refresh(now, &mut self.host, &mut self.node, config, &routes);
        let checked = self.check_senders();
        let fenced = self.host.update_fence(&mesh, &routes, self.overlay.is_active());
        granted.and(checked).and(fenced).and(self.refresh_lans(now, &routes))
    }

    fn check_interfaces(&mut self) {
        let now = self.now();
        for interface in self.interfaces.values_mut() {
            // The interface logs a failure, and retries.
            let _ = interface.check(now, &mut self.host, &mut self.node);
        }
        self.reporter.report_interfaces(&self.interfaces);
    }

    /// Acts on the jobs that the interfaces' workers have finished, and returns whether there were
    /// any. The task of `cx` is woken when another ends.
    pub(super) fn poll_workers(&mut self, cx: &mut Context<'_>) -> bool {
        let (now, mut served) = (self.now(), false);
        for interface in self.interfaces.values_mut() {
            served |= interface.poll_worker(cx, now, &mut self.host, &mut self.node);
        }
        if served {
            self.reporter.report_interfaces(&self.interfaces);
        }
        served
    }

    /// Carries out the node's actions until it has no more.
    pub(super) fn run_actions(&mut self) {
        while let Some(action) = self.node.poll_action().filter(|_| self.fatal.is_none()) {
            if !matches!(action, Action::Transmit(..)) {
                self.reporter.report_action(self.now(), &self.node, &self.interfaces, &action);
            }
            match action {
                Action::Transmit(hop, frame) => self.transmit(hop, frame),
                Action::NeighborUp(neighbor, hop) => self.neighbor_up(neighbor, hop),
                Action::NeighborDown(neighbor) => {
                    let removed = self.host.kernel.neighbor_down(neighbor);
                    self.ok_or_warn("remove a neighbour", removed);
                }
                Action::Install(pair, via) => self.install(pair, via),
                Action::Remove(pair) => self.remove(pair),
                Action::Resolved(target, outcome) => self.resolve(&target, outcome),
                Action::StoreSequence(reserved) => self.store.sequence.store(reserved),
                Action::Datagram { sender, group, packet } => {
                    self.deliver_datagram(sender, group, &packet)
                }
                Action::Gateways(_) => self.handle_change(Change::HostRoutes),
                Action::Count(source) => {
                    let received = self.host.traffic.received(self.now(), source);
                    if let Some(bytes) = self.ok_or_warn("read the packet counters", received) {
                        self.node.handle_received(self.now(), source, bytes);
                    }
                }
                other => {
                    self.note_encryption(other).into_iter().for_each(|it| self.note_membership(it))
                }
            }
        }
    }

    fn transmit(&mut self, hop: Hop, frame: Vec<u8>) {
        let (now, interface) = (self.now(), self.interfaces.get_mut(&hop.port));
        let lost = interface.map_or(0, |interface| interface.send_control(now, hop.mac, frame));
        self.node.count(Refusal::InterfaceBusy, lost);
    }

    fn neighbor_up(&mut self, neighbor: MemberId, Hop { port, mac }: Hop) {
        if let Some(device) = self.interfaces.get(&port).and_then(Interface::device) {
            let pinned = self.host.kernel.neighbor_up(neighbor, NextHop { device, mac });
            self.ok_or_warn("pin a neighbour", pinned);
        }
    }

    fn install(&mut self, pair: Pair, via: MemberId) {
        if pair.source != self.node.keyring().me() {
            self.install_in_kernel(pair, via);
        } else if self.host.cipher.is_some() {
            self.install_for_cipher(pair, via);
        } else {
            self.begin_release(pair.destination, via);
        }
    }

    /// Lets the kernel send along a route whose source is this node, and starts to count its traffic. `released` is
    /// the volume of held packets that the daemon has already sent along the route. Returns false
    /// if the kernel refuses the route.
    fn install_own(&mut self, destination: MemberId, via: MemberId, released: Volume) -> bool {
        let pair = Pair { source: self.node.keyring().me(), destination };
        let installed = match self.host.cipher {
            Some(_) => self.change_cipher(destination, |it| it.set_open(destination, true)),
            None => self.install_in_kernel(pair, via),
        };
        if installed {
            let watched = self.host.traffic.route_added(self.now(), destination, released);
            self.ok_or_warn("count a route's packets", watched);
        }
        installed
    }

    fn install_in_kernel(&mut self, pair: Pair, via: MemberId) -> bool {
        let installed = self.host.kernel.install(pair, via);
        let installed = self.ok_or_warn("install a route", installed).is_some();
        if !installed {
            self.node.handle_install_failure(self.now(), pair);
        }
        installed
    }

    fn remove(&mut self, pair: Pair) {
        let (is_own, to) = (pair.source == self.node.keyring().me(), pair.destination);
        if is_own {
            self.change_cipher(to, |cipher| cipher.set_open(to, false));
        }
        let removed = self.host.kernel.remove(pair);
        self.ok_or_warn("remove a route", removed);
        if is_own {
            self.stop_sending(to);
        }
    }

    /// Packets for `destination` come to the daemon again.
    fn stop_sending(&mut self, destination: MemberId) {
        self.host.traffic.route_removed(self.now(), destination);
        self.cancel_release(destination);
    }

    /// Ends a lookup: deals with the packets held for the target, and answers the waiting clients.
    fn resolve(&mut self, target: &Target, outcome: Result<MemberId, LookupError>) {
        if let Target::Id(destination) = target {
            self.settle_held(*destination, outcome.is_ok());
        }
        for (client, prefix) in self.route_clients.remove(target).unwrap_or_default() {
            let _ = client.send(views::lookup(&self.node, &self.overlay, target, prefix, outcome));
        }
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.warnings.spend(self.now()) {
            warn!("{message}");
        }
    }

    /// Logs an error as a rate-limited warning. `doing` completes the phrase "cannot …".
    pub(super) fn ok_or_warn<T>(&mut self, doing: &str, outcome: Result<T, Error>) -> Option<T> {
        outcome.inspect_err(|error| self.warn(format_args!("cannot {doing}: {error}"))).ok()
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        self.store.flush(self.node.keyring().roster());
    }
}
