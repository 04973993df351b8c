//! The route to one destination: when to search, commit, switch, renew and give up.

use std::time::Duration;

use super::audit::{Audit, Urgency, Verdict};
use super::losses::DEAD;
use super::options::Options;
use super::route::{Attempt, Candidate, Provenance, Route, relays, uses_link};
use super::{RENEWAL_INTERVAL, ROUTE_LIFETIME, SEARCH_TIME};
use crate::action::{Action, Finding, Traffic};
use crate::context::{Context, Notice};
use crate::identity::MemberId;
use crate::metric::Cost;
use crate::pacer::Pacer;
use crate::round_trip::LONGEST_WAIT;
use crate::srp::Scope;
use crate::time::{Time, earliest};
use crate::wire::{Message, Pair};

/// A route in use is compared with a new discovery this often, in case a better one has appeared.
/// For one that is not busy the interval doubles each time, up to the second figure.
const REVIEW_INTERVAL: Duration = Duration::from_secs(60);
const LONGEST_REVIEW_INTERVAL: Duration = Duration::from_secs(480);
/// For this long after a flood, the path that it gave is tried before another flood.
const PATH_MEMORY: Duration = Duration::from_secs(600);
/// A route that carried a packet this recently is repaired without waiting for the next one.
const ACTIVE_TIME: Duration = Duration::from_secs(5);
/// A path that breaks sooner than this after it was chosen is held against that link's ends.
const EARLY_BREAK: Duration = Duration::from_secs(5);
/// How long a flood waits for a spare's confirm, or for the other end to make the repair.
const HEAD_START: Duration = Duration::from_millis(100);
/// A route in doubt stays for as long as a slow discovery and its commit can take.
const DOUBT_TIME: Duration = LONGEST_WAIT.saturating_mul(2);
/// For how long a route may lose packets while air is short, before its relays are suspected.
const CONGESTION_EXCUSE: Duration = Duration::from_secs(32);
/// Between queries along a route that has ended.
const GUESS_RETRY: Duration = Duration::from_secs(3);
/// Between tries to check a spare.
const SPARE_RETRY: Duration = Duration::from_secs(2);

/// How a link has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// It may be a false alarm, so the route stays until another is ready.
    Stalled,
    /// The route goes, so that packets are held until there is another.
    Broken,
}

struct Installed {
    route: Route,
    /// When this path was chosen.
    chosen: Time,
    expires: Time,
    /// A link has stalled, or a commit failed. It stays in the kernel while another is sought.
    doubtful: bool,
    /// When it was last compared with others, and its cost then.
    reviewed: (Time, Cost),
    review_due: Time,
    /// No flood went before it, so it has no spare.
    guided: bool,
    /// It follows the destination's choice, so the destination does the reviewing.
    mirrored: bool,
    audit: Audit,
}

/// What is known of a route beyond its path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    /// The share of the bytes sent that arrived, in thousandths, once there has been traffic.
    pub delivery: Option<u32>,
    /// Suspected of losing this pair's packets, and not on the route.
    pub avoided: Vec<MemberId>,
    pub spare: Option<Vec<MemberId>>,
}

pub(super) struct Plan {
    pair: Pair,
    installed: Option<Installed>,
    pub attempt: Option<Attempt>,
    options: Options,
    /// Until when a route is needed.
    wanted: Time,
    last_used: Option<Time>,
    last_flood: Option<Time>,
    renewal_due: bool,
    /// A discovery is due even though there is a route.
    pub review_due: bool,
    next_spare_check: Time,
    /// The path of the destination's own route to this node, this node first.
    return_path: Vec<MemberId>,
    commit_after: Time,
    /// No flood begins before then, unless a review is due.
    flood_after: Time,
    /// The relays of a route that has expired.
    known_way: Option<Vec<MemberId>>,
    remember_until: Time,
    /// When that way may be asked along again. Zero until it has been.
    next_guess: Time,
    /// The destination has been asked as a neighbour, and no route has come of it since.
    asked_directly: bool,
    /// Since when the audit has found loss, with no good stretch between.
    lossy_since: Option<Time>,
}

