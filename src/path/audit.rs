//! How much of what this node sends along a route arrives, by both kernels' counts.
//!
//! A *tally* asks the destination for its count, and the *receipt* gives it under the pair's key.
//! Between two receipts, the bytes received are held against the bytes sent. Packets would not do:
//! offloads split and merge them on the way.

use std::time::Duration;

use crate::action::Volume;
use crate::context::Context;
use crate::metric::ONE;
use crate::time::Time;
use crate::wire::{Pair, Tally};

const INTERVAL: Duration = Duration::from_secs(1);
/// A proven route that carries a trickle is asked about less often.
const TRICKLE_INTERVAL: Duration = Duration::from_secs(4);
/// Packets may only be queued, so a shortfall is checked again after this long. A new route is
/// first judged as soon.
const RECHECK: Duration = Duration::from_millis(400);
const RECEIPT_WAIT: Duration = Duration::from_millis(700);
/// The share of the bytes below which a route is lossy, in thousandths.
const GOOD_DELIVERY: u32 = 750;
/// Packets that show a route to be good, that it drops everything, and that it drops some.
const ENOUGH_SENT: u64 = 4;
const ENOUGH_IF_ALL_LOST: u64 = 3;
const ENOUGH_LOST: u64 = 8;
/// A route that carries a packet this often is worth probing its links for.
const BUSY_GAP: Duration = Duration::from_millis(125);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivers,
    /// With the share that arrived, in thousandths.
    Loses(u32),
}

struct Question {
    number: u64,
    sent: Volume,
}

/// The audit of one path. Time passes for it only when the host reports its counts.
pub struct Audit {
    sent: Volume,
    /// When the last tally left, and how many packets had by then.
    asked: (Time, u64),
    open: Option<Question>,
    /// Both counts at the start of the stretch being judged.
    start: Option<(Volume, u64)>,
    /// Shortfalls, and tallies without an answer, in a row.
    shortfalls: u8,
    silences: u8,
    busy: bool,
    delivery: Option<u32>,
}

impl Audit {
    pub fn new(now: Time) -> Self {
        Self {
            sent: Volume::default(),
            asked: (now, 0),
            open: None,
            start: None,
            shortfalls: 0,
            silences: 0,
            busy: false,
            delivery: None,
        }
    }

    /// The share that arrived in the last stretch judged, in thousandths.
    pub fn delivery(&self) -> Option<u32> {
        self.delivery
    }

    pub fn is_busy(&self) -> bool {
        self.busy
    }

    /// Takes the host's report. A relay that swallows tallies gains nothing by it.
    pub fn note_sent(&mut self, now: Time, more: Volume) -> Option<Verdict> {
        self.sent = self.sent + more;
        self.open.take_if(|_| now - self.asked.0 >= RECEIPT_WAIT)?;
        self.silences += 1;
        (self.silences >= 2).then(|| self.conclude(0))
    }

    /// The tally to send now, if one is due.
    pub fn ask(&mut self, cx: &mut Context, pair: Pair) -> Option<Tally> {
        let (elapsed, packets) = (cx.now - self.asked.0, self.sent.packets - self.asked.1);
        let in_doubt = self.shortfalls + self.silences > 0;
        let wait = match packets {
            _ if self.open.is_some() => return None,
            _ if in_doubt => RECHECK,
            0 => return None,
            _ if self.start.is_none() => Duration::ZERO,
            ENOUGH_SENT.. if self.delivery.is_none() => RECHECK,
            ENOUGH_SENT.. => INTERVAL,
            _ if self.delivery.is_none() => INTERVAL,
            _ => TRICKLE_INTERVAL,
        };
        if elapsed < wait {
            return None;
        }
        self.busy =
            packets > 1 && elapsed.as_millis() <= BUSY_GAP.as_millis() * u128::from(packets);
        let number = u64::from_be_bytes(cx.random());
        self.asked = (cx.now, self.sent.packets);
        self.open = Some(Question { number, sent: self.sent });
        Some(Tally { pair, number, watch: self.busy })
    }

    pub fn awaits(&self, number: u64) -> bool {
        self.open.as_ref().is_some_and(|question| question.number == number)
    }

    /// Takes the destination's count, in answer to the open tally.
    pub fn note_received(&mut self, received: u64) -> Option<Verdict> {
        let Question { sent, .. } = self.open.take()?;
        self.silences = 0;
        // A count that has gone down has begun again.
        let Some((before, received_before)) = self.start.filter(|(_, then)| *then <= received)
        else {
            (self.start, self.shortfalls) = (Some((sent, received)), 0);
            return None;
        };
        let Volume { packets, bytes } = sent.since(before);
        let arrived = (received - received_before).min(bytes);
        let share = (u128::from(arrived) * u128::from(ONE)).checked_div(bytes.into())? as u32;
        let lost = packets.saturating_mul(u64::from(ONE - share)) / u64::from(ONE);
        let short = share < GOOD_DELIVERY
            && lost >= if arrived == 0 { ENOUGH_IF_ALL_LOST } else { ENOUGH_LOST };
        self.shortfalls = if short { self.shortfalls + 1 } else { 0 };
        let good = share >= GOOD_DELIVERY && packets >= ENOUGH_SENT;
        (good || self.shortfalls >= 2).then(|| {
            self.start = Some((sent, received));
            self.conclude(share)
        })
    }

    fn conclude(&mut self, share: u32) -> Verdict {
        (self.delivery, self.shortfalls, self.silences) = (Some(share), 0, 0);
        if share >= GOOD_DELIVERY { Verdict::Delivers } else { Verdict::Loses(share) }
    }
}
