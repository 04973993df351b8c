//! The queue of queries that wait to be broadcast, until their random delay has passed and the
//! pacer allows it.
//!
//! A member that sends too many queries can invent the start of each query's list of nodes. But
//! correct relays write the list from that member's own name onwards, so all its queries name it.
//! The queue uses this fact in two ways:
//!
//! - A member that is named by too many queries is *heavy*, and any other is *light*. Queries that
//!   name a heavy member go in the `Surplus` class, which leaves the pacer's savings to others.
//! - The queue is fair at each hop. The waiting queries' paths form a tree rooted at this node, and
//!   the branches at each fork have equal chances of being served. So a member that an attacker has
//!   made heavy by naming it still gets its turn.

use std::collections::BTreeMap;
use std::time::Duration;

use super::checks::prefix_cost;
use crate::context::{Context, QUERY_BYTES};
use crate::identity::MemberId;
use crate::pacer::Class;
use crate::refusal::Refusal;
use crate::time::Time;
use crate::wire::Query;

/// The most queries that may wait to be broadcast.
pub const MAX_BACKLOG: usize = 256;
/// A query that has waited this long is dropped, since its source will have sent another.
pub(crate) const MAX_WAIT: Duration = Duration::from_secs(3);
/// Once this node's own flood has waited this long, other floods no longer postpone it.
const MAX_DEFERRAL: Duration = Duration::from_secs(2);
/// How many queries in quick succession may name a member before it is heavy.
pub const LIGHT_BURST: u32 = 32;
/// In the long run, the queries that name a light member may use 1/`LIGHT_PART` of this node's
/// share of the channel.
const LIGHT_PART: u32 = 4;
/// The classes in which queries are broadcast, in order of priority.
const CLASSES: [Class; 3] = [Class::Relay, Class::Flood, Class::Surplus];

struct Waiting {
    /// The query's path in reverse: this node first, the source last.
    reverse_path: Vec<MemberId>,
    class: Class,
    /// The query has been counted against the members that it names.
    is_charged: bool,
    /// When the query was queued.
    queued_at: Time,
    /// When the query's delay ends.
    due: Time,
    query: Query,
}

/// A query that has left the queue, to be broadcast now.
pub(super) struct Turn {
    pub query: Query,
    pub class: Class,
    /// The neighbours that sent this node a copy, and are no more hops from the source than this
    /// node is.
    pub heard: Vec<MemberId>,
}

#[derive(Default)]
pub(super) struct Backlog {
    /// Sorted by `reverse_path`, so each branch of the tree is a contiguous slice. Queries with the
    /// same path are in order of arrival.
    waiting: Vec<Waiting>,
    /// A token bucket for each member named by queries, stored as the time when it will be full
    /// again.
    debts: BTreeMap<MemberId, Time>,
    /// When the latest flood should be over, so that this node's own flood may begin.
    quiet_at: Time,
}

impl Backlog {
    /// Queues `query`, in the form in which this node will broadcast it, until `due`. `is_optional`
    /// means that this node has already relayed another copy. If the queue overflows, a query from
    /// the largest branch is dropped.
    pub(crate) fn push(&mut self, cx: &mut Context, query: Query, due: Time, is_optional: bool) {
        let reverse_path: Vec<_> =
            query.node_list.iter().rev().copied().chain([query.pair.source]).collect();
        let is_first = !is_optional && self.copies(&query).next().is_none();
        let is_light = self.check_and_charge(cx, &reverse_path[1..], is_first);
        let class = match reverse_path.len() {
            // Another member can make this node send notes, so notes must not delay its floods.
            1 if query.has_note() => Class::Surplus,
            1 => Class::Flood,
            _ if is_light && !is_optional => Class::Relay,
            _ => Class::Surplus,
        };
        let due = if class == Class::Flood { due.max(self.quiet_at) } else { due };
        if class == Class::Relay && is_first {
            self.defer_own(cx);
        }
        let index = self.waiting.partition_point(|other| other.reverse_path <= reverse_path);
        let waiting =
            Waiting { reverse_path, class, is_charged: is_first, queued_at: cx.now, due, query };
        self.waiting.insert(index, waiting);
        if self.waiting.len() > MAX_BACKLOG {
            let all: Vec<_> = (0..self.waiting.len()).collect();
            let largest =
                |sizes: &[usize]| (0..sizes.len()).max_by_key(|branch| sizes[*branch]).unwrap_or(0);
            self.waiting.remove(self.descend(&all, largest));
            cx.count(Refusal::QueryBacklogFull);
        }
    }

