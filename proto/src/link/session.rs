//! A session with one neighbour on one interface: its keys, replay windows, link measurements and
//! send queue.

use std::time::Duration;

use super::handshake::SessionKeys;
use super::loss::{Loss, Sample};
use super::outbox::Outbox;
use super::proof::frame_tag;
use super::quality::Quality;
use super::seal::Seal;
use super::stall::StallDetector;
use super::window::{Arrival, Window};
use super::{encode, transmit};
use crate::action::{Action, Hop};
use crate::budget::Budget;
use crate::context::{Context, Neighbor, Notice};
use crate::identity::{MacKey, MemberId, Tag};
use crate::pacer::{Carrier, Class, Pacer};
use crate::path::ROUTE_LIFETIME;
use crate::refusal::{Refusal, require};
use crate::time::{Time, earliest};
use crate::wire::{
    Ack, Body, Broadcast, Extension, Extensions, Features, Message, Report, Unicast,
};

/// A session ends when a Send_L fails and at least this many transmissions in a row are
/// unacknowledged.
const FATAL_TRIES: u32 = 4;
/// A radio is assumed to send this many messages on a new link at its lowest rate.
const SLOW_START: u64 = 4;
/// How many hellos show a latecomer's link to be perfect.
const LATECOMER_HELLOS: u32 = 6;

pub(crate) struct Session {
    pub peer: MemberId,
    pub hop: Hop,
    pub quality: Quality,
    pub loss: Loss,
    pub stall_detector: StallDetector,
    pub outbox: Outbox,
    pub(super) seal: Seal,
    /// The features that the neighbour announced in its first report.
    pub features: Features,
    /// How many neighbours the peer has on this channel, according to its last hello.
    pub neighbor_count: usize,
    /// The neighbour has come into a radio's range after the radio had met its first neighbours. Such
    /// a link begins at the very edge of the range.
    is_latecomer: bool,
    send_key: MacKey,
    receive_key: MacKey,
    /// This node's finish frame of the handshake. It is sent with every report until an
    /// authenticated frame shows that the peer has the session's keys.
    finish: Option<Vec<u8>>,
    unicasts: Window,
    broadcasts: Window,
    data_frames: Window,
    /// How many data frames this node has sent.
    data_counter: u64,
    /// When the last new, authenticated frame arrived from the neighbour.
    last_heard: Time,
    /// Limits the messages that this node processes from the neighbour.
    allowance: Budget,
    /// Limits the session checks that unauthenticated frames can trigger.
    probes: Budget,
    /// Limits acknowledgements of duplicate frames, which anyone can trigger by replay. Duplicates
    /// of the newest frame use the first bucket, and duplicates of older frames use the second.
    repeats: [Budget; 2],
}

/// The pacer's class for a message that goes to `receiver` by Send_L.
fn class_of(message: &Message, receiver: MemberId) -> Class {
    match message {
        Message::Inventory(_)
        | Message::Certificates(_)
        | Message::Comparison(_)
        | Message::Differences(_)
        | Message::KeyRequest(_)
        | Message::KeyPage(_) => Class::Upkeep,
        Message::Query(query) if query.next_in_guide().is_none() && !query.came_by(receiver) => {
            Class::Surplus
        }
        Message::Advertisements(_)
        | Message::MapSummary(_)
        | Message::MapIndex(_)
        | Message::MapRequest(_) => Class::Surplus,
        _ => Class::Route,
    }
}

fn report(reading: u32, seal: &Seal) -> Message {
    let extensions = Extensions::default().with(Extension::Features, &Features::OURS);
    let extensions =
        seal.public.iter().fold(extensions, |all, key| all.with(Extension::SealKey, key));
    Message::Report(Report { reading, remeasure: false, extensions })
}

