//! What the shared channel has carried. Every try at a frame counts, and frames that overlap count
//! each in full, so airtime can exceed the time that passed.

use std::collections::BTreeMap;

use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub(crate) struct Sent {
    pub seconds: f64,
    /// With the radio's retries, which `frames` and `bytes` leave out.
    pub tries: u64,
    pub frames: u64,
    pub bytes: u64,
}

#[derive(Debug, Deserialize)]
pub(crate) struct NodeAirtime {
    /// Its own frames, and those of every node whose mean signal here is over the noise floor.
    pub heard_seconds: f64,
    pub heard_control_seconds: f64,
    pub data: Sent,
    /// By addressing, kind of frame and type of message, such as `broadcast/broadcast/hello`.
    pub control: BTreeMap<String, Sent>,
}

#[derive(Debug, Deserialize)]
pub(crate) struct Airtime {
    /// The furthest that a channel on real time fell behind.
    pub lag_seconds: f64,
    pub nodes: Vec<NodeAirtime>,
}

impl Airtime {
    /// Summed over all senders.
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

    /// The highest value at any node.
    pub(crate) fn worst(&self, of: impl Fn(&NodeAirtime) -> f64) -> f64 {
        self.nodes.iter().map(of).fold(0.0, f64::max)
    }
}