    /// Postpones this node's own floods because another flood is passing. On a shared channel, two
    /// floods at once would lose copies and replies to collisions. The wait includes jitter, since
    /// other sources are waiting too.
    fn defer_own(&mut self, cx: &mut Context) {
        if !cx.is_on_air() {
            return;
        }
        self.quiet_at = cx.now + cx.relay_window() * 3 + cx.jitter(cx.relay_window() * 6);
        for own in self.waiting.iter_mut().filter(|waiting| waiting.class == Class::Flood) {
            if cx.now < own.queued_at + MAX_DEFERRAL {
                own.due = self.quiet_at;
            }
        }
    }

    /// Returns whether all of `members`, listed nearest first, are light.
    ///
    /// With `charge`, also counts one query against each of them. If any is heavy, only the heavy
    /// member farthest from this node is charged, so that the nodes that relay for it stay light.
    fn check_and_charge(&mut self, cx: &Context, members: &[MemberId], charge: bool) -> bool {
        let price = cx.slowest(|pacer| pacer.time_to_earn(pacer.broadcast_airtime(QUERY_BYTES)))
            * LIGHT_PART;
        let limit = cx.now + price * LIGHT_BURST;
        let heavy = members
            .iter()
            .rfind(|member| self.debts.get(member).is_some_and(|debt| *debt >= limit));
        for member in heavy.map_or(members, std::slice::from_ref).iter().filter(|_| charge) {
            let debt = self.debts.entry(*member).or_default();
            *debt = (cx.now.max(*debt) + price).min(limit + price * LIGHT_BURST / 8);
        }
        heavy.is_none()
    }

    fn copies(&self, query: &Query) -> impl Iterator<Item = (usize, &Waiting)> {
        self.waiting.iter().enumerate().filter(|(_, waiting)| waiting.query.is_copy_of(query))
    }

    /// Takes the next query to broadcast, if one is due and the pacers allow it. The query is
    /// chosen by a random branch at each fork of the tree, and its lowest-cost waiting copy is
    /// returned.
    pub(crate) fn pop(&mut self, cx: &mut Context) -> Option<Turn> {
        let (now, before) = (cx.now, self.waiting.len());
        self.waiting.retain(|waiting| now - waiting.queued_at <= MAX_WAIT);
        (self.waiting.len()..before).for_each(|_| cx.count(Refusal::QueryBacklogFull));
        let (class, due) = CLASSES.into_iter().find_map(|class| {
            let is_due =
                |(_, waiting): &(usize, &Waiting)| waiting.class == class && waiting.due <= now;
            let due = self.waiting.iter().enumerate().filter(is_due).map(|(index, _)| index);
            Some((class, Vec::from_iter(due)))
                .filter(|(_, indices)| !indices.is_empty() && cx.ready(class) <= now)
        })?;
        let winner = &self.waiting[self.descend(&due, |sizes| cx.below(sizes.len()))].query;
        let copies = self.copies(winner).filter(|(_, copy)| copy.class == class);
        let (best, _) =
            copies.min_by_key(|(_, copy)| (prefix_cost(cx.rules, &copy.query), copy.due))?;
        let longest = self.waiting[best].reverse_path.len() + 1;
        let no_farther = self.copies(winner).filter(|(_, copy)| copy.reverse_path.len() <= longest);
        let mut heard: Vec<_> =
            no_farther.filter_map(|(_, copy)| copy.reverse_path.get(1).copied()).collect();
        heard.dedup();
        let Waiting { reverse_path, is_charged, query, .. } = self.waiting.remove(best);
        // Several copies of a thorough query may be relayed, so charge for each of them.
        self.check_and_charge(cx, &reverse_path[1..], query.is_thorough() && !is_charged);
        if class == Class::Flood {
            self.defer_own(cx);
        }
        Some(Turn { query, class, heard })
    }

    /// Drops the waiting copies of `query` for which `needless` is true, once one copy has been
    /// taken for broadcast.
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

    /// Descends the tree of the queries at the indices `among`, and returns the index of the oldest
    /// query at the leaf reached. At each fork, `choose` is given the branches' sizes and picks
    /// one.
    fn descend(&self, mut among: &[usize], mut choose: impl FnMut(&[usize]) -> usize) -> usize {
        let (reverse_path, mut depth) = (|index: &usize| &self.waiting[*index].reverse_path, 0);
        while reverse_path(&among[0]) != reverse_path(&among[among.len() - 1]) {
            let branches: Vec<_> = among
                .chunk_by(|a, b| reverse_path(a).get(depth) == reverse_path(b).get(depth))
                .collect();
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

#[cfg(test)]
mod tests;
