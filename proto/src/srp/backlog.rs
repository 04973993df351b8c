//! Queries that wait to be broadcast: for their jitter to pass, and for the pacer.
//!
//! A flooder can invent the start of a query's list, but not the end: from its own name on, correct
//! relays wrote it. So every query that it makes names it. That gives two defences.
//!
//! - A member that too many queries name is *heavy*. Its queries are sent as surplus, which leaves
//!   the pacer's savings to everyone else.
//! - Turns are shared among the neighbours, a neighbour's among the nodes before it, and so on back.
//!   A member that a flooder makes heavy by naming it therefore still gets its turn.

use std::collections::BTreeMap;
use std::time::Duration;

use super::checks::prefix_cost;
use crate::context::{Context, QUERY_BYTES};
use crate::identity::MemberId;
use crate::pacer::Class;
use crate::refusal::Refusal;
use crate::time::Time;
use crate::wire::Query;

pub const MAX_BACKLOG: usize = 256;
/// By then the source has asked again.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(3);
/// How long a flood of this node's own gives way to others.
const MAX_DEFERRAL: Duration = Duration::from_secs(2);
/// How many queries in quick succession may name a member before it is heavy.
pub const LIGHT_BURST: u32 = 32;
/// In the long run a light member is named by one in this many of the queries that we could send.
const LIGHT_PART: u32 = 4;
/// The most urgent first.
const CLASSES: [Class; 3] = [Class::Relay, Class::Flood, Class::Surplus];

struct Waiting {
    /// The nodes that it has come through, this node first.
    way: Vec<MemberId>,
    class: Class,
    /// It has been counted against the members that it names.
    is_charged: bool,
    since: Time,
    due: Time,
    query: Query,
}

/// A query whose turn has come.
pub(super) struct Turn {
    pub query: Query,
    pub class: Class,
    /// The neighbours that have sent us a copy, and are no farther from its source than we are.
    pub heard: Vec<MemberId>,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Sorted by `way`, so each branch is a slice. Of equal ways the oldest comes first.
    waiting: Vec<Waiting>,
    /// For members of the roster: when the queries that named each will have been paid off.
    debts: BTreeMap<MemberId, Time>,
    /// When the latest flood should have passed.
    quiet_at: Time,
}

impl Backlog {
    /// Queues `query` as this node would send it. `is_optional` if an earlier copy has done the
    /// job. When the backlog is full, a query of the largest branch is dropped.
    pub(crate) fn push(&mut self, cx: &mut Context, query: Query, due: Time, is_optional: bool) {
        let way: Vec<_> =
            query.node_list.iter().rev().copied().chain([query.pair.source]).collect();
        let is_first = !is_optional && self.copies(&query).next().is_none();
        let is_light = self.weigh(cx, &way[1..], is_first);
        let class = match way.len() {
            // Another member can ask for a note, so one must not hold up our own floods.
            1 if query.has_note() => Class::Surplus,
            1 => Class::Flood,
            _ if is_light && !is_optional => Class::Relay,
            _ => Class::Surplus,
        };
        let due = if class == Class::Flood { due.max(self.quiet_at) } else { due };
        if class == Class::Relay && is_first {
            self.defer_own(cx);
        }
        let index = self.waiting.partition_point(|other| other.way <= way);
        let waiting = Waiting { way, class, is_charged: is_first, since: cx.now, due, query };
        self.waiting.insert(index, waiting);
        if self.waiting.len() > MAX_BACKLOG {
            let all: Vec<_> = (0..self.waiting.len()).collect();
            let largest =
                |sizes: &[usize]| (0..sizes.len()).max_by_key(|it| sizes[*it]).unwrap_or(0);
            self.waiting.remove(self.follow(&all, largest));
            cx.count(Refusal::QueryBacklogFull);
        }
    }

    /// A flood is passing. Two at once would lose each other's copies and replies, so this node's
    /// own wait until it should be over, and then for a random time, since other sources wait too.
    fn defer_own(&mut self, cx: &mut Context) {
        if !cx.is_on_air() {
            return;
        }
        self.quiet_at = cx.now + cx.relay_window() * 3 + cx.jitter(cx.relay_window() * 6);
        for own in self.waiting.iter_mut().filter(|waiting| waiting.class == Class::Flood) {
            if cx.now < own.since + MAX_DEFERRAL {
                own.due = self.quiet_at;
            }
        }
    }

