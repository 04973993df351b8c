//! One configured mesh interface. Its state machine sets the interface up, detects when the
//! interface stops working, and retries.
//!
//! - `cell`: chooses and joins a radio's ad hoc cell.
//! - `rates`: chooses a radio's broadcast and basic rates.
//! - `send_queue`: retries the control frames that a full transmit queue refused.
//! - `meter`: counts the packets sent and dropped.

pub(crate) mod cell;
pub(crate) mod meter;
pub(crate) mod rates;
pub(crate) mod send_queue;

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::time::Duration;

use srp_proto::internal::hint;
use srp_proto::metric::{Measure, Metric, ONE, from_fixed};
use srp_proto::{Carrier, ETHERTYPE, Hop, MAX_FRAME, Mac, Node, Port, Time};
use tokio::io::unix::AsyncFd;
use tracing::{info, warn};

use self::cell::{Cell, explain};
use self::meter::{Meter, QueueCounts};
use self::send_queue::Outbox;
use super::config::InterfaceConfig;
use super::kernel::undo::{LinkState, RadioState};
use super::kernel::{Host, failed};
use super::router::packet::Packet;
use crate::control::InterfaceStatus;
use crate::failure::{Failure, Kind};
use crate::linux::frames::{FrameSocket, Unsent};
use crate::linux::links::LinkInfo;
use crate::linux::{links, watch};

const RETRY: Duration = Duration::from_millis(500);
/// A driver that is given no BSSID scans for about eight seconds before it creates a cell.
const JOIN_TIMEOUT: Duration = Duration::from_secs(20);
/// How often `survey` checks a radio that has joined a cell.
const SURVEY_INTERVAL: Duration = Duration::from_secs(1);
/// The least time between two moves to another cell. Beacons are not authenticated, so this limits
/// how often forged ones can disrupt the radio.
const MOVE_SPACING: Duration = Duration::from_secs(10);
/// The bandwidths in Mbit/s that are assumed if neither the driver nor the configuration gives a
/// rate.
const RADIO_BANDWIDTH: u32 = 6;
const WIRED_BANDWIDTH: u32 = 100;
/// The broadcast rate in kbit/s that is assumed for an unknown medium, which could be Wi-Fi at its
/// lowest rate.
const UNKNOWN_BROADCAST_RATE: u32 = 1000;

enum State {
    /// Not usable, for the reason that `srpctl status` shows. The reason is empty between two steps
    /// of the set-up.
    Waiting(String),
    /// The driver has been asked to join a cell, and has not yet reported the result.
    Joining,
    Up {
        socket: AsyncFd<FrameSocket>,
        link: LinkInfo,
        bssid: Option<Mac>,
        outbox: Outbox,
    },
}

pub(super) type Interfaces = BTreeMap<Port, Interface>;

pub(crate) struct Interface {
    pub config: InterfaceConfig,
    /// The node's number for this interface.
    port: Port,
    state: State,
    /// The interface index, once the device has been set up. An adapter that is plugged in again
    /// has a new index, and is set up anew.
    device: Option<u32>,
    /// `None` unless the interface is a radio.
    cell: Option<Cell>,
    /// Why the last attempt to bring the interface up failed. Kept during the next attempt, so that
    /// `srpctl status` can show the reason and a repeated failure is not logged again.
    last_failure: Option<String>,
    /// When to call `check` for a retry, a join timeout or a survey.
    due: Option<Time>,
    /// The earliest time at which the radio may move to another cell.
    next_move: Time,
    /// The queue's counts at the last call of `take_queue_loss`.
    counts_at_last_loss: QueueCounts,
    meter: Meter,
}