impl Plan {
    pub(crate) fn new(pair: Pair) -> Self {
        Self {
            pair,
            installed: None,
            attempt: None,
            options: Options::default(),
            wanted: Time::ZERO,
            last_used: None,
            last_flood: None,
            renewal_due: false,
            review_due: false,
            next_spare_check: Time::ZERO,
            return_path: Vec::new(),
            commit_after: Time::ZERO,
            flood_after: Time::ZERO,
            known_way: None,
            remember_until: Time::ZERO,
            next_guess: Time::ZERO,
            asked_directly: false,
            lossy_since: None,
        }
    }

    pub(crate) fn route(&self) -> Option<&Route> {
        self.installed.as_ref().map(|installed| &installed.route)
    }

    pub(crate) fn sound_route(&self) -> Option<&Route> {
        sound(&self.installed)
    }

    pub(crate) fn health(&self) -> Health {
        let Some(Installed { route, audit, .. }) = &self.installed else {
            return Health::default();
        };
        let suspects = self.options.losses.suspects().into_iter();
        Health {
            delivery: audit.delivery(),
            avoided: suspects.filter(|relay| !route.path.contains(relay)).collect(),
            spare: self.options.spare(route).map(|spare| spare.path.clone()),
        }
    }

    /// Whether packets for the destination have no way there.
    pub(crate) fn is_failing(&self, now: Time) -> bool {
        let dead =
            |installed: &Installed| installed.audit.delivery() == Some(0) && self.is_active(now);
        (self.sound_route().is_none() && now < self.wanted)
            || self.installed.as_ref().is_some_and(dead)
    }

    pub(crate) fn is_busy(&self, now: Time) -> bool {
        self.is_active(now) && self.installed.as_ref().is_some_and(|it| it.audit.is_busy())
    }

    pub(crate) fn want(&mut self, until: Time) {
        self.wanted = self.wanted.max(until);
    }

    /// Asks for a discovery, and checks the route in use meanwhile: a flood may not show it.
    pub(crate) fn review(&mut self) {
        (self.review_due, self.renewal_due) = (true, true);
    }

    /// The kernel has sent this much more to the destination, which may be nothing.
    pub(crate) fn note_sent(&mut self, cx: &mut Context, traffic: Traffic, urgency: Urgency) {
        if traffic.sent.packets > 0 {
            self.mark_used(cx);
        }
        let Some(installed) = &mut self.installed else { return };
        let Installed { route, audit, doubtful, .. } = installed;
        let verdict = audit.note_sent(cx.now, traffic, route.path == self.return_path);
        if self.attempt.as_ref().is_some_and(|attempt| attempt.candidate.path != route.path) {
            return audit.interrupt();
        }
        if *doubtful {
            return;
        }
        // The renewal's confirm, or the lack of one, shows whether the receipt is only slow.
        self.renewal_due |= self.attempt.is_none() && audit.is_overdue(cx.now, route.round_trip);
        let next_hop = route.path[1];
        if let Some(tally) = audit.ask(cx, self.pair, urgency) {
            cx.notices.extend(tally.watch.then_some(Notice::Watch(next_hop)));
            cx.send(next_hop, Message::Tally(tally));
        }
        // An alarm that was passed over while answers still came counts once they stop.
        if cx.neighbors.get(&next_hop).is_some_and(|link| link.stalled) {
            self.note_link(cx, [cx.me, next_hop], Trouble::Stalled);
        }
        self.weigh(cx, verdict);
    }

