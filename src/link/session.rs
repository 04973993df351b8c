//! One live link to one neighbour: its keys, its replay windows and Send_L's retransmissions.

use std::collections::VecDeque;
use std::time::Duration;

use super::handshake::Agreement;
use super::hello::IDLE_INTERVAL;
use super::proof::frame_tag;
use super::pulse::Pulse;
use super::quality::Quality;
use super::transmit;
use super::window::{Arrival, WIDTH, Window};
use crate::action::{Action, Hop};
use crate::budget::Budget;
use crate::context::{Context, Neighbor, Notice};
use crate::identity::{MacKey, MemberId, Tag};
use crate::refusal::{Refusal, require};
use crate::time::Time;
use crate::wire::{Ack, Body, Broadcast, Message, Report, Unicast};

/// How long each try of Send_L waits for its acknowledgement.
const WAITS_MS: [u64; 10] = [20, 20, 20, 40, 40, 60, 80, 100, 100, 120];
/// τ: Send_L delivers or reports failure within this time.
pub const SEND_TIMEOUT: Duration = Duration::from_millis(600);
/// A neighbour not heard for this long is probed.
const SILENCE: Duration = IDLE_INTERVAL.saturating_mul(3);
/// Unacknowledged messages to one neighbour, in all and on behalf of any one other neighbour.
const MAX_UNACKED: usize = WIDTH as usize / 2;
const MAX_UNACKED_PER_PAYER: usize = MAX_UNACKED / 4;

struct Unacked {
    counter: u64,
    message: Message,
    payer: MemberId,
    tries: usize,
    due: Time,
}

pub struct Session {
    pub peer: MemberId,
    pub hop: Hop,
    pub quality: Quality,
    pub pulse: Pulse,
    /// How many neighbours its last broadcast had tags for, up to a frame's worth. Only a hint.
    pub audience: usize,
    send_key: MacKey,
    receive_key: MacKey,
    /// Our last handshake frame, repeated until the peer shows that it has the keys.
    finish: Option<Vec<u8>>,
    counter: u64,
    /// The highest counter acknowledged.
    acknowledged: u64,
    unacked: VecDeque<Unacked>,
    unicasts: Window,
    broadcasts: Window,
    heard: Time,
    /// When Send_L first failed, if nothing has been acknowledged since.
    first_failure: Option<Time>,
    /// Messages that we will process from this neighbour.
    allowance: Budget,
    /// Reports that anything other than a changed reading may cause.
    probes: Budget,
    /// Acknowledgements of repeats, which anyone can cause: of the newest frame, and of older ones.
    repeats: [Budget; 2],
}

impl Session {
    pub fn new(cx: &mut Context, agreement: Agreement, quality: Quality) -> Self {
        let Agreement { peer, hop, send_key, receive_key, finish } = agreement;
        let mut session = Self {
            peer,
            hop,
            quality,
            pulse: Pulse::new(cx.now, cx.me < peer),
            audience: 0,
            send_key,
            receive_key,
            finish,
            counter: 0,
            acknowledged: 0,
            unacked: VecDeque::new(),
            unicasts: Window::default(),
            broadcasts: Window::default(),
            heard: cx.now,
            first_failure: None,
            allowance: Budget::new(1024, Duration::from_micros(500)),
            probes: Budget::new(2, Duration::from_secs(1)),
            repeats: [const { Budget::new(MAX_UNACKED as u32, Duration::from_millis(5)) }; 2],
        };
        session.report(cx, false);
        session
    }

    /// The link as the other layers see it. `None` until the neighbour has reported.
    pub fn as_neighbor(&self) -> Option<Neighbor> {
        let (metric, lossy) = (self.quality.metric()?, self.quality.is_lossy(&self.broadcasts));
        Some(Neighbor { hop: self.hop, metric, stalled: self.pulse.is_stalled(), lossy })
    }

    /// Send_L.
    pub fn send(&mut self, cx: &mut Context, message: Message, payer: MemberId) {
        let share = self.unacked.iter().filter(|unacked| unacked.payer == payer).count();
        let room =
            self.unacked.len() < MAX_UNACKED && (share < MAX_UNACKED_PER_PAYER || payer == cx.me);
        if room {
            return self.enqueue(cx, message, payer);
        }
        cx.count(Refusal::SendQueueFull);
        cx.notices.push_back(Notice::Undelivered(self.peer, message));
    }

    /// Sends our reading, in place of any earlier one still unacknowledged.
    pub fn report(&mut self, cx: &mut Context, remeasure: bool) {
        let earlier = self.unacked.iter().position(Unacked::is_report);
        let earlier = earlier.and_then(|index| self.unacked.remove(index));
        let asked =
            |it: &Unacked| matches!(it.message, Message::Report(Report { remeasure: true, .. }));
        let remeasure = remeasure || earlier.as_ref().is_some_and(asked);
        let report = Message::Report(Report { reading: self.quality.reading(), remeasure });
        self.enqueue(cx, report, cx.me);
        // Were the tries to start over, a stream of reports would keep a dead link up.
        if let (Some(earlier), Some(newest)) = (earlier, self.unacked.back_mut()) {
            (newest.tries, newest.due) = (earlier.tries, earlier.due);
        }
    }

