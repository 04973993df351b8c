//! When to say hello: quickly after a change and then ever more rarely, as in Trickle (RFC 6206).
//!
//! On a radio, loss never hastens a hello. *Periodic* hellos have a share of the channel to
//! themselves, since neighbours would drop a node that fell silent. The *extra* ones after a change
//! wait for the pacer.

use std::time::Duration;

use super::prospects::challenge_interval;
use crate::budget::Budget;
use crate::context::Context;
use crate::pacer::{Carrier, Class, Pacer};
use crate::time::Time;

/// The interval between periodic hellos, unless a crowd calls for a longer one.
pub(super) const USUAL_INTERVAL: Duration = Duration::from_secs(4);
/// No neighbour is waited for longer, whatever interval it announces.
pub(super) const LONGEST_INTERVAL: Duration = Duration::from_secs(300);
/// The interval for a node that has no neighbour yet.
const LONELY_INTERVAL: Duration = Duration::from_secs(1);
/// The shortest interval, for each neighbour.
const GAP_PER_NEIGHBOR: Duration = Duration::from_millis(10);
/// A hello's frame without its tags.
pub(super) const HELLO_BYTES: usize = 41;
/// Hellos in a survey: enough to measure a link's loss to a few percent.
const SURVEY_LENGTH: u32 = 256;

pub(super) struct HelloSchedule {
    periodic: Time,
    /// When the next extra hello is due, and the interval that led to it.
    extra: Option<(Time, Duration)>,
    /// Hellos still to send before the interval grows.
    survey_left: u32,
    surveys: Budget,
}

pub(super) fn periodic_interval(pacer: &Pacer) -> Duration {
    let usual = if pacer.tag_bytes == 0 { LONELY_INTERVAL } else { USUAL_INTERVAL };
    pacer.hello_interval(HELLO_BYTES).clamp(usual, LONGEST_INTERVAL)
}

fn shortest_interval(pacer: &Pacer) -> Duration {
    let paced = pacer.time_to_earn(pacer.broadcast_airtime(HELLO_BYTES));
    // Hellos that collide with a crowd's handshakes would make its links read as lossy.
    paced
        .max(challenge_interval(pacer) * 2)
        .max(GAP_PER_NEIGHBOR * pacer.crowd.saturating_sub(1).max(2))
}

impl HelloSchedule {
    pub(crate) fn new(now: Time) -> Self {
        Self {
            periodic: now,
            extra: Some((now, GAP_PER_NEIGHBOR)),
            survey_left: 0,
            surveys: Budget::new(2, Duration::from_secs(120)),
        }
    }

    pub(crate) fn due(&self, pacer: &Pacer) -> Time {
        let extra = self.extra.map(|(due, _)| due.max(pacer.ready(Class::Upkeep)));
        extra.map_or(self.periodic, |extra| extra.min(self.periodic))
    }

    pub(super) fn is_periodic(&self, now: Time) -> bool {
        self.periodic <= now
    }

    /// There is news for the neighbours, or a new neighbour that must measure its link.
    pub(crate) fn hurry(&mut self, cx: &mut Context, pacer: &Pacer) {
        let shortest = shortest_interval(pacer);
        if self.extra.is_none_or(|(_, interval)| interval > shortest) {
            let soon = cx.now + cx.jitter(shortest);
            self.extra = Some((self.extra.map_or(soon, |(due, _)| due.min(soon)), shortest));
        }
    }

    /// A link that read as clean loses frames. On a wire that is no sign of congestion, and hellos
    /// cost nothing, so a run of them measures the link afresh.
    pub(crate) fn survey(&mut self, cx: &mut Context, pacer: &Pacer) {
        if pacer.carrier == Carrier::Wire && self.survey_left == 0 && self.surveys.spend(cx.now) {
            self.survey_left = SURVEY_LENGTH;
            self.hurry(cx, pacer);
        }
    }

    pub(crate) fn sent(&mut self, cx: &mut Context, pacer: &Pacer) {
        let longest = periodic_interval(pacer);
        let mut after = |wait: Duration| cx.now + wait * 7 / 8 + cx.jitter(wait / 4);
        self.periodic = after(longest);
        // They slow down gently, since each is one more sample of a new link's loss.
        self.survey_left = self.survey_left.saturating_sub(1);
        let eighths = if self.survey_left > 0 { 8 } else { 9 };
        let next =
            self.extra.map(|(_, interval)| (interval * eighths / 8).max(shortest_interval(pacer)));
        self.extra = next.filter(|next| *next < longest).map(|next| (after(next), next));
    }
}
