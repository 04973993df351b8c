//! How much of what this node sends along a route arrives, by both kernels' counts.
//!
//! A *tally* asks the destination for its count, and the *receipt* gives it under the pair's key.
//! Between two receipts, the bytes received are held against the bytes sent. Packets would not do:
//! offloads split and merge them on the way.

use std::time::Duration;

use super::answers::Answers;
use crate::action::{Traffic, Volume};
use crate::context::Context;
use crate::metric::ONE;
use crate::round_trip::LONGEST_WAIT;
use crate::time::Time;
use crate::wire::{Pair, Tally};

const INTERVAL: Duration = Duration::from_secs(1);
/// A proven route that carries a trickle is asked about less often.
const TRICKLE_INTERVAL: Duration = Duration::from_secs(4);
/// While its packets draw their usual answers, a route is asked about once in this many packets, so
/// that the audit costs a small part of the flow's own airtime, and at least this often.
const ANSWERED_PACKETS: u64 = 64;
const ANSWERED_INTERVAL: Duration = Duration::from_secs(16);
/// A packet this often is more than a trickle.
const STEADY_GAP: Duration = Duration::from_millis(350);
/// Packets may only be queued, so a shortfall is checked again after this long. A new route is
/// first judged as soon.
const RECHECK: Duration = Duration::from_millis(400);
/// A receipt this late may have stood in a queue, and TCP needs a few such round trips to slow
/// down. Any relay can delay a receipt, so that excuses a shortfall only for a short time.
const QUEUED: Duration = Duration::from_millis(100);
const QUEUE_EXCUSE: Duration = Duration::from_millis(1200);
/// What it costs to check a shortfall once more, or to forgive it. A stretch without one earns 1.
const FAVOUR: u8 = 4;
const MOST_CREDIT: u8 = 3 * FAVOUR;
/// A receipt is never overdue sooner than this.
const LEAST_RECEIPT_WAIT: Duration = Duration::from_millis(700);
/// The share of the bytes below which a route is lossy, in thousandths.
const GOOD_DELIVERY: u32 = 750;
/// Packets that show a route to be good, that it drops everything, and that it drops some.
const ENOUGH_SENT: u64 = 4;
const ENOUGH_IF_ALL_LOST: u64 = 3;
const ENOUGH_LOST: u64 = 8;
/// A route that carries a packet this often is worth probing its links for.
const BUSY_GAP: Duration = Duration::from_millis(125);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Delivers,
    /// With the share that arrived, in thousandths.
    Loses(u32),
}

/// How eager the source is for the destination's next receipt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    Usual,
    /// Every second in which there is traffic.
    Close,
    /// With traffic or without.
    Now,
}

struct Question {
    number: u64,
    sent: Volume,
    answers_stopped: bool,
}

/// What was sent between two tallies, and the share of it that arrived.
#[derive(Clone, Copy)]
struct Stretch {
    packets: u64,
    share: u32,
}

impl Stretch {
    /// `None` if nothing was sent.
    fn between(start: (Volume, u64), end: (Volume, u64)) -> Option<Self> {
        let Volume { packets, bytes } = end.0.since(start.0);
        let arrived = u128::from(end.1.saturating_sub(start.1).min(bytes));
        Some(Self { packets, share: (arrived * u128::from(ONE)).checked_div(bytes.into())? as u32 })
    }

    fn is_good(&self) -> bool {
        self.share >= GOOD_DELIVERY && self.packets >= ENOUGH_SENT
    }

    fn is_short(&self) -> bool {
        let lost = self.packets.saturating_mul(u64::from(ONE - self.share)) / u64::from(ONE);
        let enough = if self.share == 0 { ENOUGH_IF_ALL_LOST } else { ENOUGH_LOST };
        self.share < GOOD_DELIVERY && lost >= enough
    }
}

