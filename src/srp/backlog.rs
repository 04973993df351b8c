//! Queries that wait for their turn to be relayed, when more come than a node may send.
//!
//! A flooder can invent the start of a query's list, but not the end: from its own name on, correct
//! relays wrote it. So turns are shared among the neighbours, a neighbour's among the nodes before
//! it, and so on back. However far away the flooder is, all its queries lie in its own branches.

use std::time::Duration;

use crate::context::Context;
use crate::identity::MemberId;
use crate::refusal::Refusal;
use crate::time::Time;
use crate::wire::Query;

pub const MAX_BACKLOG: usize = 256;
/// By then the source has asked again.
const MAX_WAIT: Duration = Duration::from_millis(800);

struct Waiting {
    /// The nodes that it has come through, the nearest first.
    way: Vec<MemberId>,
    since: Time,
    query: Query,
}

/// Sorted by `way`, so each branch is a slice. Of equal ways the oldest comes first.
#[derive(Default)]
pub struct Backlog(Vec<Waiting>);

impl Backlog {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// When full, drops a query of the heaviest branch.
    pub fn push(&mut self, cx: &mut Context, query: Query) {
        let way: Vec<_> =
            query.node_list.iter().rev().copied().chain([query.pair.source]).collect();
        let index = self.0.partition_point(|other| other.way <= way);
        self.0.insert(index, Waiting { way, since: cx.now, query });
        if self.0.len() > MAX_BACKLOG {
            self.take(|sizes| (0..sizes.len()).max_by_key(|index| sizes[*index]).unwrap_or(0));
            cx.count(Refusal::QueryBacklogFull);
        }
    }

    /// Draws lots at each fork.
    pub fn pop(&mut self, cx: &mut Context) -> Option<Query> {
        while !self.is_empty() {
            let next = self.take(|sizes| cx.below(sizes.len()));
            if cx.now - next.since <= MAX_WAIT {
                return Some(next.query);
            }
            cx.count(Refusal::QueryBacklogFull);
        }
        None
    }

    /// Follows `choose`, which is given the branches' sizes, to one way, and takes its oldest
    /// query.
    fn take(&mut self, mut choose: impl FnMut(&[usize]) -> usize) -> Waiting {
        let (mut start, mut end, mut depth) = (0, self.0.len(), 0);
        while self.0[start].way != self.0[end - 1].way {
            let branches = self.0[start..end].chunk_by(|a, b| a.way.get(depth) == b.way.get(depth));
            let sizes: Vec<_> = branches.map(<[_]>::len).collect();
            let chosen = choose(&sizes);
            start += sizes[..chosen].iter().sum::<usize>();
            (end, depth) = (start + sizes[chosen], depth + 1);
        }
        self.0.remove(start)
    }
}
