//! The queue of reliable unicasts (Send_L) to one neighbour, with their retransmission timers. A
//! message stays in the queue until it is acknowledged or expires.

use std::collections::VecDeque;
use std::time::Duration;

use super::window::WIDTH;
use crate::identity::MemberId;
use crate::pacer::{Carrier, Class};
use crate::round_trip::{LONGEST_WAIT, RoundTrip};
use crate::time::Time;
use crate::wire::Message;

/// The most messages in the queue: half the size of the receiver's replay window.
const MAX_WAITING: usize = WIDTH as usize / 2;
/// The most messages in the queue on behalf of any one other member.
const MAX_WAITING_PER_PAYER: usize = MAX_WAITING / 4;
/// The most messages that are sent and unacknowledged. The rest wait, so a slow neighbour is sent
/// less.
const MAX_IN_FLIGHT: usize = 32;
/// The retransmission timeout until a round trip has been measured.
const FIRST_TIMEOUT: Duration = Duration::from_millis(100);
const LEAST_TIMEOUT: Duration = Duration::from_millis(20);
/// The least retransmission timeout on a shared channel. The radio has already retried the frame,
/// so a late acknowledgement is more likely queued than lost.
const LEAST_TIMEOUT_ON_AIR: Duration = Duration::from_millis(70);
const LONGEST_TIMEOUT: Duration = Duration::from_millis(3500);
/// The most entries in `Outbox::ambiguous`.
const MAX_REMEMBERED: usize = 8;

pub(crate) struct Waiting {
    pub message: Message,
    pub payer: MemberId,
    pub class: Class,
    /// The message's frame counter, assigned at its first transmission.
    pub counter: Option<u64>,
    /// How many times the message has been transmitted.
    pub tries: u32,
    /// When the message was first transmitted or, until then, when it was queued.
    since: Time,
    /// When to transmit the message next.
    due: Time,
}

#[derive(Default)]
pub(crate) struct Outbox {
    waiting: VecDeque<Waiting>,
    /// The highest counter assigned.
    counter: u64,
    /// The highest counter acknowledged.
    acknowledged: u64,
    round_trip: RoundTrip,
    on_air: bool,
    /// The counters of acknowledged messages that had been retransmitted, each with the time from
    /// first transmission to acknowledgement. That time is no valid round-trip sample, since the
    /// acknowledgement may answer any copy (Karn's problem). A second acknowledgement shows that
    /// the first answered an early copy, and the sample is then used.
    ambiguous: VecDeque<(u64, Duration)>,
    /// The number of transmissions since the last acknowledgement.
    pub unanswered: u32,
}

impl Outbox {
    pub(crate) fn new(carrier: Carrier) -> Self {
        Self { on_air: carrier != Carrier::Wire, ..Self::default() }
    }

    /// Whether there is room for another message on behalf of `payer`.
    pub(crate) fn has_room(&self, payer: MemberId, me: MemberId) -> bool {
        let share = self.waiting.iter().filter(|waiting| waiting.payer == payer).count();
        self.waiting.len() < MAX_WAITING && (share < MAX_WAITING_PER_PAYER || payer == me)
    }