    fn mark_used(&mut self, cx: &Context) {
        let gap = self.last_used.replace(cx.now).map_or(RENEWAL_INTERVAL, |last| cx.now - last);
        let Some(installed) = &mut self.installed else { return };
        if installed.doubtful {
            return self.want(cx.now + SEARCH_TIME);
        }
        // A quiet route is renewed only if its next packet might come too late for that.
        let (busy, age) = (installed.audit.is_busy(), cx.now - installed.route.committed);
        let head_start = if busy { RENEWAL_INTERVAL } else { gap.min(RENEWAL_INTERVAL) };
        self.renewal_due |= age + head_start + installed.route.round_trip >= RENEWAL_INTERVAL * 2;

        let (when, cost_then) = installed.reviewed;
        let (cost, in_use) = (installed.route.cost(cx.rules), cx.now - installed.chosen);
        let worsened = cost_then.far_beats(cost) && cx.now - when >= RENEWAL_INTERVAL;
        let overdue = busy
            && (cx.now - when >= REVIEW_INTERVAL || (installed.guided && in_use >= EARLY_BREAK));
        let is_due =
            worsened || (!installed.mirrored && (overdue || installed.review_due <= cx.now));
        if is_due && cx.has_air_to_spare() {
            let interval = (in_use + REVIEW_INTERVAL).min(LONGEST_REVIEW_INTERVAL);
            (installed.reviewed, installed.review_due) = ((cx.now, cost), cx.now + interval);
            installed.guided = false;
            self.review();
        }
    }

    pub(super) fn awaits_receipt(&self, number: u64) -> bool {
        self.installed.as_ref().is_some_and(|installed| installed.audit.awaits(number))
    }

    /// The destination's count, from a receipt that has passed its checks.
    pub(super) fn note_received(&mut self, cx: &mut Context, bytes: u64) {
        let verdict = self.installed.as_mut().and_then(|it| it.audit.note_received(cx.now, bytes));
        self.weigh(cx, verdict);
    }

    fn weigh(&mut self, cx: &mut Context, verdict: Option<Verdict>) {
        let Some(Route { path, .. }) = sound(&self.installed) else { return };
        let share = match verdict {
            None => return,
            Some(Verdict::Delivers) => {
                self.lossy_since = None;
                return self.options.losses.note_delivery(cx.now, path);
            }
            Some(Verdict::Loses(share)) => share,
        };
        // A search would add to the congestion that is the likeliest cause. A relay can cause
        // congestion too, so the excuse runs out.
        let lossy_for = cx.now - *self.lossy_since.get_or_insert(cx.now);
        let is_excused = share >= DEAD && !cx.has_air_to_spare() && lossy_for < CONGESTION_EXCUSE;
        if !is_excused && self.options.losses.note_loss(cx.now, path, share) {
            cx.act(Action::Lossy(path.clone(), share));
            self.review_due = true;
        }
    }

    pub(crate) fn offer(&mut self, cx: &Context, candidate: Candidate) {
        let now = cx.now;
        // On a radio, the rest of the flood would collide with a first commit and the packets that
        // follow it, and so would the destination's commit of the way back.
        let is_first = self.installed.is_none() && self.attempt.is_none() && !self.options.any();
        if is_first && candidate.path.len() > 2 && cx.is_on_air() {
            self.commit_after = now + cx.relay_window() * 3;
        }
        if candidate.provenance != Provenance::Reply {
            self.return_path.clone_from(&candidate.path);
        }
        // News need not wait for an old spare to fail.
        let trying_old_spare = self.attempt.as_ref().is_some_and(|attempt| {
            let spare = &attempt.candidate;
            spare.provenance != Provenance::Renewal
                && !spare.is_news(attempt.sent)
                && spare.path != candidate.path
                && self.options.rank(&candidate, now) < self.options.rank(spare, now)
        });
        let loses = |route: &Route| self.options.losses.on(&route.path).is_proven();
        if trying_old_spare && self.sound_route().is_none_or(loses) {
            self.abandon_attempt(now);
        }
        self.options.add(now, candidate);
    }

    /// The candidate to commit now, if any.
    pub(crate) fn choose(&mut self, cx: &Context) -> Option<Candidate> {
        if cx.now < self.commit_after {
            return None;
        }
        if let Some(attempt) = &self.attempt {
            if !attempt.overdue || self.wanted <= cx.now {
                return None;
            }
            return self.options.take_rival(cx.now, attempt);
        }
        let (route, renewal_due) = (sound(&self.installed), std::mem::take(&mut self.renewal_due));
        let renewal = route.filter(|_| renewal_due);
        (self.options.take(cx, route, cx.now < self.wanted))
            .or_else(|| renewal.map(|route| route.as_candidate(cx.rules, Provenance::Renewal)))
    }

