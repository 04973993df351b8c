//! The choice among routes to one destination: when to search, commit, switch, renew and give up.

use std::time::Duration;

use super::route::{Attempt, Candidate, Provenance, Route, uses_link};
use super::suspects::Suspects;
use super::{COMMIT_WAIT, RENEWAL_INTERVAL, ROUTE_LIFETIME, SEARCH_TIME};
use crate::action::{Action, Finding};
use crate::context::Context;
use crate::identity::MemberId;
use crate::metric::Cost;
use crate::time::{Time, earliest};
use crate::wire::Pair;

const MAX_CANDIDATES: usize = 8;
/// A younger candidate is trusted to work. An older one is tried while a discovery runs too.
const CANDIDATE_TRUST: Duration = Duration::from_secs(1);
/// A route in use is compared with a new discovery this often, in case a better one has appeared.
const REVIEW_INTERVAL: Duration = Duration::from_secs(60);
/// A route that carried a packet this recently is repaired without waiting for the next one.
const ACTIVE_TIME: Duration = Duration::from_secs(5);

struct Installed {
    route: Route,
    expires: Time,
    /// Its last commit failed. It stays in the kernel while a replacement is sought.
    doubtful: bool,
    /// When it was last compared with others, and its cost then.
    reviewed: (Time, Cost),
    /// It follows the destination's choice, so the destination does the reviewing.
    mirrored: bool,
}

pub struct Plan {
    pair: Pair,
    installed: Option<Installed>,
    pub attempt: Option<Attempt>,
    candidates: Vec<Candidate>,
    suspects: Suspects,
    /// Until when a route is needed.
    wanted: Time,
    last_used: Option<Time>,
    renewal_due: bool,
    /// A discovery is due even though there is a route.
    pub review_due: bool,
}

impl Plan {
    pub fn new(pair: Pair) -> Self {
        Self {
            pair,
            installed: None,
            attempt: None,
            candidates: Vec::new(),
            suspects: Suspects::default(),
            wanted: Time::ZERO,
            last_used: None,
            renewal_due: false,
            review_due: false,
        }
    }

    pub fn route(&self) -> Option<&Route> {
        self.installed.as_ref().map(|installed| &installed.route)
    }

    pub fn sound_route(&self) -> Option<&Route> {
        self.route().filter(|_| self.installed.as_ref().is_some_and(|it| !it.doubtful))
    }

    pub fn want(&mut self, until: Time) {
        self.wanted = self.wanted.max(until);
    }

    /// Asks for a discovery, and checks the route in use meanwhile: a flood may not show it.
    pub fn review(&mut self) {
        (self.review_due, self.renewal_due) = (true, true);
    }

    /// The kernel has sent packets to the destination.
    pub fn mark_used(&mut self, cx: &Context) {
        self.last_used = Some(cx.now);
        let Some(installed) = &mut self.installed else { return };
        if installed.doubtful {
            return self.want(cx.now + SEARCH_TIME);
        }
        self.renewal_due |= cx.now - installed.route.committed >= RENEWAL_INTERVAL;
        let (when, cost_then) = installed.reviewed;
        let cost = installed.route.cost(cx.rules);
        let worsened = cost_then.clearly_beats(cost) && cx.now - when >= RENEWAL_INTERVAL;
        if worsened || (!installed.mirrored && cx.now - when >= REVIEW_INTERVAL) {
            installed.reviewed = (cx.now, cost);
            self.review();
        }
    }

    pub fn offer(&mut self, now: Time, mut candidate: Candidate) {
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
        // News need not wait for an old spare to fail.
        let trying_old_spare = self.attempt.as_ref().is_some_and(|attempt| {
            let spare = &attempt.candidate;
            spare.provenance != Provenance::Renewal
                && !trusted(spare, attempt.sent)
                && rank(&candidate, &self.suspects, now) < rank(spare, &self.suspects, now)
        });
        if trying_old_spare && self.sound_route().is_none() {
            self.attempt = None;
        }
        self.candidates.push(candidate);
        if self.candidates.len() > MAX_CANDIDATES {
            self.candidates.sort_by_key(|candidate| rank(candidate, &self.suspects, now));
            self.candidates.pop();
        }
    }

    /// The candidate to commit now, if any.
    pub fn choose(&mut self, cx: &Context) -> Option<Candidate> {
        if self.attempt.is_some() {
            return None;
        }
        let current =
            self.sound_route().map(|route| (self.suspects.on(&route.path), route.cost(cx.rules)));
        let worth_it = |candidate: &Candidate| match current {
            _ if candidate.provenance == Provenance::Follow => true,
            Some((suspects, current)) => {
                trusted(candidate, cx.now)
                    && self.suspects.on(&candidate.path) <= suspects
                    && candidate.cost.is_some_and(|cost| cost.clearly_beats(current))
            }
            None => cx.now < self.wanted,
        };
        let best = (self.candidates.iter().enumerate())
            .filter(|(_, candidate)| worth_it(candidate))
            .min_by_key(|(_, candidate)| rank(candidate, &self.suspects, cx.now));
        let renewal_due = std::mem::take(&mut self.renewal_due);
        match best {
            Some((index, _)) => Some(self.candidates.remove(index)),
            None if renewal_due => {
                self.sound_route().map(|route| route.as_candidate(cx.rules, Provenance::Renewal))
            }
            None => None,
        }
    }

    pub fn has_suspects(&self) -> bool {
        self.suspects.any()
    }