    pub(crate) fn push(&mut self, now: Time, message: Message, payer: MemberId, class: Class) {
        self.waiting.push_back(Waiting {
            message,
            payer,
            class,
            counter: None,
            tries: 0,
            since: now,
            due: now,
        });
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Waiting> {
        self.waiting.iter()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn in_flight(&self) -> usize {
        self.waiting.iter().filter(|waiting| waiting.counter.is_some()).count()
    }

    /// The retransmission timeout, before any back-off.
    pub(crate) fn timeout(&self) -> Duration {
        let least = if self.on_air { LEAST_TIMEOUT_ON_AIR } else { LEAST_TIMEOUT };
        self.round_trip.timeout().unwrap_or(FIRST_TIMEOUT).clamp(least, LONGEST_TIMEOUT)
    }

    /// The messages that `MAX_IN_FLIGHT` does not hold back, each with its index and due time.
    pub(super) fn sendable(&self) -> impl Iterator<Item = (usize, &Waiting, Time)> {
        let open = self.in_flight() < MAX_IN_FLIGHT;
        let all = self.waiting.iter().enumerate();
        all.filter(move |(_, waiting)| open || waiting.counter.is_some())
            .map(|(index, waiting)| (index, waiting, waiting.due))
    }

    /// Records a transmission of the message at `index`, and returns its counter and its entry.
    /// Each retransmission waits 1.5 times as long as the last. On a shared channel the factor is
    /// 3, except in the `Route` class.
    pub(super) fn note_transmission(&mut self, now: Time, index: usize) -> (u64, &mut Waiting) {
        let timeout = self.timeout();
        let waiting = &mut self.waiting[index];
        let counter = *waiting.counter.get_or_insert_with(|| {
            waiting.since = now;
            self.counter += 1;
            self.counter
        });
        let growth = if waiting.class == Class::Route || !self.on_air { 1.5 } else { 3.0 };
        let backed_off = timeout.as_secs_f64() * libm::pow(growth, waiting.tries.into());
        waiting.due = now + Duration::from_secs_f64(backed_off.min(LONGEST_WAIT.as_secs_f64()));
        waiting.tries += 1;
        self.unanswered += 1;
        (counter, waiting)
    }

    /// Makes the oldest message in flight due at once.
    pub(super) fn retransmit_oldest_now(&mut self, now: Time) {
        if let Some(oldest) = self.waiting.iter_mut().find(|waiting| waiting.counter.is_some()) {
            oldest.due = now;
        }
    }

    /// Handles an authenticated acknowledgement, and returns the time since the message's first
    /// transmission. Returns `None` for a duplicate, or for a counter that was never sent.
    pub(super) fn acknowledge(&mut self, now: Time, counter: u64) -> Option<Duration> {
        let index = self.waiting.iter().position(|waiting| waiting.counter == Some(counter));
        let (tries, took) = match index.and_then(|index| self.waiting.remove(index)) {
            Some(waiting) => (waiting.tries, now - waiting.since),
            // The message has already expired, but its acknowledgement shows that the link works.
            None if self.acknowledged < counter && counter <= self.counter => (1, LONGEST_WAIT),
            None => {
                let index = self.ambiguous.iter().position(|(known, _)| *known == counter)?;
                let (_, took) = self.ambiguous.remove(index)?;
                self.round_trip.sample(took);
                return None;
            }
        };
        if tries == 1 {
            self.round_trip.sample(took);
        } else {
            self.ambiguous.truncate(MAX_REMEMBERED - 1);
            self.ambiguous.push_front((counter, took));
        }
        self.acknowledged = self.acknowledged.max(counter);
        self.unanswered = 0;
        Some(took)
    }

    pub(super) fn next_expiry(&self) -> Option<Time> {
        self.waiting.iter().map(|waiting| waiting.since + LONGEST_WAIT).min()
    }

    /// Removes and returns the messages that have waited `LONGEST_WAIT`, either for their first
    /// transmission or for an acknowledgement.
    pub(super) fn expire(&mut self, now: Time) -> Vec<Waiting> {
        if self.next_expiry().is_none_or(|expiry| now < expiry) {
            return Vec::new();
        }
        let all = std::mem::take(&mut self.waiting).into_iter();
        let (expired, kept): (Vec<_>, Vec<_>) =
            all.partition(|waiting| waiting.since + LONGEST_WAIT <= now);
        self.waiting = kept.into();
        expired
    }

    pub(super) fn into_messages(self) -> impl Iterator<Item = Message> {
        self.waiting.into_iter().map(|waiting| waiting.message)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::srp::example::{AIR, at, ms};

    fn with_one_message() -> Outbox {
        let mut outbox = Outbox::new(AIR);
        outbox.push(Time::ZERO, Message::Probe([]), MemberId::MIN, Class::Upkeep);
        outbox
    }

    #[test]
    fn the_back_off_stops_growing_however_often_a_message_is_tried() {
        let mut outbox = with_one_message();
        let dues: Vec<_> =
            (0..1000).map(|_| outbox.note_transmission(Time::ZERO, 0).1.due).collect();
        assert_eq!([dues[0], dues[999]], [Time::ZERO + FIRST_TIMEOUT, Time::ZERO + LONGEST_WAIT]);
    }

    #[test]
    fn a_message_that_was_never_sent_cannot_be_acknowledged() {
        let mut outbox = with_one_message();
        let (counter, _) = outbox.note_transmission(Time::ZERO, 0);
        assert_eq!(outbox.acknowledge(Time::ZERO, counter + 1), None);
        assert_eq!(outbox.acknowledge(Time::ZERO, counter), Some(Duration::ZERO));
    }

    /// Queues another message, and transmits it `tries` times at time zero. Returns its counter.
    fn send(outbox: &mut Outbox, tries: usize) -> u64 {
        outbox.push(Time::ZERO, Message::Probe([]), MemberId::MIN, Class::Route);
        let index = outbox.waiting.len() - 1;
        (0..tries).map(|_| outbox.note_transmission(Time::ZERO, index).0).max().unwrap_or(0)
    }

    #[test]
    fn on_air_only_a_message_that_a_route_depends_on_is_retransmitted_as_soon_as_on_a_wire() {
        let second_wait = |carrier, class| {
            let mut outbox = Outbox::new(carrier);
            outbox.push(Time::ZERO, Message::Probe([]), MemberId::MIN, class);
            outbox.note_transmission(Time::ZERO, 0);
            outbox.note_transmission(Time::ZERO, 0).1.due.as_millis()
        };
        assert_eq!([Class::Route, Class::Upkeep].map(|class| second_wait(AIR, class)), [150, 300]);
        assert_eq!(second_wait(Carrier::Wire, Class::Upkeep), 150);
    }

    #[test]
    fn no_new_message_is_sent_while_32_are_unacknowledged() {
        let mut outbox = Outbox::new(Carrier::Wire);
        (0..MAX_IN_FLIGHT).for_each(|_| _ = send(&mut outbox, 1));
        send(&mut outbox, 0);
        let unsent = |outbox: &Outbox| {
            outbox.sendable().filter(|(_, waiting, _)| waiting.tries == 0).count()
        };
        assert_eq!(unsent(&outbox), 0);
        outbox.acknowledge(Time::ZERO, 1);
        assert_eq!(unsent(&outbox), 1);
    }

    #[test]
    fn a_radio_failure_makes_only_the_oldest_message_due() {
        let mut outbox = Outbox::new(AIR);
        (0..2).for_each(|_| _ = send(&mut outbox, 1));
        outbox.retransmit_oldest_now(at(5));
        assert_eq!(Vec::from_iter(outbox.sendable().map(|(.., due)| due)), [at(5), at(100)]);
    }

    #[test]
    fn a_late_acknowledgement_shows_once_that_the_link_works_and_its_replay_does_not() {
        let mut outbox = Outbox::new(Carrier::Wire);
        let counter = send(&mut outbox, 1);
        assert!(outbox.expire(at(3999)).is_empty());
        assert_eq!(outbox.expire(at(5000)).len(), 1);
        assert_eq!(
            (outbox.acknowledge(at(5000), counter), outbox.unanswered),
            (Some(LONGEST_WAIT), 0)
        );
        send(&mut outbox, 1);
        assert_eq!((outbox.acknowledge(at(5000), counter), outbox.unanswered), (None, 1));
    }

    #[test]
    fn a_retransmitted_message_gives_a_round_trip_only_if_one_of_the_last_8_is_acknowledged_twice()
    {
        let mut outbox = Outbox::new(Carrier::Wire);
        for _ in 0..=MAX_REMEMBERED {
            let counter = send(&mut outbox, 2);
            outbox.acknowledge(at(500), counter);
        }
        outbox.acknowledge(at(600), 1);
        assert_eq!(outbox.timeout(), FIRST_TIMEOUT);
        outbox.acknowledge(at(600), 2);
        assert_eq!(outbox.timeout(), ms(500 + 4 * 250));
    }

    #[test]
    fn a_closed_outbox_gives_up_every_message_sent_or_not() {
        let mut outbox = with_one_message();
        send(&mut outbox, 1);
        assert_eq!(outbox.into_messages().count(), 2);
    }
}