    /// The discovery to begin now, if any. The caller must begin it. A reply is overdue after
    /// `reply_timeout`.
    pub(super) fn take_discovery(
        &mut self,
        cx: &Context,
        reply_timeout: Duration,
    ) -> Option<Scope> {
        let now = cx.now;
        let promising =
            |attempt: &Attempt| attempt.candidate.is_news(attempt.sent) && !attempt.overdue;
        let lacking = self.sound_route().is_none() && !self.attempt.as_ref().is_some_and(promising);
        let needed =
            lacking && (self.flood_after.max(self.commit_after)..self.wanted).contains(&now);
        if needed
            && !self.review_due
            && let Some(relays) = self.guess(cx)
        {
            self.next_guess = now + GUESS_RETRY;
            let least = if cx.has_air_to_spare() { cx.stretched(HEAD_START) } else { GUESS_RETRY };
            self.flood_after = now + reply_timeout.max(least);
            return Some(Scope::Along(relays));
        }
        if std::mem::take(&mut self.review_due) || needed {
            (self.last_flood, self.next_guess) = (Some(now), self.next_guess.max(now + HEAD_START));
            self.remember_until = now + PATH_MEMORY;
            let thorough = self.options.calls_for_thoroughness(cx);
            return Some(if thorough { Scope::Thorough } else { Scope::Flood });
        }
        let busy = self.installed.as_ref().filter(|it| it.audit.is_busy() && !it.doubtful)?;
        let due = self.is_active(now) && self.next_spare_check <= now && cx.has_air_to_spare();
        let spare = self.options.spare_to_check(now, &busy.route).filter(|_| due)?;
        self.next_spare_check = now + SPARE_RETRY;
        Some(Scope::Along(relays(&spare).to_vec()))
    }

    /// On a radio a flood may have to wait long for air. Meanwhile the last route is asked along
    /// again and again, since congestion is the likeliest reason that it ended.
    pub(super) fn take_retry(&mut self, cx: &Context) -> Option<Scope> {
        let is_due = self.retry_due(cx.now).is_some_and(|due| due <= cx.now) && cx.is_on_air();
        let way = self.known_way.clone().filter(|_| is_due)?;
        self.next_guess = cx.now + GUESS_RETRY;
        Some(Scope::Along(way))
    }

    fn retry_due(&self, now: Time) -> Option<Time> {
        let is_stranded = self.installed.is_none() && self.attempt.is_none() && now < self.wanted;
        (is_stranded && self.known_way.is_some()).then_some(self.next_guess)
    }

    /// A way that is likely enough to try before a flood.
    fn guess(&mut self, cx: &Context) -> Option<Vec<MemberId>> {
        let destination = self.pair.destination;
        // While a crowd shakes hands, its hellos collide and good links read as lossy.
        let is_unmeasured = cx.now < cx.slowest(Pacer::formed_at) && !cx.has_air_to_spare();
        let is_best = |metric| cx.rules.is_unbeatable(metric) && !cx.is_fringe(destination);
        let direct = (cx.neighbors.get(&destination))
            .filter(|link| !link.stalled && (is_best(link.metric) || is_unmeasured));
        let direct = direct.filter(|_| !std::mem::replace(&mut self.asked_directly, true));
        let untried = self.next_guess == Time::ZERO;
        let way = direct.map(|_| Vec::new()).or_else(|| self.known_way.clone().filter(|_| untried));
        way.filter(|_| !self.options.calls_for_thoroughness(cx))
    }

