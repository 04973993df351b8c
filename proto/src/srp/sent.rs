//! What a node remembers of a query that it sent or relayed, and holds the replies to.

use std::collections::BTreeMap;

use super::checks::{check_loop_free, precursor, reply_path};
use crate::context::Context;
use crate::identity::MemberId;
use crate::metric::{LinkMetric, Rules};
use crate::refusal::{Refusal, require};
use crate::wire::{Query, Reply};

pub(super) struct SentQuery {
    /// Exactly as this node sent it. Its metric list is the prefix that B 2.2.7 stores.
    pub query: Query,
    /// Our value for each link at that moment, so that later drift fails no check.
    snapshot: Vec<(MemberId, LinkMetric)>,
    /// ForwardList, with the metric that each successor gave: zero under basic SRP. A neighbour
    /// that was overheard and refused is kept with the reason.
    forward_list: BTreeMap<MemberId, Result<LinkMetric, Refusal>>,
}

/// A reply that has passed the checks that need no state.
pub(super) struct Placed {
    pub reply: Reply,
    /// S first.
    pub path: Vec<MemberId>,
    /// In the order of `path`.
    pub metrics: Vec<LinkMetric>,
    /// k: this node's index in `path`.
    pub position: usize,
}

impl Placed {
    pub(crate) fn new(cx: &Context, sender: MemberId, reply: Reply) -> Result<Self, Refusal> {
        let path = reply_path(&reply);
        let position = path.iter().position(|node| *node == cx.me).ok_or(Refusal::NotOnRoute)?;
        // Step 4.1.
        require(path.get(position + 1) == Some(&sender), Refusal::WrongSuccessor)?;
        // Step 4.3.
        check_loop_free(&path)?;
        let hops = path.len() - 1;
        require(reply.metric_list.len() == cx.rules.metric_count(hops), Refusal::MetricCount)?;
        require(reply.tickets.len() == hops - position, Refusal::Malformed)?;
        let metrics = reply.metric_list.iter().rev().copied().collect();
        Ok(Self { reply, path, metrics, position })
    }

    pub(crate) fn successor(&self) -> MemberId {
        self.path[self.position + 1]
    }
}

/// Where a reply stands after steps 4.2 to 4.2.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Passed,
    /// All is in order, except that the successor has not been overheard yet.
    Early,
}

impl SentQuery {
    /// Steps 2.1.1 and 2.2.5: the ForwardList starts empty.
    pub(crate) fn new(cx: &Context, query: Query) -> Self {
        let neighbors = cx.neighbors.iter().filter(|_| cx.rules.augmented());
        let snapshot = neighbors.map(|(id, neighbor)| (*id, neighbor.metric)).collect();
        Self { query, snapshot, forward_list: BTreeMap::new() }
    }

    /// Whether `copy` is our query with one more node on its list.
    pub(super) fn is_extended_by(&self, copy: &Query) -> bool {
        let ours = &self.query;
        copy.is_copy_of(ours)
            && copy.node_list.split_last().is_some_and(|(_, prefix)| prefix == ours.node_list)
    }

    /// Steps 2.1.2 and 2.2.5, with B 2.1.1 and B 2.2.5. The copy must extend ours and have passed
    /// 2.2.2. A neighbour's first copy is the one that counts.
    pub(super) fn overhear(&mut self, cx: &Context, copy: &Query) -> Result<(), Refusal> {
        let successor = precursor(copy);
        let verdict = self.judge(cx, successor, &copy.metric_list);
        self.forward_list.entry(successor).or_insert(verdict);
        verdict.map(drop)
    }

    fn judge(
        &self,
        cx: &Context,
        successor: MemberId,
        metric_list: &[LinkMetric],
    ) -> Result<LinkMetric, Refusal> {
        let expected = cx.rules.metric_count(self.query.node_list.len() + 1);
        require(metric_list.len() == expected, Refusal::MetricCount)?;
        let Some((&theirs, prefix)) = metric_list.split_last() else { return Ok(0) };
        require(prefix == self.query.metric_list, Refusal::WrongMetricPrefix)?;
        self.check_epsilon(cx, successor, theirs)?;
        Ok(theirs)
    }

    fn check_epsilon(
        &self,
        cx: &Context,
        neighbor: MemberId,
        theirs: LinkMetric,
    ) -> Result<(), Refusal> {
        let ours = match self.snapshot.binary_search_by_key(&neighbor, |(id, _)| *id) {
            Ok(index) => self.snapshot[index].1,
            Err(_) => cx.metric_to(neighbor)?,
        };
        cx.check_epsilon(ours, theirs)
    }

    /// Step 4 at any node before T: the reply must answer this very copy of the query.
    pub(super) fn check_reply(&self, cx: &Context, placed: &Placed) -> Result<Standing, Refusal> {
        let (k, successor) = (placed.position, placed.successor());
        require(placed.path[1..=k] == self.query.node_list, Refusal::WrongPrefix)?;
        self.check_metric_prefix(cx.rules, placed)?;
        let claimed = placed.metrics.get(k).copied();
        if successor == placed.reply.pair.destination {
            // Step B 4.2.1.
            if let Some(claimed) = claimed {
                self.check_epsilon(cx, successor, claimed)?;
            }
            return Ok(Standing::Passed);
        }
        // Step 4.2.
        let Some(overheard) = self.forward_list.get(&successor) else { return Ok(Standing::Early) };
        let overheard = overheard.map_err(|_| Refusal::NotInForwardList)?;
        require(claimed.is_none_or(|claimed| claimed == overheard), Refusal::MetricChanged)?;
        Ok(Standing::Passed)
    }

    /// Step B 4.2.2, value by value: an aggregate would let offsetting edits through.
    fn check_metric_prefix(&self, rules: Rules, placed: &Placed) -> Result<(), Refusal> {
        let prefix = &placed.metrics[..rules.metric_count(placed.position)];
        require(prefix == self.query.metric_list, Refusal::WrongMetricPrefix)
    }
}
