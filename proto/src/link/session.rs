//! One live link to one neighbour: its keys, its replay windows, and what it has yet to be sent.

use std::time::Duration;

use super::handshake::Agreement;
use super::loss::Loss;
use super::outbox::Outbox;
use super::proof::frame_tag;
use super::pulse::Pulse;
use super::quality::Quality;
use super::window::{Arrival, Window};
use super::{encode, transmit};
use crate::action::{Action, Hop};
use crate::budget::Budget;
use crate::context::{Context, Neighbor, Notice};
use crate::identity::{MacKey, MemberId, Tag};
use crate::pacer::{Carrier, Class, Pacer};
use crate::refusal::{Refusal, require};
use crate::time::{Time, earliest};
use crate::wire::{
    Ack, Body, Broadcast, Extension, Extensions, Features, Message, Report, Unicast,
};

/// The neighbour is gone when Send_L gives up, if this many tries in a row have had no answer.
const FATAL_TRIES: u32 = 4;
/// How many messages a radio is taken to need before it finds a better rate than its lowest.
const SLOW_START: u64 = 4;

pub(crate) struct Session {
    pub peer: MemberId,
    pub hop: Hop,
    pub quality: Quality,
    pub loss: Loss,
    pub pulse: Pulse,
    pub outbox: Outbox,
    /// What the neighbour announced in its first report.
    pub features: Features,
    /// How many neighbours it has on this channel, by its last hello.
    pub audience: usize,
    send_key: MacKey,
    receive_key: MacKey,
    /// Our last handshake frame, repeated until the peer shows that it has the keys.
    finish: Option<Vec<u8>>,
    unicasts: Window,
    broadcasts: Window,
    heard: Time,
    /// Messages that we will process from this neighbour.
    allowance: Budget,
    /// Reports that a frame with no valid tag may cause.
    probes: Budget,
    /// Acknowledgements of repeats, which anyone can cause: of the newest frame, and of older ones.
    repeats: [Budget; 2],
}

/// The pacer's class for a message that goes to `receiver` by Send_L.
fn class_of(message: &Message, receiver: MemberId) -> Class {
    match message {
        Message::Inventory(_) | Message::Certificates(_) => Class::Upkeep,
        Message::Query(query) if query.next_in_guide().is_none() && !query.came_by(receiver) => {
            Class::Surplus
        }
        _ => Class::Route,
    }
}

fn report(reading: u32) -> Message {
    let extensions = Extensions::default().with(Extension::Features, &Features::OURS);
    Message::Report(Report { reading, remeasure: false, extensions })
}

impl Session {
    pub(crate) fn new(
        cx: &Context,
        agreement: Agreement,
        quality: Quality,
        carrier: Carrier,
    ) -> Self {
        let Agreement { peer, hop, send_key, receive_key, finish } = agreement;
        let mut session = Self {
            peer,
            hop,
            quality,
            loss: Loss::new(cx.now),
            pulse: Pulse::new(cx.now, cx.me < peer),
            outbox: Outbox::new(carrier),
            features: Features::default(),
            audience: 0,
            send_key,
            receive_key,
            finish,
            unicasts: Window::default(),
            broadcasts: Window::default(),
            heard: cx.now,
            allowance: Budget::new(1024, Duration::from_micros(500)),
            probes: Budget::new(2, Duration::from_secs(1)),
            repeats: [const { Budget::new(32, Duration::from_millis(20)) }; 2],
        };
        // The link is of no use until the first reports have crossed.
        session.outbox.push(cx.now, report(session.quality.reading()), peer, Class::Route);
        session
    }

    /// The link as the other layers see it. `None` until the neighbour has reported.
    pub(super) fn as_neighbor(&self) -> Option<Neighbor> {
        Some(Neighbor {
            hop: self.hop,
            metric: self.quality.metric()?,
            stalled: self.pulse.is_stalled(),
            delivery: self.quality.delivery(self.loss.sample()),
            features: self.features,
        })
    }

    pub(crate) fn is_strong(&self) -> bool {
        self.as_neighbor().is_some_and(|link| link.is_strong())
    }

    /// Send_L. The message waits for the pacer.
    pub(crate) fn send(&mut self, cx: &mut Context, message: Message, payer: MemberId) {
        if self.outbox.has_room(payer, cx.me) {
            let class = class_of(&message, self.peer);
            return self.outbox.push(cx.now, message, payer, class);
        }
        cx.count(Refusal::SendQueueFull);
        cx.notices.push_back(Notice::Undelivered(self.peer, message));
    }

    /// Queues a report, unless one is on its way. It carries the reading as of its first try.
    fn report(&mut self, now: Time) {
        if !self.is_reporting() {
            self.outbox.push(now, report(self.quality.reading()), self.peer, Class::Upkeep);
        }
    }