    /// Checks that the neighbour still hears us. False if that is being done or was done just now.
    pub fn probe(&mut self, cx: &mut Context, remeasure: bool) -> bool {
        let wanted = !self.is_probing() && self.probes.spend(cx.now);
        if wanted {
            self.report(cx, remeasure);
        }
        wanted
    }

    fn is_probing(&self) -> bool {
        self.unacked.iter().any(Unacked::is_report)
    }

    fn enqueue(&mut self, cx: &mut Context, message: Message, payer: MemberId) {
        self.pulse.note_sent(cx.now);
        self.counter += 1;
        let counter = self.counter;
        self.unacked.push_back(Unacked { counter, message, payer, tries: 0, due: cx.now });
        self.try_again(cx, self.unacked.len() - 1);
    }

    fn try_again(&mut self, cx: &mut Context, index: usize) {
        let unacked = &mut self.unacked[index];
        unacked.due = cx.now + Duration::from_millis(WAITS_MS[unacked.tries]);
        unacked.tries += 1;
        if let Some(finish) = &self.finish {
            cx.act(Action::Transmit(self.hop, finish.clone()));
        }
        let (counter, message) = (unacked.counter, &unacked.message.encode());
        let tag = frame_tag(&self.send_key, Unicast::KIND, counter, message);
        transmit(cx, self.hop, Body::Unicast(Unicast { counter, tag, message }));
    }

    /// The radio could not deliver a frame to this neighbour.
    pub fn note_radio_failure(&mut self, now: Time) {
        if self.pulse.note_radio_failure(now)
            && let Some(oldest) = self.unacked.front_mut()
        {
            oldest.due = now;
        }
    }

    /// `digest` is the hash of the message, so that it is read once for all neighbours.
    pub fn tag_broadcast(&self, counter: u64, digest: &[u8; 32]) -> Tag {
        frame_tag(&self.send_key, Broadcast::KIND, counter, digest)
    }

    pub fn open_broadcast(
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
    pub fn open_unicast(&mut self, cx: &mut Context, frame: &Unicast<'_>) -> Result<(), Refusal> {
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

    /// Returns how many tries the acknowledged message took.
    pub fn open_ack(&mut self, now: Time, ack: &Ack) -> Result<usize, Refusal> {
        self.authenticate(Ack::KIND, ack.counter, &[], ack.tag)?;
        let index = self.unacked.iter().position(|unacked| unacked.counter == ack.counter);
        let unacked = index.and_then(|index| self.unacked.remove(index));
        // Behind a long queue it can come after Send_L has given up. The link is alive all the
        // same.
        require(unacked.is_some() || ack.counter > self.acknowledged, Refusal::ReplayedFrame)?;
        self.acknowledged = self.acknowledged.max(ack.counter);
        (self.heard, self.first_failure) = (now, None);
        self.pulse.note_acknowledged(now, !self.unacked.is_empty());
        Ok(unacked.map_or(0, |unacked| unacked.tries))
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

    /// Updates our reading after a broadcast. True if the link should be measured again.
    pub fn measure(&mut self, cx: &mut Context) -> bool {
        let surprised = self.quality.is_surprised_by(&self.broadcasts);
        if self.quality.take_broadcasts(&self.broadcasts) {
            self.report(cx, surprised);
            return surprised;
        }
        surprised && self.probe(cx, true)
    }

    pub fn poll_timeout(&self) -> Time {
        let retry = self.unacked.iter().map(|unacked| unacked.due).min();
        let due = retry.unwrap_or(self.heard + SILENCE);
        self.pulse.poll_timeout().map_or(due, |pulse| pulse.min(due))
    }

    /// Retransmits what is due, and returns what Send_L has given up on.
    pub fn handle_timeout(&mut self, cx: &mut Context) -> Vec<Message> {
        let mut failed = Vec::new();
        let mut index = 0;
        while let Some(unacked) = self.unacked.get(index) {
            if unacked.due > cx.now {
                index += 1;
            } else if unacked.tries < WAITS_MS.len() {
                self.try_again(cx, index);
            } else {
                failed.extend(self.unacked.remove(index).map(|unacked| unacked.message));
            }
        }
        if !failed.is_empty() {
            self.first_failure.get_or_insert(cx.now);
        }
        if (!failed.is_empty() || self.heard + SILENCE <= cx.now) && !self.is_probing() {
            self.report(cx, false);
        }
        if self.pulse.handle_timeout(cx.now) {
            self.enqueue(cx, Message::Probe([]), cx.me);
        }
        failed
    }

    /// Whether a Send_L has failed, and nothing has been acknowledged since.
    pub fn has_failed(&self) -> bool {
        self.first_failure.is_some()
    }

    /// One failed Send_L happens on any lossy link. The neighbour is gone if the probe that
    /// follows fails too.
    pub fn is_gone(&self, now: Time) -> bool {
        self.first_failure.is_some_and(|first| now - first >= SEND_TIMEOUT)
    }

    /// Ends the session, and returns what was still unacknowledged.
    pub fn close(self) -> impl Iterator<Item = Message> {
        self.unacked.into_iter().map(|unacked| unacked.message)
    }
}

impl Unacked {
    fn is_report(&self) -> bool {
        matches!(self.message, Message::Report(_))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tries_add_up_to_the_promised_timeout() {
        assert_eq!(Duration::from_millis(WAITS_MS.iter().sum()), SEND_TIMEOUT);
    }
}