    /// The attempt has been confirmed as `route`.
    pub(crate) fn install(&mut self, cx: &mut Context, route: Route) {
        let Some(attempt) = self.attempt.take() else { return };
        let provenance = attempt.candidate.provenance;
        // Two ends that flood at once follow each other, and one must still do the reviewing.
        let flooded = self.last_flood.is_some_and(|flood| cx.now - flood < SEARCH_TIME);
        let leads = self.pair.source < self.pair.destination && flooded;
        (self.asked_directly, self.known_way, self.next_guess) = (false, None, Time::ZERO);
        if matches!(provenance, Provenance::Follow | Provenance::Mirror) {
            self.remember_until = cx.now + PATH_MEMORY;
        }
        let mut installed = Installed {
            chosen: cx.now,
            expires: route.committed + ROUTE_LIFETIME,
            doubtful: false,
            reviewed: (cx.now, route.cost(cx.rules)),
            review_due: cx.now + REVIEW_INTERVAL,
            guided: provenance == Provenance::Reply && !flooded,
            mirrored: provenance != Provenance::Reply && !leads,
            audit: Audit::new(cx),
            route,
        };
        let old = self.installed.take();
        if old.as_ref().is_none_or(|old| old.route.path[1] != installed.route.path[1]) {
            cx.act(Action::Install(self.pair, installed.route.path[1]));
        }
        let Route { path, metrics, committed: since, .. } = installed.route.clone();
        cx.act(Action::Confirmed(Finding { path, metrics, since }));
        let mut verdict = None;
        match old {
            Some(old) if old.route.path == installed.route.path => {
                (installed.chosen, installed.audit) = (old.chosen, old.audit);
                verdict = installed.audit.note_confirmed(attempt.sent, old.route.round_trip);
                if provenance == Provenance::Renewal {
                    installed.reviewed = (old.reviewed.0, old.reviewed.1.min(installed.reviewed.1));
                    (installed.mirrored, installed.review_due) = (old.mirrored, old.review_due);
                    installed.guided = old.guided;
                }
            }
            // If the confirm shows the new route to be worse than its reply said, we go back.
            Some(old) if provenance == Provenance::Reply && !old.doubtful => {
                self.options.add(cx.now, old.route.as_candidate(cx.rules, Provenance::Reply));
            }
            _ => {}
        }
        // A spare was the best of an old discovery, and has no spare of its own.
        if provenance == Provenance::Reply && !attempt.candidate.is_news(attempt.sent) {
            installed.review_due = cx.now + EARLY_BREAK;
        }
        self.options.suspects.clear(&installed.route.path);
        self.options.remove(|path| path == installed.route.path);
        self.renewal_due = false;
        self.installed = Some(installed);
        self.weigh(cx, verdict);
    }

    /// A route error has come for the attempt. Old routes break all the time, but one that fails
    /// moments after its reply is suspect.
    pub(super) fn note_failed_attempt(&mut self) {
        if let Some(Attempt { candidate, sent, .. }) = &self.attempt
            && candidate.provenance == Provenance::Reply
            && candidate.is_news(*sent)
        {
            self.options.suspects.blame(&candidate.path, *sent);
        }
    }

    /// The attempt was refused, or not confirmed in time.
    pub(super) fn abandon_attempt(&mut self, now: Time) {
        let Some(attempt) = self.attempt.take() else { return };
        if self.route().is_some_and(|route| route.path == attempt.candidate.path) {
            self.doubt(now);
        } else {
            // Relays that both paths share may have switched. This puts them back.
            self.renewal_due = true;
            self.installed.iter_mut().for_each(|installed| installed.audit.interrupt());
        }
    }

    fn doubt(&mut self, now: Time) {
        if let Some(installed) = &mut self.installed {
            installed.doubtful = true;
            installed.expires = installed.expires.min(now + DOUBT_TIME);
        }
        // A route in use is repaired without waiting for the next packet.
        if self.is_active(now) {
            self.want(now + SEARCH_TIME);
        }
    }

    fn is_active(&self, now: Time) -> bool {
        self.last_used.is_some_and(|used| now - used < ACTIVE_TIME)
    }

    /// Whether to leave a link as soon as it stalls. Not while packets still come back over the
    /// route, which shows that the link is only congested. On a radio, where collisions stall links
    /// often, only a busy route does, and only with air to spare. Any other waits until a confirm
    /// is overdue.
    pub(super) fn heeds_stalls(&self, cx: &Context) -> bool {
        let audit = self.installed.as_ref().map(|installed| &installed.audit);
        !audit.is_some_and(|audit| audit.is_answered(cx.now))
            && (!cx.is_on_air() || (audit.is_some_and(Audit::is_busy) && cx.has_air_to_spare()))
    }