impl Session {
    pub(crate) fn new(
        cx: &mut Context,
        keys: SessionKeys,
        quality: Quality,
        carrier: Carrier,
    ) -> Self {
        let SessionKeys { peer, hop, send_key, receive_key, finish } = keys;
        let mut session = Self {
            peer,
            hop,
            quality,
            loss: Loss::new(cx.now),
            stall_detector: StallDetector::new(cx.now, cx.me < peer),
            outbox: Outbox::new(carrier),
            seal: Seal::default(),
            features: Features::default(),
            neighbor_count: 0,
            is_latecomer: carrier != Carrier::Wire && cx.now >= cx.slowest(Pacer::formed_at),
            send_key,
            receive_key,
            finish,
            unicasts: Window::default(),
            broadcasts: Window::default(),
            data_frames: Window::default(),
            data_counter: 0,
            last_heard: cx.now,
            allowance: Budget::new(1024, Duration::from_micros(500)),
            probes: Budget::new(2, Duration::from_secs(1)),
            repeats: [const { Budget::new(32, Duration::from_millis(20)) }; 2],
        };
        session.introduce(cx);
        session
    }

    /// Queues the session's first report, or the first since the network became encrypted. The link
    /// cannot be used, or carry no datagram, until those are exchanged, so this one is urgent.
    pub(super) fn introduce(&mut self, cx: &mut Context) {
        if cx.is_encrypted() {
            self.seal.start(cx, self.peer);
        }
        self.queue_report(cx.now, Class::Route);
    }

    /// The link as the other layers see it. `None` until the neighbour has reported.
    pub(super) fn as_neighbor(&self) -> Option<Neighbor> {
        Some(Neighbor {
            hop: self.hop,
            metric: self.quality.metric()?,
            stalled: self.stall_detector.is_stalled(),
            delivery: self.quality.delivery(self.cautious_sample()),
            features: self.features,
        })
    }

    /// The sample of hellos, with those that a latecomer has yet to deliver counted as lost.
    fn cautious_sample(&self) -> Sample {
        let Sample { arrived, sent } = self.loss.sample();
        Sample { arrived, sent: if self.is_latecomer { sent.max(LATECOMER_HELLOS) } else { sent } }
    }

    pub(crate) fn is_strong(&self) -> bool {
        self.as_neighbor().is_some_and(|link| link.is_strong())
    }

    /// Queues a message for Send_L, or raises `Notice::Undelivered` if the queue is full.
    pub(crate) fn send(&mut self, cx: &mut Context, message: Message, payer: MemberId) {
        if self.outbox.has_room(payer, cx.me) {
            let class = class_of(&message, self.peer);
            let is_of_route = matches!(
                message,
                Message::Commit(_) | Message::Confirm(_) | Message::Tally(_) | Message::Receipt(_)
            );
            if is_of_route {
                self.loss.in_use_until = cx.now + ROUTE_LIFETIME;
            }
            return self.outbox.push(cx.now, message, payer, class);
        }
        cx.count(Refusal::SendQueueFull);
        cx.notices.push_back(Notice::Undelivered(self.peer, message));
    }

    /// Transmits a data frame. Only the radio retries it, and its loss says nothing about the link.
    pub(super) fn send_data(&mut self, cx: &mut Context, message: &mut [u8]) {
        self.data_counter += 1;
        let counter = self.data_counter;
        if !cx.is_encrypted() {
            let tag = frame_tag(&self.send_key, Unicast::DATA_KIND, counter, message);
            transmit(cx, self.hop, Body::Data(Unicast { counter, tag, message }));
        } else if let Some(tag) = self.seal.close(counter, message) {
            transmit(cx, self.hop, Body::Sealed(Unicast { counter, tag, message }));
        } else {
            cx.count(Refusal::NotEncrypted);
        }
    }

    /// Checks a data frame. It does not count against the neighbour's limit on control messages.
    pub(super) fn open_data(
        &mut self,
        cx: &Context,
        frame: &Unicast<'_>,
    ) -> Result<Message, Refusal> {
        require(!cx.is_encrypted(), Refusal::NotEncrypted)?;
        self.authenticate(Unicast::DATA_KIND, frame.counter, frame.message, frame.tag)?;
        self.read_data(frame.counter, frame.message)
    }

    pub(super) fn open_sealed(&mut self, frame: &Unicast<'_>) -> Result<Message, Refusal> {
        self.read_data(frame.counter, &self.seal.open(frame)?)
    }