    /// Whether all of `members` are light. With `charge`, counts a query against them all, or
    /// against the farthest heavy one alone, so that those who relay for a flooder stay light.
    fn weigh(&mut self, cx: &Context, members: &[MemberId], charge: bool) -> bool {
        let price =
            cx.slowest(|it| it.time_to_earn(it.broadcast_airtime(QUERY_BYTES))) * LIGHT_PART;
        let limit = cx.now + price * LIGHT_BURST;
        let heavy =
            members.iter().rfind(|it| self.debts.get(it).is_some_and(|debt| *debt >= limit));
        for member in heavy.map_or(members, std::slice::from_ref).iter().filter(|_| charge) {
            let debt = self.debts.entry(*member).or_default();
            *debt = (cx.now.max(*debt) + price).min(limit + price * LIGHT_BURST / 8);
        }
        heavy.is_none()
    }

    fn copies(&self, query: &Query) -> impl Iterator<Item = (usize, &Waiting)> {
        self.waiting.iter().enumerate().filter(|(_, waiting)| waiting.query.is_copy_of(query))
    }

    /// Draws lots at each fork, and gives the best waiting copy of the query that wins.
    pub(crate) fn pop(&mut self, cx: &mut Context) -> Option<Turn> {
        let (now, before) = (cx.now, self.waiting.len());
        self.waiting.retain(|waiting| now - waiting.since <= MAX_WAIT);
        (self.waiting.len()..before).for_each(|_| cx.count(Refusal::QueryBacklogFull));
        let (class, due) = CLASSES.into_iter().find_map(|class| {
            let is_due = |(_, it): &(usize, &Waiting)| it.class == class && it.due <= now;
            let due = self.waiting.iter().enumerate().filter(is_due).map(|(index, _)| index);
            Some((class, Vec::from_iter(due)))
                .filter(|it| !it.1.is_empty() && cx.ready(class) <= now)
        })?;
        let winner = &self.waiting[self.follow(&due, |sizes| cx.below(sizes.len()))].query;
        let copies = self.copies(winner).filter(|(_, copy)| copy.class == class);
        let (best, _) = copies.min_by_key(|(_, it)| (prefix_cost(cx.rules, &it.query), it.due))?;
        let longest = self.waiting[best].way.len() + 1;
        let no_farther = self.copies(winner).filter(|(_, copy)| copy.way.len() <= longest);
        let mut heard: Vec<_> =
            no_farther.filter_map(|(_, copy)| copy.way.get(1).copied()).collect();
        heard.dedup();
        let Waiting { way, is_charged, query, .. } = self.waiting.remove(best);
        // Several copies of a thorough query may be relayed, and each takes air.
        self.weigh(cx, &way[1..], query.is_thorough() && !is_charged);
        if class == Class::Flood {
            self.defer_own(cx);
        }
        Some(Turn { query, class, heard })
    }

    /// Drops the copies of `query` that are `needless` now that it has had its turn.
    pub(super) fn prune(
        &mut self,
        cx: &mut Context,
        query: &Query,
        needless: impl Fn(&Query) -> bool,
    ) {
        let before = self.waiting.len();
        self.waiting
            .retain(|waiting| !waiting.query.is_copy_of(query) || !needless(&waiting.query));
        (self.waiting.len()..before).for_each(|_| cx.count(Refusal::DuplicateQuery));
    }

    /// Among these indices, follows `choose` to one way and gives its oldest query. At each fork
    /// `choose` is given the branches' sizes.
    fn follow(&self, mut among: &[usize], mut choose: impl FnMut(&[usize]) -> usize) -> usize {
        let (way, mut depth) = (|index: &usize| &self.waiting[*index].way, 0);
        while way(&among[0]) != way(&among[among.len() - 1]) {
            let branches: Vec<_> =
                among.chunk_by(|a, b| way(a).get(depth) == way(b).get(depth)).collect();
            among = branches[choose(&Vec::from_iter(branches.iter().map(|branch| branch.len())))];
            depth += 1;
        }
        among[0]
    }

    pub(crate) fn poll_timeout(&self, cx: &Context) -> Option<Time> {
        let next = |class| {
            let waiting = self.waiting.iter().filter(|waiting| waiting.class == class);
            Some(waiting.map(|waiting| waiting.due).min()?.max(cx.ready(class)))
        };
        CLASSES.into_iter().filter_map(next).min()
    }
}