    pub(crate) fn note_link(&mut self, cx: &mut Context, link: [MemberId; 2], trouble: Trouble) {
        if trouble == Trouble::Stalled && !self.heeds_stalls(cx) {
            return;
        }
        if let Some(Installed { route, chosen, doubtful: false, .. }) = &self.installed
            && uses_link(&route.path, link)
            && cx.now - *chosen < EARLY_BREAK
            && self.is_active(cx.now)
        {
            self.options.losses.note_early_break(cx.now, &route.path, &link);
        }
        let broken =
            self.installed.as_ref().filter(|it| !it.doubtful && uses_link(&it.route.path, link));
        // A destination that chose the route, and is busy on it, sees the break as soon as we do.
        let peer_repairs = broken.is_some_and(|it| it.mirrored && it.audit.awaits_answers());
        let broken = broken.is_some();
        self.drop_paths(cx, trouble, |path| uses_link(path, link));
        if broken && (self.options.any() || peer_repairs) {
            self.flood_after = cx.now + HEAD_START;
        }
    }

    pub(crate) fn drop_paths(
        &mut self,
        cx: &mut Context,
        trouble: Trouble,
        unusable: impl Fn(&[MemberId]) -> bool,
    ) {
        self.options.remove(&unusable);
        if self.route().is_some_and(|route| unusable(&route.path)) {
            self.doubt(cx.now);
            if trouble == Trouble::Broken {
                self.known_way = self.route().map(|route| relays(&route.path).to_vec());
                self.next_guess = cx.now + GUESS_RETRY;
                self.uninstall(cx);
            }
        }
        if self.attempt.as_ref().is_some_and(|attempt| unusable(&attempt.candidate.path)) {
            self.abandon_attempt(cx.now);
        }
    }

    fn uninstall(&mut self, cx: &mut Context) {
        if self.installed.take().is_some() {
            cx.act(Action::Remove(self.pair));
        }
    }

    /// `None` once there is nothing left to remember.
    pub(crate) fn poll_timeout(&self, now: Time) -> Option<Time> {
        earliest([
            self.installed.as_ref().map(|installed| installed.expires),
            self.attempt.as_ref().map(Attempt::deadline),
            self.options.poll_timeout(),
            Some(self.wanted).filter(|wanted| now < *wanted),
            self.retry_due(now).filter(|due| now < *due),
            Some(self.commit_after).filter(|after| now < *after),
            Some(self.flood_after).filter(|after| now < *after),
            self.known_way.as_ref().map(|_| self.remember_until),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Context) {
        self.options.handle_timeout(cx.now);
        if let Some(attempt) = self.attempt.as_mut().filter(|it| it.deadline() <= cx.now) {
            let failed = attempt.sent + LONGEST_WAIT <= cx.now;
            if !failed && !cx.has_air_to_spare() {
                // Where air is short a late confirm is usual, and trying another way makes it
                // worse.
                return attempt.wait_longest();
            }
            if !std::mem::replace(&mut attempt.overdue, true) {
                // A broken link would have been reported by now. A late confirm clears the blame.
                self.options.suspects.blame(&attempt.candidate.path, cx.now);
            }
            let is_renewal = |it: &Installed| it.route.path == attempt.candidate.path;
            let is_renewal = self.installed.as_ref().is_some_and(is_renewal);
            if failed || (!is_renewal && self.sound_route().is_some()) {
                self.abandon_attempt(cx.now);
            } else if is_renewal {
                self.doubt(cx.now);
            }
        }
        if self.installed.as_ref().is_some_and(|installed| installed.expires <= cx.now) {
            self.known_way = self.route().map(|route| relays(&route.path).to_vec());
            self.next_guess = Time::ZERO;
            self.uninstall(cx);
        }
        self.known_way.take_if(|_| self.remember_until <= cx.now);
    }
}

fn sound(installed: &Option<Installed>) -> Option<&Route> {
    installed.as_ref().filter(|installed| !installed.doubtful).map(|installed| &installed.route)
}
