//! Statistics of the simulated shared channel. Every transmission attempt counts, and overlapping
//! frames each count in full, so the total airtime can exceed the elapsed time.

use std::collections::BTreeMap;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub(crate) struct Sent {
    pub seconds: f64,
    /// Transmission attempts including the radio's retries, which `frames` and `bytes` do not
    /// count.
    pub tries: u64,
    pub frames: u64,
    pub bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct NodeAirtime {
    /// The airtime of the node's own frames, and of the frames of every node whose mean signal at
    /// this node is above the noise floor.
    pub heard_seconds: f64,
    pub heard_control_seconds: f64,
    pub data: Sent,
    /// The control frames that the node sent, keyed by addressing, kind of frame and type of
    /// message, such as `broadcast/broadcast/hello`.
    pub control: BTreeMap<String, Sent>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Airtime {
    /// The most by which the simulation fell behind the wall clock, when running in real time.
    pub lag_seconds: f64,
    pub nodes: Vec<NodeAirtime>,
}

impl Airtime {
    /// The airtime of control frames, summed over all senders.
    pub(crate) fn control_seconds(&self) -> f64 {
        self.control_by_kind().values().map(|sent| sent.seconds).sum()
    }

    pub(crate) fn control_by_kind(&self) -> BTreeMap<&str, Sent> {
        let mut sums = BTreeMap::<&str, Sent>::new();
        for (kind, sent) in self.nodes.iter().flat_map(|node| &node.control) {
            let sum = sums.entry(kind).or_default();
            sum.seconds += sent.seconds;
            sum.tries += sent.tries;
            sum.frames += sent.frames;
            sum.bytes += sent.bytes;
        }
        sums
    }

    /// The highest value that `of` gives for any node.
    pub(crate) fn worst(&self, of: impl Fn(&NodeAirtime) -> f64) -> f64 {
        self.nodes.iter().map(of).fold(0.0, f64::max)
    }
}