    fn read_data(&mut self, counter: u64, message: &[u8]) -> Result<Message, Refusal> {
        require(self.data_frames.record(counter) == Arrival::New, Refusal::ReplayedFrame)?;
        Some(Message::decode(message)?).filter(Message::is_data).ok_or(Refusal::Malformed)
    }

    /// The reading is filled in at the report's first transmission.
    fn queue_report(&mut self, now: Time, class: Class) {
        self.outbox.push(now, report(self.quality.reading(), &self.seal), self.peer, class);
    }

    /// Queues a report, unless one is already queued.
    fn report(&mut self, now: Time) {
        if !self.is_reporting() {
            self.queue_report(now, Class::Upkeep);
        }
    }

    fn is_reporting(&self) -> bool {
        self.outbox.iter().any(|waiting| matches!(waiting.message, Message::Report(_)))
    }

    /// Queues a report if this node's reading has changed by more than noise.
    pub(crate) fn measure(&mut self, now: Time) {
        if self.quality.is_outdated(self.loss.sample()) {
            self.report(now);
        }
    }

    /// Checks that the neighbour still has this session, by sending a report for it to acknowledge.
    /// Called when an unauthenticated frame suggests that it does not.
    pub(crate) fn probe(&mut self, now: Time) {
        if !self.is_reporting() && self.probes.spend(now) {
            self.queue_report(now, Class::Handshake);
        }
    }

    /// Transmits the outbox's message at `index`, and returns the airtime to charge for it.
    pub(super) fn try_sending(
        &mut self,
        cx: &mut Context,
        pacer: &Pacer,
        index: usize,
    ) -> Duration {
        self.stall_detector.note_sent(cx.now, self.outbox.timeout());
        let (counter, waiting) = self.outbox.note_transmission(cx.now, index);
        let is_report = matches!(waiting.message, Message::Report(_));
        if is_report && waiting.tries == 1 {
            waiting.message = report(self.quality.update(self.loss.sample()), &self.seal);
        }
        // A radio starts a new link at its lowest rate, and falls back to it when frames fail.
        let is_slow = counter <= SLOW_START || waiting.tries > 1;
        let attempts = 1.0 / self.quality.delivery(self.loss.sample()).share();
        let message = &waiting.message.encode();
        let tag = frame_tag(&self.send_key, Unicast::KIND, counter, message);
        let frame = encode(cx, Body::Unicast(Unicast { counter, tag, message }));
        let mut airtime = pacer.exchange_airtime(frame.len(), is_slow, attempts);
        if let Some(finish) = self.finish.as_ref().filter(|_| is_report) {
            airtime += pacer.unicast_airtime(finish.len(), true);
            cx.act(Action::Transmit(self.hop, finish.clone()));
        }
        cx.act(Action::Transmit(self.hop, frame));
        airtime
    }

    /// Records that the radio gave up on a frame to this neighbour.
    pub(crate) fn note_radio_failure(&mut self, now: Time) {
        if self.stall_detector.note_radio_failure(now) {
            self.outbox.retransmit_oldest_now(now);
        }
    }

    /// This neighbour's tag for a broadcast. The tag covers `digest`, the message's hash, so that
    /// the message is hashed only once for all neighbours.
    pub(super) fn tag_broadcast(&self, counter: u64, digest: &[u8; 32]) -> Tag {
        frame_tag(&self.send_key, Broadcast::KIND, counter, digest)
    }

    /// Checks a broadcast's tag, its counter and the neighbour's rate limit.
    pub(super) fn open_broadcast(
        &mut self,
        now: Time,
        counter: u64,
        digest: &[u8; 32],
        claimed: Tag,
    ) -> Result<(), Refusal> {
        self.authenticate(Broadcast::KIND, counter, digest, claimed)?;
        require(self.broadcasts.record(counter) == Arrival::New, Refusal::ReplayedFrame)?;
        self.admit(now)
    }

