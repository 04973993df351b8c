//! Which query a plan sends, and when.

use std::time::Duration;

use super::timers::Timer;
use super::{HEAD_START, LAST_PATH_MEMORY, LAST_PATH_RETRY, Plan};
use crate::context::Context;
use crate::identity::MemberId;
use crate::pacer::Pacer;
use crate::path::route::{Attempt, relays};
use crate::srp::Scope;
use crate::time::Time;

/// The time between guided queries along a backup path that does not answer.
const BACKUP_RETRY: Duration = Duration::from_secs(2);

impl Plan {
    /// The discovery to begin now, if any. The caller must begin it. A reply is overdue after
    /// `reply_timeout`.
    pub(in crate::path) fn take_discovery(
        &mut self,
        cx: &Context,
        reply_timeout: Duration,
    ) -> Option<Scope> {
        let now = cx.now;
        let is_needed = self.needs_discovery(now);
        if is_needed
            && !self.review_due
            && let Some(relays) = self.likely_path(cx)
        {
            let least_wait =
                if cx.has_air_to_spare() { cx.stretched(HEAD_START) } else { LAST_PATH_RETRY };
            self.timers.set(Timer::LastPathHoldDown, now + LAST_PATH_RETRY);
            self.timers.set(Timer::FloodHoldDown, now + reply_timeout.max(least_wait));
            return Some(Scope::Along(relays));
        }
        if std::mem::take(&mut self.review_due) || is_needed {
            self.last_flood = Some(now);
            self.timers.extend(Timer::LastPathHoldDown, now + HEAD_START);
            self.timers.set(Timer::LastPathMemory, now + LAST_PATH_MEMORY);
            let is_thorough = self.candidates.call_for_thorough_query(cx);
            return Some(if is_thorough { Scope::Thorough } else { Scope::Flood });
        }
        self.take_backup_check(cx)
    }

    /// Whether a route is wanted, and neither a sound one nor a commit that is likely to succeed
    /// exists.
    fn needs_discovery(&self, now: Time) -> bool {
        let is_promising = |attempt: &Attempt| attempt.had_fresh_reply() && !attempt.is_overdue();
        let is_held_down = self.timers.is_running(Timer::FloodHoldDown, now)
            || self.timers.is_running(Timer::CommitHoldDown, now);
        self.is_searching(now)
            && self.state.sound().is_none()
            && !self.attempt.as_ref().is_some_and(is_promising)
            && !is_held_down
    }

    /// The relays of a path that is worth a guided query before a flood: the direct link to the
    /// destination, or else the last path. A search tries one of them, once.
    fn likely_path(&mut self, cx: &Context) -> Option<Vec<MemberId>> {
        let destination = self.pair.destination;
        // While many nodes shake hands at once, their hellos collide and good links read as lossy.
        let is_unmeasured = cx.now < cx.slowest(Pacer::formed_at) && !cx.has_air_to_spare();
        let is_best = |metric| cx.rules.is_unbeatable(metric) && !cx.is_fringe(destination);
        let is_good_neighbor = (cx.neighbors.get(&destination))
            .is_some_and(|link| !link.stalled && (is_best(link.metric) || is_unmeasured));
        let relays = if is_good_neighbor && !self.asked_directly {
            self.asked_directly = true;
            Vec::new()
        } else if self.timers.get(Timer::LastPathHoldDown).is_none() {
            self.last_path.clone()?
        } else {
            return None;
        };
        (!self.candidates.call_for_thorough_query(cx)).then_some(relays)
    }

    /// A guided query along a busy route's backup path, which keeps that path ready to commit.
    fn take_backup_check(&mut self, cx: &Context) -> Option<Scope> {
        let now = cx.now;
        let route = &self.state.sound()?.route;
        let is_held_down = self.timers.is_running(Timer::BackupHoldDown, now);
        if !self.is_busy(now) || is_held_down || !cx.has_air_to_spare() {
            return None;
        }
        let backup = self.candidates.backup_to_check(now, route)?;
        self.timers.set(Timer::BackupHoldDown, now + BACKUP_RETRY);
        Some(Scope::Along(relays(&backup).to_vec()))
    }

    /// The guided query to send while a flood is under way, if any. On air a flood may wait long
    /// for its turn. Meanwhile the last path is tried again and again, since congestion is the
    /// likeliest reason that its route ended.
    pub(in crate::path) fn take_retry(&mut self, cx: &Context) -> Option<Scope> {
        let is_held_down = self.timers.is_running(Timer::LastPathHoldDown, cx.now);
        if !self.is_stranded(cx.now) || is_held_down || !cx.is_on_air() {
            return None;
        }
        self.timers.set(Timer::LastPathHoldDown, cx.now + LAST_PATH_RETRY);
        self.last_path.clone().map(Scope::Along)
    }

    /// Whether a route is wanted, and the last path is all that the plan has.
    pub(super) fn is_stranded(&self, now: Time) -> bool {
        self.is_searching(now)
            && self.state.installed().is_none()
            && self.attempt.is_none()
            && self.last_path.is_some()
    }
}