    fn is_reporting(&self) -> bool {
        self.outbox.iter().any(|waiting| matches!(waiting.message, Message::Report(_)))
    }

    /// Reports our reading if it has changed by more than noise.
    pub(crate) fn measure(&mut self, now: Time) {
        if self.quality.is_outdated(self.loss.sample()) {
            self.report(now);
        }
    }

    /// Checks that the neighbour still hears us, since a frame that anyone could forge suggests
    /// not.
    pub(crate) fn probe(&mut self, now: Time) {
        if !self.is_reporting() && self.probes.spend(now) {
            self.outbox.push(now, report(self.quality.reading()), self.peer, Class::Handshake);
        }
    }

    /// Sends the outbox's message at `index`, and gives the airtime to charge for that.
    pub(super) fn try_sending(
        &mut self,
        cx: &mut Context,
        pacer: &Pacer,
        index: usize,
    ) -> Duration {
        self.pulse.note_sent(cx.now, self.outbox.timeout());
        let (counter, waiting) = self.outbox.note_try(cx.now, index);
        let is_report = matches!(waiting.message, Message::Report(_));
        if is_report && waiting.tries == 1 {
            waiting.message = report(self.quality.update(self.loss.sample()));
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

    /// The radio could not deliver a frame to this neighbour.
    pub(crate) fn note_radio_failure(&mut self, now: Time) {
        if self.pulse.note_radio_failure(now) {
            self.outbox.hasten(now);
        }
    }

    /// `digest` is the hash of the message, so that it is read once for all neighbours.
    pub(super) fn tag_broadcast(&self, counter: u64, digest: &[u8; 32]) -> Tag {
        frame_tag(&self.send_key, Broadcast::KIND, counter, digest)
    }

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

    /// Acknowledges a repeat too, since the first acknowledgement may be the frame that was lost.
    pub(super) fn open_unicast(
        &mut self,
        cx: &mut Context,
        frame: &Unicast<'_>,
    ) -> Result<(), Refusal> {
        let counter = frame.counter;
        self.authenticate(Unicast::KIND, counter, frame.message, frame.tag)?;
        // Before the first report only a report is of use. The rest will be sent again.
        let is_report = || matches!(Message::decode(frame.message), Ok(Message::Report(_)));
        require(self.quality.metric().is_some() || is_report(), Refusal::NoSession)?;
        // A message over the allowance is not acknowledged, so its sender tries again.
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

    /// Returns how long the acknowledgement took.
    pub(super) fn open_ack(&mut self, now: Time, ack: &Ack) -> Result<Duration, Refusal> {
        self.authenticate(Ack::KIND, ack.counter, &[], ack.tag)?;
        let took = self.outbox.acknowledge(now, ack.counter).ok_or(Refusal::ReplayedFrame)?;
        self.heard = now;
        self.pulse.note_acknowledged(now, self.outbox.in_flight() > 0);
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
        self.heard = now;
        require(self.allowance.spend(now), Refusal::RateLimited)
    }

    /// When a link with nothing to acknowledge is given something.
    fn probe_due(&self) -> Option<Time> {
        let silence = self.heard + self.loss.longest_silence();
        self.outbox.is_empty().then(|| self.pulse.probe_due().map_or(silence, |it| it.min(silence)))
    }

    /// `ready` gives the time from which a payer's messages of a class may be sent.
    pub(crate) fn poll_timeout(&self, ready: impl Fn(MemberId, Class) -> Time) -> Option<Time> {
        let tries = self.outbox.sendable().map(|(_, it, due)| due.max(ready(it.payer, it.class)));
        earliest([
            tries.min(),
            self.outbox.next_expiry(),
            self.pulse.alarm_due(),
            self.probe_due(),
            Some(self.loss.next_miss()),
        ])
    }

    /// Gives up on old messages, and queues the probes that are due. False if the neighbour is
    /// gone.
    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) -> bool {
        self.pulse.handle_timeout(cx.now);
        let expired = self.outbox.expire(cx.now);
        let failed = expired.iter().any(|waiting| waiting.tries > 0);
        // The neighbour must end up with our reading, or the two ends would disagree for good.
        if failed || expired.iter().any(|it| matches!(it.message, Message::Report(_))) {
            self.report(cx.now);
        }
        cx.notices.extend(expired.into_iter().map(|it| Notice::Undelivered(self.peer, it.message)));
        self.measure(cx.now);
        if self.probe_due().is_some_and(|due| due <= cx.now) {
            self.outbox.push(cx.now, Message::Probe([]), self.peer, Class::Upkeep);
        }
        // Meeting a neighbour again costs air, so congestion alone does not soon end a session.
        let fatal = FATAL_TRIES * if self.loss.is_excused(cx.now) { 8 } else { 1 };
        !failed || self.outbox.unanswered < fatal
    }
}