impl Interface {
    pub(crate) fn new(config: InterfaceConfig, port: Port) -> Self {
        let state = State::Waiting(String::new());
        let (device, cell, last_failure, due) = (None, None, None, None);
        Self {
            config,
            port,
            state,
            device,
            cell,
            last_failure,
            due,
            next_move: Time::ZERO,
            counts_at_last_loss: QueueCounts::default(),
            meter: Meter::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        self.config.name.as_str()
    }

    pub(crate) fn device(&self) -> Option<u32> {
        self.device
    }

    pub(crate) fn socket(&mut self) -> Option<&mut AsyncFd<FrameSocket>> {
        match &mut self.state {
            State::Up { socket, .. } => Some(socket),
            _ => None,
        }
    }

    pub(crate) fn due(&self) -> Option<Time> {
        self.due
    }

    /// Sends a control frame, or queues it if the interface has no room. Returns the number of
    /// frames dropped.
    pub(super) fn send_control(&mut self, now: Time, to: Mac, frame: Vec<u8>) -> u64 {
        let State::Up { socket, outbox, .. } = &mut self.state else { return 0 };
        outbox.send(now, to, frame, |to, frame| socket.get_mut().send(to, ETHERTYPE, frame))
    }

    /// When to call `retry_control`. `None` if no control frame is queued.
    pub(super) fn retry_due(&self) -> Option<Time> {
        let State::Up { outbox, .. } = &self.state else { return None };
        outbox.due()
    }

    /// Tries the queued control frames again. Returns the number of frames dropped.
    pub(super) fn retry_control(&mut self, now: Time) -> u64 {
        let State::Up { socket, outbox, .. } = &mut self.state else { return 0 };
        outbox.retry(now, |to, frame| socket.get_mut().send(to, ETHERTYPE, frame))
    }

    pub(super) fn send_packet(&mut self, to: Mac, packet: &Packet) -> Result<(), Unsent> {
        self.socket().ok_or(Unsent::Failed)?.get_mut().send(to, packet.ethertype(), &packet.bytes)
    }

    /// The packets that the interface has sent, and that its transmit queues have dropped, since it
    /// first came up. `None` if the interface is not up or the kernel does not answer. A call costs
    /// two netlink requests, and a third on a mac80211 radio.
    pub(super) fn queue_counts(&mut self, host: &mut Host) -> Option<QueueCounts> {
        let State::Up { socket, link, .. } = &mut self.state else { return None };
        self.meter.discount_retried(socket.get_mut().take_queue_refusals());
        // Only mac80211 has per-station queues, and a radio run by firmware can take seconds to
        // answer.
        let wifi =
            host.wifi.as_mut().filter(|_| self.cell.as_ref().is_some_and(|cell| cell.soft_mac));
        self.meter.read(&mut host.netlink, wifi, link.index).ok()
    }

    /// The fraction of the packets offered since the last call that the interface's transmit queues
    /// dropped.
    pub(super) fn take_queue_loss(&mut self, host: &mut Host) -> f64 {
        let Some(counts) = self.queue_counts(host) else { return 0.0 };
        let before = std::mem::replace(&mut self.counts_at_last_loss, counts);
        let (dropped, sent) = (counts.dropped - before.dropped, counts.sent - before.sent);
        dropped as f64 / (dropped + sent).max(1) as f64
    }

    /// The rate at which the interface broadcasts while it is up, in kbit/s. `None` for a wired
    /// link, where broadcasts take no airtime.
    pub(crate) fn broadcast_rate(&self) -> Option<u32> {
        match (&self.cell, self.config.broadcast_rate, &self.state) {
            (Some(cell), ..) => Some(cell.broadcast_rate()),
            (None, Some(stated), _) => Some(stated.0),
            (None, None, State::Up { link, .. }) if !link.hides_medium => None,
            (None, None, _) => Some(UNKNOWN_BROADCAST_RATE),
        }
    }

    pub(crate) fn status(&self, neighbors: usize) -> InterfaceStatus {
        let (state, detail) = match (&self.state, &self.cell) {
            (State::Waiting(reason), _) => ("waiting", Some(reason.clone())),
            (State::Joining, _) => ("joining", self.last_failure.clone()),
            (State::Up { bssid: Some(bssid), .. }, Some(Cell { ssid, channel, ht, .. })) => {
                let (ssid, width) = (ssid.as_str(), if *ht { " with HT20" } else { "" });
                ("up", Some(format!("joined {ssid:?} on channel {channel}{width}, cell {bssid}")))
            }
            (State::Up { .. }, _) => ("up", None),
        };
        let is_up = matches!(self.state, State::Up { .. });
        InterfaceStatus {
            name: self.name().to_owned(),
            state: state.to_owned(),
            detail,
            neighbors,
            broadcast_rate: self.broadcast_rate().filter(|_| is_up).map(from_fixed),
            control_airtime: None,
            late_acknowledgements: None,
            congested: false,
            queue_dropped: self.meter.totals().filter(|_| is_up).map(|totals| totals.dropped),
        }
    }

    /// Reads the interface's current state from the kernel, and takes the next step towards `Up`.
    /// Every failure schedules a retry. Configuration and permission errors, which a retry is
    /// unlikely to fix, are also returned.
    pub(crate) fn check(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
    ) -> Result<(), Failure> {
        let outcome = self.advance(now, host, node);
        self.handle_outcome(now, node, outcome)
    }

    /// Handles the driver's report that the interface `index` has joined the cell `bssid`. Reports
    /// about other interfaces are ignored.
    pub(crate) fn joined(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
        (index, bssid): (u32, Mac),
    ) {
        if self.device != Some(index) || matches!(self.state, State::Waiting(_)) {
            return;
        }
        let outcome = self.read_link(host).and_then(|link| {
            // A Raspberry Pi's driver can turn power saving back on by itself, so turn it off after
            // every join.
            let awake = host.wifi.as_mut().map(|wifi| wifi.set_power_save(index, false));
            if let Some(Err(error)) = awake {
                let interface = self.name();
                warn!(interface, %error, "cannot turn power saving off: expect delays");
            }
            if let (Some(cell), Some(wifi)) = (&mut self.cell, &mut host.wifi) {
                cell.note_joined(wifi, link, bssid);
            }
            self.open(now, host, node, link, Some(bssid))
        });
        let _ = self.handle_outcome(now, node, outcome);
    }

    /// Handles a loss of nl80211 events. The result of a join in progress may be among them, so the
    /// join starts again.
    pub(super) fn note_lost_events(&mut self, now: Time) {
        if matches!(self.state, State::Joining) {
            self.state = State::Waiting(String::new());
            self.due = Some(now);
        }
    }

    /// After a failed step, closes the interface and schedules a retry. Configuration and
    /// permission errors are returned, and other failures are logged when they first occur.
    fn handle_outcome(
        &mut self,
        now: Time,
        node: &mut Node,
        outcome: Result<(), Failure>,
    ) -> Result<(), Failure> {
        let Err(Failure { kind, message }) = outcome else { return Ok(()) };
        self.close(now, node, message.clone());
        self.due = Some(now + RETRY);
        let permanent = matches!(kind, Kind::Configuration | Kind::Permission);
        if self.last_failure.replace(message.clone()).as_ref() != Some(&message) && !permanent {
            warn!(interface = self.name(), "{message}");
        }
        if permanent {
            Err(Failure::new(kind, format!("{}: {message}", self.name())))
        } else {
            Ok(())
        }
    }

    fn read_link(&self, host: &mut Host) -> Result<LinkInfo, Failure> {
        let link = host.netlink.link(self.name()).map_err(failed("look at it"))?;
        link.ok_or_else(|| {
            let hint = hint(self.name(), links::names().iter().map(String::as_str));
            let cause =
                format!("there is no such interface{hint}: plug it in, or correct srpd.toml");
            Failure::new(Kind::Failed, cause)
        })
    }

    fn advance(&mut self, now: Time, host: &mut Host, node: &mut Node) -> Result<(), Failure> {
        let mut link = self.read_link(host)?;
        let is_due = self.due.is_none_or(|due| due <= now);
        let same_device = self.device == Some(link.index);
        match &self.state {
            State::Up { link: before, .. } if link == *before => {
                return if is_due { self.survey(now, host, node, link) } else { Ok(()) };
            }
            State::Joining if same_device && link.up && is_due => {
                let cause = "the driver did not join the cell: check that nothing else uses the \
                             radio, and see `dmesg`";
                return Err(Failure::new(Kind::Failed, cause));
            }
            State::Joining if same_device && link.up => return Ok(()),
            // Each attempt to join causes link events. Wait for the timer, so that those events do
            // not trigger the next attempt.
            State::Waiting(_) if same_device && self.cell.is_some() && !is_due => return Ok(()),
            _ => self.close(now, node, String::new()),
        }
        if !same_device {
            self.adopt(host, link)?;
            link = self.read_link(host)?;
        }
        if link.mtu < MAX_FRAME as u32 {
            let cause = format!("its MTU is {}: raise it to {MAX_FRAME} or more", link.mtu);
            return Err(Failure::new(Kind::Configuration, cause));
        }
        host.enable_relaying(self.name(), link, self.cell.is_some())?;
        match (link.up, link.carrier) {
            _ if self.cell.is_some() => self.join(now, host, link),
            (true, true) => self.open(now, host, node, link, None),
            (true, false) => Err(Failure::new(Kind::Failed, "it has no carrier: check the cable")),
            (false, _) => Err(Failure::new(Kind::Failed, "it was taken down: bring it up again")),
        }
    }

    /// Sets up a device with a new interface index: plans a radio's cell and records its original
    /// state, or brings a wired interface up.
    fn adopt(&mut self, host: &mut Host, link: LinkInfo) -> Result<(), Failure> {
        let radio_type = host.radio_type(link.index).map_err(failed("ask nl80211 about it"))?;
        self.cell = None;
        match (radio_type, &mut host.wifi) {
            (Some(interface_type), Some(wifi)) => {
                let radio = wifi.capabilities(link.index).map_err(explain("read its abilities"))?;
                self.cell = Some(Cell::plan(&self.config, &radio)?);
                let power_save = wifi.power_save(link.index).ok();
                let radio = Some(RadioState { interface_type, power_save });
                host.journal.remember_link(LinkState {
                    name: self.name().into(),
                    up: link.up,
                    radio,
                });
            }
            _ if link.mac.is_none() => return Err(not_ethernet()),
            _ => host.bring_up(self.name(), link)?,
        }
        self.device = Some(link.index);
        Ok(())
    }

    fn join(&mut self, now: Time, host: &mut Host, link: LinkInfo) -> Result<(), Failure> {
        if let (Some(cell), Some(wifi)) = (&mut self.cell, &mut host.wifi) {
            cell.join(&mut host.netlink, wifi, link)?;
            self.state = State::Joining;
            self.due = Some(now + JOIN_TIMEOUT);
        }
        Ok(())
    }

    /// Opens the interface's sockets, and tells the node that the port is up.
    fn open(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
        link: LinkInfo,
        bssid: Option<Mac>,
    ) -> Result<(), Failure> {
        let mac = link.mac.ok_or_else(not_ethernet)?;
        let socket = FrameSocket::open(link.index, mac).and_then(|mut socket| {
            if self.cell.as_ref().is_some_and(|cell| cell.soft_mac) {
                socket.request_status()?;
            }
            watch(socket)
        });
        let socket = socket.map_err(failed("open a packet socket"))?;
        self.state = State::Up { socket, link, bssid, outbox: Outbox::default() };
        // The meter counts from its first reading.
        self.queue_counts(host);
        self.last_failure = None;
        self.due = self.cell.as_ref().map(|_| now + SURVEY_INTERVAL);
        let reading = match node.rules().measure {
            Measure::Reported(Metric::Bandwidth) => {
                let assumed = if self.cell.is_some() { RADIO_BANDWIDTH } else { WIRED_BANDWIDTH };
                self.config.bandwidth.map_or(assumed * ONE, |rate| rate.0)
            }
            Measure::Reported(Metric::Cost) => self.config.cost.map_or(ONE, |cost| cost.0),
            // Under the other metrics the reading only breaks a tie between two links to one
            // neighbour, where a wired link should win over a radio.
            _ => self.config.cost.map_or(ONE + u32::from(self.cell.is_some()), |cost| cost.0),
        };
        let carrier =
            self.broadcast_rate().and_then(NonZeroU32::new).map_or(Carrier::Wire, Carrier::Air);
        node.handle_port_up(now, Hop { port: self.port, mac }, carrier, reading);
        info!(interface = self.name(), %mac, detail = self.status(0).detail, "interface up");
        Ok(())
    }

    fn close(&mut self, now: Time, node: &mut Node, reason: String) {
        if let State::Up { .. } = std::mem::replace(&mut self.state, State::Waiting(reason)) {
            node.handle_port_down(now, self.port);
        }
    }

    /// Checks that the radio is still in its cell, because a suspend leaves the cell without any
    /// event. For a mac80211 radio, also reads the stations' rates and moves to a better cell if
    /// one has been heard.
    fn survey(
        &mut self,
        now: Time,
        host: &mut Host,
        node: &mut Node,
        link: LinkInfo,
    ) -> Result<(), Failure> {
        let (Some(cell), Some(wifi)) = (&mut self.cell, &mut host.wifi) else { return Ok(()) };
        self.due = Some(now + SURVEY_INTERVAL);
        if wifi.is_joined(link.index, cell.ssid.as_str()).is_ok_and(|joined| !joined) {
            self.close(now, node, String::new());
            return self.join(now, host, link);
        }
        if !cell.soft_mac {
            return Ok(());
        }
        if node.rules().measure == Measure::Reported(Metric::Bandwidth)
            && self.config.bandwidth.is_none()
        {
            for (mac, rate) in wifi.station_rates(link.index).unwrap_or_default() {
                node.handle_reading(now, Hop { port: self.port, mac }, rate);
            }
        }
        let may_move = cell.movable && self.next_move <= now;
        let heard =
            if may_move { wifi.heard_cells(link.index).unwrap_or_default() } else { Vec::new() };
        let Some(better) = cell.better(&heard) else { return Ok(()) };
        cell.bssid = Some(better);
        self.next_move = now + MOVE_SPACING;
        info!(interface = self.name(), cell = %better, "moving to another cell of our SSID");
        self.close(now, node, String::new());
        self.join(now, host, link)
    }
}

fn not_ethernet() -> Failure {
    Failure::new(Kind::Configuration, "it does not carry Ethernet frames: use a radio or Ethernet")
}