/// The audit of one path. Time passes for it only when the host reports its counts.
pub(super) struct Audit {
    sent: Volume,
    /// When the last tally left, and how many packets had by then.
    asked: (Time, u64),
    answers: Answers,
    /// When each of the last few packets was reported.
    recent: [Option<Time>; ENOUGH_SENT as usize],
    open: Option<Question>,
    least_wait: Duration,
    /// Both counts at the start of the stretch being judged.
    start: Option<(Volume, u64)>,
    /// Both counts at the last receipt that showed any arrival.
    last_arrival: (Volume, u64),
    /// Both counts when that stretch first fell short.
    shortfall: Option<(Volume, u64)>,
    /// When the present run of shortfalls began.
    short_since: Time,
    /// Keeps a relay from dropping by turns, and being forgiven each time.
    credit: u8,
    /// Tallies in a row without an answer.
    silences: u8,
    /// The route is new, or has just fallen short.
    wary: bool,
    busy: bool,
    delivery: Option<u32>,
}

impl Audit {
    pub(crate) fn new(cx: &Context) -> Self {
        let now = cx.now;
        Self {
            least_wait: cx.stretched(LEAST_RECEIPT_WAIT),
            sent: Volume::default(),
            asked: (now, 0),
            answers: Answers::default(),
            recent: [None; ENOUGH_SENT as usize],
            open: None,
            start: None,
            last_arrival: Default::default(),
            shortfall: None,
            short_since: now,
            credit: MOST_CREDIT,
            silences: 0,
            wary: true,
            busy: false,
            delivery: None,
        }
    }

    /// The share that arrived in the last stretch judged, in thousandths.
    pub(crate) fn delivery(&self) -> Option<u32> {
        self.delivery
    }

    /// Whether the open tally has waited too long, on a route whose last commit took `round_trip`.
    /// Receipts do not set this time, or a relay could stretch it by delaying them alone.
    pub(super) fn is_overdue(&self, now: Time, round_trip: Duration) -> bool {
        self.open.is_some() && now - self.asked.0 >= self.least_wait.max(round_trip * 2)
    }

    /// A commit that left at `sent` has been confirmed. If it left after the open tally was overdue
    /// and has overtaken it, then the route is not slow and the receipt was lost or withheld.
    pub(super) fn note_confirmed(&mut self, sent: Time, round_trip: Duration) -> Option<Verdict> {
        self.is_overdue(sent, round_trip).then(|| self.give_up_on_receipt())?
    }

    fn give_up_on_receipt(&mut self) -> Option<Verdict> {
        self.open = None;
        self.silences += 1;
        (self.silences >= 2).then(|| self.conclude(0))
    }

    /// Whether packets are coming back along this very path at this moment.
    pub(super) fn is_answered(&self, now: Time) -> bool {
        self.answers.are_flowing(now)
    }

    /// Whether the route is busy, and its answers stand in for probes of its links.
    pub(super) fn awaits_answers(&self) -> bool {
        self.busy && self.answers.stand_in_for_probes()
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.busy
    }

    /// Forgets the stretch so far: a commit for another path may turn packets and tallies aside.
    pub(crate) fn interrupt(&mut self) {
        (self.open, self.start, self.shortfall, self.silences) = (None, None, None, 0);
    }

    /// Takes the host's report. `two_way` if the destination's own route is this path backwards.
    pub(crate) fn note_sent(
        &mut self,
        now: Time,
        traffic: Traffic,
        two_way: bool,
    ) -> Option<Verdict> {
        self.sent = self.sent + traffic.sent;
        self.answers.note(now, traffic, two_way);
        for _ in 0..traffic.sent.packets.min(ENOUGH_SENT) {
            self.recent.rotate_left(1);
            self.recent[self.recent.len() - 1] = Some(now);
        }
        let is_lost = self.open.is_some() && now - self.asked.0 >= LONGEST_WAIT;
        is_lost.then(|| self.give_up_on_receipt())?
    }