    pub fn needs_discovery(&self, now: Time) -> bool {
        let promising = |attempt: &Attempt| trusted(&attempt.candidate, attempt.sent);
        let lacking = self.sound_route().is_none() && !self.attempt.as_ref().is_some_and(promising);
        self.review_due || (lacking && now < self.wanted)
    }

    /// The attempt has been confirmed as `route`.
    pub fn install(&mut self, cx: &mut Context, route: Route) {
        let Some(attempt) = self.attempt.take() else { return };
        let provenance = attempt.candidate.provenance;
        let mut installed = Installed {
            expires: route.committed + ROUTE_LIFETIME,
            doubtful: false,
            reviewed: (cx.now, route.cost(cx.rules)),
            mirrored: provenance != Provenance::Reply,
            route,
        };
        let old = self.installed.take();
        if old.as_ref().is_none_or(|old| old.route.path[1] != installed.route.path[1]) {
            cx.act(Action::Install(self.pair, installed.route.path[1]));
        }
        let Route { path, metrics, committed: since, .. } = installed.route.clone();
        cx.act(Action::Confirmed(Finding { path, metrics, since }));
        match old {
            Some(old) if provenance == Provenance::Renewal => {
                installed.reviewed = (old.reviewed.0, old.reviewed.1.min(installed.reviewed.1));
                installed.mirrored = old.mirrored;
            }
            // If the confirm shows the new route to be worse than its reply said, we go back.
            Some(old) if provenance == Provenance::Reply && !old.doubtful => {
                self.offer(cx.now, old.route.as_candidate(cx.rules, Provenance::Reply));
            }
            _ => {}
        }
        self.suspects.clear(&installed.route.path);
        self.candidates.retain(|candidate| candidate.path != installed.route.path);
        self.renewal_due = false;
        self.installed = Some(installed);
    }

    /// A route error has come for the attempt. Old routes break all the time, but one that fails
    /// moments after its reply is suspect.
    pub fn note_failed_attempt(&mut self) {
        if let Some(Attempt { candidate, sent, .. }) = &self.attempt
            && candidate.provenance == Provenance::Reply
            && trusted(candidate, *sent)
        {
            self.suspects.blame(&candidate.path, *sent);
        }
    }

    /// The attempt was refused, or not confirmed in time.
    pub fn abandon_attempt(&mut self, now: Time) {
        let Some(attempt) = self.attempt.take() else { return };
        match &mut self.installed {
            Some(installed) if installed.route.path == attempt.candidate.path => {
                installed.doubtful = true;
                installed.expires = installed.expires.min(now + SEARCH_TIME);
                self.repair_if_active(now);
            }
            // Relays that both paths share may have switched. This puts them back.
            _ => self.renewal_due = true,
        }
    }

    pub fn drop_link(&mut self, cx: &mut Context, link: (MemberId, MemberId)) {
        self.drop_paths(cx, |path| uses_link(path, link));
    }

    pub fn drop_paths(&mut self, cx: &mut Context, unusable: impl Fn(&[MemberId]) -> bool) {
        self.candidates.retain(|candidate| !unusable(&candidate.path));
        if self.route().is_some_and(|route| unusable(&route.path)) {
            self.uninstall(cx);
            self.repair_if_active(cx.now);
        }
        if self.attempt.as_ref().is_some_and(|attempt| unusable(&attempt.candidate.path)) {
            self.abandon_attempt(cx.now);
        }
    }

    fn repair_if_active(&mut self, now: Time) {
        if self.last_used.is_some_and(|used| now - used < ACTIVE_TIME) {
            self.want(now + SEARCH_TIME);
        }
    }

    fn uninstall(&mut self, cx: &mut Context) {
        if self.installed.take().is_some() {
            cx.act(Action::Remove(self.pair));
        }
    }

    /// `None` once there is nothing left to remember.
    pub fn poll_timeout(&self, now: Time) -> Option<Time> {
        earliest([
            self.installed.as_ref().map(|installed| installed.expires),
            self.attempt.as_ref().map(|attempt| attempt.sent + COMMIT_WAIT),
            self.candidates.iter().map(|candidate| candidate.learned + ROUTE_LIFETIME).min(),
            self.suspects.poll_timeout(),
            Some(self.wanted).filter(|wanted| now < *wanted),
        ])
    }

    pub fn handle_timeout(&mut self, cx: &mut Context) {
        self.suspects.handle_timeout(cx.now);
        self.candidates.retain(|candidate| cx.now < candidate.learned + ROUTE_LIFETIME);
        if let Some(attempt) = self.attempt.as_ref().filter(|it| it.sent + COMMIT_WAIT <= cx.now) {
            // A broken link would have been reported by now.
            self.suspects.blame(&attempt.candidate.path, cx.now);
            self.abandon_attempt(cx.now);
        }
        if self.installed.as_ref().is_some_and(|installed| installed.expires <= cx.now) {
            self.uninstall(cx);
        }
    }
}

fn trusted(candidate: &Candidate, now: Time) -> bool {
    now - candidate.learned <= CANDIDATE_TRUST
}

/// Lowest first: the destination's choice, then by suspicion, news before old spares, and cost.
fn rank(candidate: &Candidate, suspects: &Suspects, now: Time) -> impl Ord + use<> {
    let follow = candidate.provenance == Provenance::Follow;
    let suspicion = suspects.on(&candidate.path);
    (!follow, suspicion, !trusted(candidate, now), candidate.cost.is_none(), candidate.cost)
}
