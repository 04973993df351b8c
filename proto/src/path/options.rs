//! The paths to one destination that could be committed, and the order to try them in.

use std::time::Duration;

use super::ROUTE_LIFETIME;
use super::losses::Losses;
use super::route::{Attempt, Candidate, Provenance, Route, relays};
use super::suspects::Suspects;
use crate::context::Context;
use crate::identity::MemberId;
use crate::metric::Cost;
use crate::time::{Time, earliest};

const MAX_CANDIDATES: usize = 8;
/// A spare is checked at this age, before it would be forgotten.
const SPARE_AGE: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(crate) struct Options {
    candidates: Vec<Candidate>,
    pub suspects: Suspects,
    pub losses: Losses,
}

impl Options {
    /// Lowest first: by loss, the destination's choice, by failed commits, news before old spares,
    /// and by cost.
    pub(crate) fn rank(&self, candidate: &Candidate, now: Time) -> impl Ord + use<> {
        let Candidate { path, cost, provenance, .. } = candidate;
        let standing = (self.losses.on(path), *provenance != Provenance::Follow);
        (standing, self.suspects.on(path), !candidate.is_news(now), cost.is_none(), *cost)
    }

    pub(crate) fn add(&mut self, now: Time, mut candidate: Candidate) {
        if let Some(index) = self.candidates.iter().position(|old| old.path == candidate.path) {
            let old = self.candidates.remove(index);
            candidate.cost = candidate.cost.or(old.cost);
            if old.provenance == Provenance::Follow {
                candidate.provenance = Provenance::Follow;
            }
        }
        if candidate.provenance == Provenance::Follow {
            self.candidates.retain(|old| old.provenance != Provenance::Follow);
        }
        self.candidates.push(candidate);
        if self.candidates.len() > MAX_CANDIDATES {
            let mut candidates = std::mem::take(&mut self.candidates);
            candidates.sort_by_key(|candidate| self.rank(candidate, now));
            candidates.pop();
            self.candidates = candidates;
        }
    }

    pub(crate) fn any(&self) -> bool {
        !self.candidates.is_empty()
    }

    pub(crate) fn remove(&mut self, unusable: impl Fn(&[MemberId]) -> bool) {
        self.candidates.retain(|candidate| !unusable(&candidate.path));
    }

    /// The best candidate that is worth leaving `current` for, or with none, that is `wanted`.
    pub(crate) fn take(
        &mut self,
        cx: &Context,
        current: Option<&Route>,
        wanted: bool,
    ) -> Option<Candidate> {
        let worth_it = |candidate: &Candidate| match current {
            Some(current) => self.is_worth_a_move(cx, candidate, current),
            None => wanted || candidate.provenance == Provenance::Follow,
        };
        let (index, _) = (self.candidates.iter().enumerate())
            .filter(|(_, candidate)| worth_it(candidate))
            .min_by_key(|(_, candidate)| self.rank(candidate, cx.now))?;
        Some(self.candidates.remove(index))
    }

    /// The best candidate to take the place of an overdue commit. The same path will do if a query
    /// that left after the commit has been answered along it, since then it is not merely slow.
    pub(super) fn take_rival(&mut self, now: Time, attempt: &Attempt) -> Option<Candidate> {
        let path = &attempt.candidate.path;
        let has_overtaken = |it: &Candidate| {
            it.provenance == Provenance::Reply && it.learned > attempt.sent + it.round_trip
        };
        let is_rival = |it: &Candidate| {
            (it.path != *path || has_overtaken(it))
                && self.suspects.on(&it.path) <= self.suspects.on(path)
        };
        let rivals = self.candidates.iter().enumerate().filter(|(_, it)| is_rival(it));
        let (index, _) = rivals.min_by_key(|(_, candidate)| self.rank(candidate, now))?;
        Some(self.candidates.remove(index))
    }

    fn is_worth_a_move(&self, cx: &Context, candidate: &Candidate, current: &Route) -> bool {
        let [new, old] = [&candidate.path, &current.path].map(|path| self.losses.on(path));
        let no_more_failures = self.suspects.on(&candidate.path) <= self.suspects.on(&current.path);
        if new.clearly_below(old) {
            return old.is_proven() || (candidate.is_news(cx.now) && no_more_failures);
        }
        // A move costs air, and a radio link's metric is noisy.
        let beats = if cx.is_on_air() { Cost::far_beats } else { Cost::clearly_beats };
        let cheaper = candidate.cost.is_some_and(|cost| beats(cost, current.cost(cx.rules)));
        new.allows_move_from(old)
            && (candidate.provenance == Provenance::Follow
                || (cheaper && candidate.is_news(cx.now) && no_more_failures))
    }

    /// The candidate likeliest to outlive `route`.
    pub(crate) fn spare(&self, route: &Route) -> Option<&Candidate> {
        let others = self.candidates.iter().filter(|candidate| candidate.path != route.path);
        others.min_by_key(|Candidate { path, cost, .. }| {
            let shared = relays(path).iter().filter(|relay| route.path.contains(relay)).count();
            (self.losses.on(path), shared, cost.is_none(), *cost)
        })
    }

    /// The spare's path, if it is time to check it and get new tickets for it.
    pub(super) fn spare_to_check(&self, now: Time, route: &Route) -> Option<Vec<MemberId>> {
        let spare = self.spare(route).filter(|spare| now - spare.learned >= SPARE_AGE);
        spare.map(|spare| spare.path.clone())
    }

    /// Whether a discovery must find a way round every single relay.
    /// On a radio that takes much air, and a single late confirm or early break is likely innocent.
    pub(super) fn calls_for_thoroughness(&self, cx: &Context) -> bool {
        let innocent = u64::from(cx.is_on_air());
        self.suspects.most() > innocent
            || self.losses.any_proven()
            || self.losses.count() > innocent
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        earliest([
            self.candidates.iter().map(|candidate| candidate.learned + ROUTE_LIFETIME).min(),
            self.suspects.poll_timeout(),
            self.losses.poll_timeout(),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, now: Time) {
        self.suspects.handle_timeout(now);
        self.losses.handle_timeout(now);
        self.candidates.retain(|candidate| now < candidate.learned + ROUTE_LIFETIME);
    }
}