    /// Checks and acknowledges a unicast. A duplicate is refused but acknowledged again, since the
    /// first acknowledgement may have been lost.
    pub(super) fn open_unicast(
        &mut self,
        cx: &mut Context,
        frame: &Unicast<'_>,
    ) -> Result<(), Refusal> {
        let counter = frame.counter;
        self.authenticate(Unicast::KIND, counter, frame.message, frame.tag)?;
        // Until the neighbour's first report, leave other messages unacknowledged. The neighbour
        // will retransmit them.
        let is_report = || matches!(Message::decode(frame.message), Ok(Message::Report(_)));
        require(self.quality.metric().is_some() || is_report(), Refusal::NoSession)?;
        // A message over the rate limit is not acknowledged, so its sender will retransmit it.
        if self.unicasts.classify(counter) == Arrival::New {
            self.admit(cx.now)?;
        }
        let arrival = self.unicasts.record(counter);
        let repeats = &mut self.repeats[usize::from(counter < self.unicasts.newest())];
        if arrival == Arrival::New || (arrival == Arrival::Repeat && repeats.spend(cx.now)) {
            let tag = frame_tag(&self.send_key, Ack::KIND, counter, &[]);
            transmit(cx, self.hop, Body::Ack(Ack { counter, tag }));
        }
        require(arrival == Arrival::New, Refusal::ReplayedFrame)
    }

    /// Checks an acknowledgement, and returns the time since the message's first transmission.
    pub(super) fn open_ack(&mut self, now: Time, ack: &Ack) -> Result<Duration, Refusal> {
        self.authenticate(Ack::KIND, ack.counter, &[], ack.tag)?;
        let took = self.outbox.acknowledge(now, ack.counter).ok_or(Refusal::ReplayedFrame)?;
        self.last_heard = now;
        self.stall_detector.note_acknowledged(now, self.outbox.in_flight() > 0);
        self.measure(now);
        Ok(took)
    }

    fn authenticate(
        &mut self,
        kind: u8,
        counter: u64,
        content: &[u8],
        claimed: Tag,
    ) -> Result<(), Refusal> {
        require(
            frame_tag(&self.receive_key, kind, counter, content) == claimed,
            Refusal::BadLinkTag,
        )?;
        self.finish = None;
        Ok(())
    }

    fn admit(&mut self, now: Time) -> Result<(), Refusal> {
        self.last_heard = now;
        require(self.allowance.spend(now), Refusal::RateLimited)
    }

    /// When to probe the link, because it is watched or the neighbour has been silent. `None` while
    /// the outbox holds a message, which tests the link just as well.
    fn probe_due(&self) -> Option<Time> {
        let silence = self.last_heard + self.loss.longest_silence(self.last_heard);
        self.outbox
            .is_empty()
            .then(|| self.stall_detector.probe_due().map_or(silence, |due| due.min(silence)))
    }

    /// `ready` gives the earliest time at which a payer's messages of a class may be sent.
    pub(crate) fn poll_timeout(&self, ready: impl Fn(MemberId, Class) -> Time) -> Option<Time> {
        let tries = self
            .outbox
            .sendable()
            .map(|(_, waiting, due)| due.max(ready(waiting.payer, waiting.class)));
        earliest([
            tries.min(),
            self.outbox.next_expiry(),
            self.stall_detector.stalls_at(),
            self.probe_due(),
            Some(self.loss.next_miss()),
        ])
    }

    /// Expires old messages, and queues any report or probe that is due. Returns false if the
    /// neighbour has stopped answering and the session should end.
    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) -> bool {
        self.stall_detector.handle_timeout(cx.now);
        let expired = self.outbox.expire(cx.now);
        let failed = expired.iter().any(|waiting| waiting.tries > 0);
        // Report again after a failure. If a report were lost for good, the two ends would keep
        // disagreeing on the metric.
        if failed || expired.iter().any(|waiting| matches!(waiting.message, Message::Report(_))) {
            self.report(cx.now);
        }
        cx.notices.extend(
            expired.into_iter().map(|waiting| Notice::Undelivered(self.peer, waiting.message)),
        );
        self.measure(cx.now);
        if self.probe_due().is_some_and(|due| due <= cx.now) {
            self.outbox.push(cx.now, Message::Probe([]), self.peer, Class::Upkeep);
        }
        // A new handshake would add to congestion, so allow eight times as many unacknowledged
        // transmissions while the whole channel is losing hellos.
        let fatal = FATAL_TRIES * if self.loss.is_excused(cx.now) { 8 } else { 1 };
        !failed || self.outbox.unanswered < fatal
    }
}
