//! Decides what this node advertises, and when. It advertises only changes, never on a timer.
//!
//! A change is *urgent* if routes would fail or be missed without it, and otherwise *minor*. Each
//! kind has its own allowance, which shrinks as the map grows, since every member on the map must
//! receive each advertisement. An advertisement includes every change so far, whichever caused it.

use std::collections::BTreeMap;
use std::time::Duration;

use super::damping::LinkHistory;
use crate::action::Action;
use crate::budget::Budget;
use crate::codec::Codec;
use crate::context::{Context, Neighbor};
use crate::identity::MemberId;
use crate::pacer::Pacer;
use crate::time::{Time, earliest};
use crate::wire::{Advertisement, ListedLink, MAX_HOPS, MAX_LISTED_LINKS};

/// A network of up to this many members advertises as far as any route can go.
const SMALL_NETWORK: usize = 512;
/// The reach in a larger network. On a square grid it covers 313 members.
const SHORT_REACH: u8 = 12;
/// The least time between advertisements, and the wait before one for a member that is not on the
/// map, since its other links are coming up too. Both are doubled on air.
const SETTLING_TIME: Duration = Duration::from_millis(500);
/// A radio's first advertisement waits until it has met no new neighbour for this long, for each
/// node of its crowd.
const QUIET_PER_NEIGHBOR: Duration = Duration::from_millis(300);
const FIRST_JITTER: Duration = Duration::from_secs(4);
/// A link to a member that is on the map already must last this long to be advertised.
const PROBATION: Duration = Duration::from_secs(5);
/// A link that stays stalled for this long is withdrawn. It is doubled twice on air.
const LONG_STALL: Duration = Duration::from_millis(500);
/// The least time from any advertisement to one for a minor change.
const MINOR_GAP: Duration = Duration::from_secs(10);
/// A link that is advertised as strong stays so down to the first of these two-way delivery ratios,
/// and any other becomes strong from the second. In thousandths.
const STRONG_BOUNDS: [u32; 2] = [550, 750];
/// In a larger crowd an advertisement is broadcast, so no more copies of it share one channel.
const MOST_COPIES_HEARD: u32 = 10;
/// The host stores a sequence number this far ahead, so that it seldom has to write.
const RESERVED_NUMBERS: u64 = 4096;
/// How far the sequence number jumps past one that an earlier run of this member used. That run's
/// later numbers, which a replay could bring one by one, are then too low as well.
const JUMP: u64 = 1 << 24;
/// Links are compared with the advertisement this soon after a hello, which may change a metric.
const REVIEW_DELAY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    Urgent,
    Minor,
    /// An advertisement from an earlier run, or from a clone, has a higher sequence number.
    Outbid,
    /// The attributes have changed, as when a program joins a group.
    Attributes,
}

impl Cause {
    /// How many advertisements of `bytes` the cause may send in a burst, and the time in which it
    /// earns one more. If every member sent as many, each would receive at most one in `gap`, and
    /// they would take at most 1/`share` of a shared channel.
    fn allowance(self, cx: &Context, bytes: usize) -> Budget {
        let (burst, least, gap, share) = match self {
            Self::Urgent | Self::Attributes => (4, 2000, 80, 12),
            Self::Minor => (1, 60_000, 600, 250),
            Self::Outbid => (2, 30_000, 80, 12),
        };
        // A radio sends at its lowest rate on a link that carries little else.
        let copies = |pacer: &Pacer| pacer.crowd.min(MOST_COPIES_HEARD);
        let airtime = cx.slowest(|pacer| pacer.exchange_airtime(bytes, true, 1.0) * copies(pacer));
        // A map that is still forming is smaller than it will be.
        let expected = cx.keyring.roster().members().take(MAX_LISTED_LINKS).count();
        let members = cx.map.size().max(expected);
        let per_member =
            Duration::from_millis(gap).max(airtime * share * u32::from(cx.is_on_air()));
        Budget::new(burst, Duration::from_millis(least).max(per_member * members as u32))
    }
}

pub(super) struct Own {
    sequence: u64,
    /// The host has stored this sequence number.
    reserved: u64,
    is_outbid: bool,
    /// The neighbours, and the former ones whose withdrawals still count.
    histories: BTreeMap<MemberId, LinkHistory>,
    /// Indexed by `Cause`.
    allowances: [Budget; 4],
    /// Keeps radios that start together from advertising at the same moment.
    first_delay: Duration,
    last_new_neighbor: Time,
    last_sent: Option<Time>,
    next_review: Option<Time>,
}

