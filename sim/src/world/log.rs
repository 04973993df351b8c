//! The log of what each node did, which tests and verdicts read after a run.

use srp_proto::identity::MemberId;
use srp_proto::{Description, Finding, LookupError, Pair, Target, Time};

/// Something that a node did, and when by the world's clock.
#[derive(Clone, Debug)]
pub struct Record {
    pub at: Time,
    pub node: usize,
    pub what: Observed,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Observed {
    /// It began a discovery.
    Asked,
    Discovered(Finding),
    /// It sent a commit of its own for this path.
    Committed(Vec<MemberId>),
    Confirmed(Finding),
    Installed(Pair, MemberId),
    Removed(Pair),
    /// It judged this path to lose its packets.
    Lossy(Vec<MemberId>),
    Resolved(Target, Result<MemberId, LookupError>),
    Described(MemberId, Option<Description>),
    /// After this node installed the pair's route, correct nodes would pass its packets round.
    Looped(Pair),
}