    /// The tally to send now, if one is due.
    pub(crate) fn ask(&mut self, cx: &mut Context, pair: Pair, urgency: Urgency) -> Option<Tally> {
        let (elapsed, packets) = (cx.now - self.asked.0, self.sent.packets - self.asked.1);
        let in_doubt = self.shortfall.is_some() || self.silences > 0;
        let steady = self.recent[0]
            .is_some_and(|oldest| cx.now - oldest <= STEADY_GAP * (ENOUGH_SENT as u32 - 1));
        let answers_stopped = self.answers.have_dwindled();
        let answered = self.answers.are_usual() && urgency == Urgency::Usual;
        // The first packets may only have been held, and released together.
        let busy = self.start.is_some()
            && packets > 1
            && elapsed.as_millis() <= BUSY_GAP.as_millis() * u128::from(packets)
            && steady;
        // The tally doubles as a probe: a link that does not acknowledge it is reported.
        let may_probe = self.open.is_none() && self.awaits_answers() && cx.has_air_to_spare();
        let paused = may_probe && self.answers.take_pause(cx.now);
        let wait = match packets {
            _ if self.open.is_some() => return None,
            _ if urgency == Urgency::Now || paused => Duration::ZERO,
            _ if in_doubt => RECHECK,
            0 => return None,
            // A single packet is not worth an audit's air, nor are a few that were answered.
            ..2 if self.start.is_none() && cx.is_on_air() => return None,
            ..8 if self.start.is_none() && cx.is_on_air() && answered => return None,
            _ if self.start.is_none() => Duration::ZERO,
            ENOUGH_SENT.. if self.wary && (!answered || busy) => RECHECK,
            ANSWERED_PACKETS.. if answered => INTERVAL,
            _ if answered => ANSWERED_INTERVAL,
            _ if self.wary || steady || answers_stopped || urgency == Urgency::Close => INTERVAL,
            _ => TRICKLE_INTERVAL,
        };
        let is_rationed = urgency == Urgency::Usual && !cx.has_air_to_spare();
        if elapsed < wait || (is_rationed && elapsed < TRICKLE_INTERVAL) {
            return None;
        }
        self.busy = busy || paused;
        self.answers.begin_stretch(paused);
        let number = u64::from_be_bytes(cx.random());
        self.asked = (cx.now, self.sent.packets);
        self.open = Some(Question { number, sent: self.sent, answers_stopped });
        Some(Tally { pair, number, watch: self.busy && !self.awaits_answers() })
    }

    pub(super) fn awaits(&self, number: u64) -> bool {
        self.open.as_ref().is_some_and(|question| question.number == number)
    }

    /// Takes the destination's count, in answer to the open tally.
    pub(super) fn note_received(&mut self, now: Time, received: u64) -> Option<Verdict> {
        let Question { sent, answers_stopped, .. } = self.open.take()?;
        self.silences = 0;
        let counts = (sent, received);
        // A count that has gone down has begun again.
        let Some(start) = self.start.filter(|(_, then)| *then <= received) else {
            (self.start, self.last_arrival, self.shortfall) = (Some(counts), counts, None);
            return None;
        };
        let (stretch, first_shortfall) = (Stretch::between(start, counts)?, self.shortfall.take());
        if received > self.last_arrival.1 {
            self.last_arrival = counts;
        }
        self.wary |= answers_stopped;
        // A route that has stopped altogether is not excused by what it delivered before.
        let stretch = Stretch::between(self.last_arrival, counts)
            .filter(Stretch::is_short)
            .unwrap_or(stretch);
        // TCP overshoots a bottleneck, and then backs off. A relay that drops goes on dropping.
        let lately = first_shortfall.and_then(|first| Stretch::between(first, counts));
        let judged = lately.filter(|it| it.is_good() && self.credit >= FAVOUR).unwrap_or(stretch);
        // The last favour is kept for the forgiving.
        if first_shortfall.is_none() {
            self.short_since = self.asked.0;
        }
        let queued = now - self.asked.0 >= QUEUED && now - self.short_since < QUEUE_EXCUSE;
        let may_wait = judged.share > 0 && queued && self.credit >= 2 * FAVOUR;
        let confirmed = judged.is_short() && first_shortfall.is_some() && !may_wait;
        if first_shortfall.is_some() {
            self.credit = self.credit.saturating_sub(FAVOUR);
        } else if judged.is_good() {
            self.credit = MOST_CREDIT.min(self.credit + 1);
        }
        if judged.is_good() || confirmed {
            (self.start, self.last_arrival) = (Some(counts), counts);
            self.wary = judged.is_good() && (first_shortfall.is_some() || answers_stopped);
            return Some(self.conclude(judged.share));
        }
        self.shortfall = judged.is_short().then_some(counts);
        None
    }

    fn conclude(&mut self, share: u32) -> Verdict {
        (self.delivery, self.shortfall, self.silences) = (Some(share), None, 0);
        if share >= GOOD_DELIVERY { Verdict::Delivers } else { Verdict::Loses(share) }
    }
}