/// The link as it would be advertised, given how it is now. `None` if it is not fit for that.
fn describe(
    cx: &Context,
    (neighbor, link): (MemberId, &Neighbor),
    listed: Option<&ListedLink>,
) -> Option<ListedLink> {
    // While airtime is short every link stalls and loses hellos. The map should outlast that.
    if listed.is_some() && !cx.has_air_to_spare() {
        return listed.copied();
    }
    let is_strong = match listed {
        Some(listed) => link.delivery.0 >= STRONG_BOUNDS[usize::from(!listed.is_strong)],
        None => Neighbor { stalled: false, ..*link }.is_strong(),
    };
    (is_strong || !cx.is_fringe(neighbor)).then_some(ListedLink {
        neighbor,
        metric: link.metric,
        is_strong,
    })
}

/// The cause for which to advertise that a link has changed, if it has changed enough.
fn change(cx: &Context, old: &ListedLink, new: &ListedLink) -> Option<Cause> {
    let [before, after] = [old, new].map(|link| cx.rules.cost(1, &[link.metric]));
    let has_moved = !cx.rules.agree(old.metric, new.metric)
        && (before.far_beats(after) || after.far_beats(before));
    match (old.is_strong, new.is_strong) {
        (true, false) => Some(Cause::Urgent),
        (false, true) => Some(Cause::Minor),
        _ => has_moved.then_some(Cause::Minor),
    }
}

impl Own {
    pub(super) fn new(cx: &mut Context, last_sequence: u64) -> Self {
        Self {
            sequence: last_sequence,
            reserved: last_sequence,
            is_outbid: false,
            histories: BTreeMap::new(),
            allowances: [Cause::Urgent, Cause::Minor, Cause::Outbid, Cause::Attributes]
                .map(|it| it.allowance(cx, 0)),
            first_delay: cx.jitter(FIRST_JITTER),
            last_new_neighbor: Time::ZERO,
            last_sent: None,
            next_review: Some(cx.now),
        }
    }

    pub(super) fn review_by(&mut self, deadline: Time) {
        self.next_review = earliest([self.next_review, Some(deadline)]);
    }

    pub(super) fn note_new_neighbor(&mut self, now: Time) {
        self.last_new_neighbor = now;
        self.review_by(now);
    }

    pub(super) fn note_hello(&mut self, now: Time) {
        self.review_by(now + REVIEW_DELAY);
    }

    /// A valid advertisement of this member's has arrived that this run did not make, and that is
    /// newer than any that it did. Returns whether its number is one that this run could have used.
    pub(super) fn outbid(&mut self, now: Time, sequence: u64) -> bool {
        let is_ahead =
            sequence > self.sequence || (sequence == self.sequence && self.last_sent.is_some());
        if is_ahead {
            self.sequence = sequence.saturating_add(JUMP);
            self.is_outbid = true;
            self.review_by(now);
        }
        is_ahead
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.next_review
    }

    /// The advertisement to send now, if one is due.
    pub(super) fn take_advertisement(&mut self, cx: &mut Context) -> Option<Advertisement> {
        self.next_review.take_if(|due| *due <= cx.now)?;
        let (links, changes) = self.review(cx);
        let allowed = |(cause, due): (Cause, Time)| (self.allowed_at(cx, cause).max(due), cause);
        let (due, cause) = changes.into_iter().map(allowed).min()?;
        if cx.now < due {
            self.review_by(due);
            return None;
        }
        // A radio has measured its links before its first advertisement, so they are not corrected soon.
        let is_measured = self.last_sent.is_none() && cx.is_on_air();
        let advertisement = self.advertise(cx, links);
        for cause in [cause].into_iter().chain(is_measured.then_some(Cause::Minor)) {
            let allowance = &mut self.allowances[cause as usize];
            allowance.resize(cause.allowance(cx, advertisement.to_bytes().len()));
            allowance.spend(cx.now);
        }
        // Links that are still on probation or held down must be looked at again.
        self.review_by(cx.now + SETTLING_TIME);
        Some(advertisement)
    }

    fn allowed_at(&self, cx: &Context, cause: Cause) -> Time {
        let gap = if cause == Cause::Minor { MINOR_GAP } else { cx.stretched(SETTLING_TIME) };
        let after_last =
            self.last_sent.map_or_else(|| self.first_allowed_at(cx), |sent| sent + gap);
        self.allowances[cause as usize].ready_at().max(after_last)
    }

    /// A radio that has just come up needs its airtime for handshakes, and has yet to measure its
    /// links. In a large crowd that goes on long after its start-up period.
    fn first_allowed_at(&self, cx: &Context) -> Time {
        if !cx.is_on_air() {
            return Time::ZERO;
        }
        let (formed, crowd) = (cx.slowest(Pacer::formed_at), cx.slowest(|pacer| pacer.crowd));
        let quiet = self.last_new_neighbor + QUIET_PER_NEIGHBOR * crowd;
        quiet.clamp(formed, formed + QUIET_PER_NEIGHBOR * crowd * crowd / 4) + self.first_delay
    }

    /// The links to advertise now, and each reason to advertise, with the time from which it holds.
    fn review(&mut self, cx: &Context) -> (Vec<ListedLink>, Vec<(Cause, Time)>) {
        let (now, advertised) = (cx.now, cx.map.get(cx.me));
        let (mut links, mut changes) = (Vec::new(), Vec::new());
        changes.extend(self.is_outbid.then_some((Cause::Outbid, now)));
        let is_outdated = advertised.is_some_and(|own| own.attributes != cx.attributes());
        changes.extend(is_outdated.then_some((Cause::Attributes, now)));
        for neighbor in cx.neighbors.keys() {
            self.histories.entry(*neighbor).or_default();
        }
        let long_stall = cx.stretched(cx.stretched(LONG_STALL));
        let has_room = advertised.is_none_or(|own| own.links.len() < MAX_LISTED_LINKS);
        for (&neighbor, history) in &mut self.histories {
            let link = cx.neighbors.get(&neighbor);
            let listed = advertised.and_then(|own| own.link_to(neighbor));
            let is_stalled = link.is_some_and(|link| link.stalled) && cx.has_air_to_spare();
            history.stalled_since = is_stalled.then(|| history.stalled_since.unwrap_or(now));
            let fails_at = history.stalled_since.map(|since| since + long_stall);
            self.next_review = earliest([self.next_review, fails_at.filter(|at| now < *at)]);
            let working = link.filter(|_| fails_at.is_none_or(|at| listed.is_some() && now < at));
            let fit = working.and_then(|link| describe(cx, (neighbor, link), listed));
            history.fit_since = fit.map(|_| history.fit_since.unwrap_or(now));
            match (listed, fit) {
                (Some(old), Some(new)) => {
                    links.push(new);
                    changes.extend(change(cx, old, &new).map(|cause| (cause, now)));
                }
                // A link leaves the map as soon as either end withdraws it.
                (Some(old), None) => {
                    let is_relied_on =
                        cx.map.lists(neighbor, cx.me) && (working.is_none() || old.is_strong);
                    changes.push((if is_relied_on { Cause::Urgent } else { Cause::Minor }, now));
                }
                (None, Some(new)) => {
                    let held_until = history.held_down_until();
                    links.extend((held_until <= now).then_some(new));
                    let (cause, wait) = match cx.map.distance(neighbor) {
                        None if has_room => (Cause::Urgent, cx.stretched(SETTLING_TIME)),
                        _ if !has_room => continue,
                        _ if link.is_some_and(|it| !it.is_lossy()) => (Cause::Urgent, PROBATION),
                        _ => (Cause::Minor, PROBATION),
                    };
                    changes
                        .push((cause, (history.fit_since.unwrap_or(now) + wait).max(held_until)));
                }
                (None, None) => {}
            }
        }
        let is_listed = |neighbor| advertised.is_some_and(|own| own.link_to(neighbor).is_some());
        self.histories.retain(|neighbor, history| {
            cx.neighbors.contains_key(neighbor) || is_listed(*neighbor) || !history.is_clean(now)
        });
        // With too many links, keep those that are advertised already, and then the best.
        links.sort_by_key(|link| (!is_listed(link.neighbor), cx.rules.cost(1, &[link.metric])));
        links.truncate(MAX_LISTED_LINKS);
        links.sort_by_key(|link| link.neighbor);
        (links, changes)
    }

    fn advertise(&mut self, cx: &mut Context, links: Vec<ListedLink>) -> Advertisement {
        self.last_sent = Some(cx.now);
        self.is_outbid = false;
        self.sequence = self.sequence.saturating_add(1);
        if self.sequence > self.reserved {
            self.reserved = self.sequence.saturating_add(RESERVED_NUMBERS);
            cx.act(Action::StoreSequence(self.reserved));
        }
        let is_small = cx.keyring.roster().members().count() <= SMALL_NETWORK;
        let mut advertisement = Advertisement {
            origin: cx.me,
            sequence: self.sequence,
            reach: if is_small { MAX_HOPS as u8 } else { SHORT_REACH },
            links,
            attributes: cx.attributes(),
            signature: [0; 64],
            hops: 0,
            chain: cx.random(),
        };
        let seed = cx.random();
        advertisement.signature = cx.keyring.sign(&advertisement.signed_text(), seed);
        let before = cx.map.get(cx.me).into_iter().flat_map(|old| &old.links);
        for old in before.filter(|old| advertisement.link_to(old.neighbor).is_none()) {
            self.histories.entry(old.neighbor).or_default().note_withdrawal(cx.now);
        }
        advertisement
    }
}
