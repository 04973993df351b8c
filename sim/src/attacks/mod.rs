//! Ways to misbehave. Only `srpsim` and the tests can reach them.

mod edits;
mod flood;
mod hijack;
mod loose;
mod random;
mod scripted;

pub use edits::Edit;
pub use flood::flood;
pub use random::Model;
pub(crate) use random::Random;
use serde::{Deserialize, Serialize};
use srp_proto::identity::MemberId;

use self::hijack::Hijack;
use self::scripted::{Hide, Rush, Shorten, SpliceIn, SpliceOut, Tunnel};
use crate::adversary::{Adversary, Agent};

/// The behaviours that a scenario can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Behaviour {
    /// Removes the nodes before it from queries.
    Shorten,
    /// Relays queries at once, and swallows the commits that this attracts.
    Rush,
    /// Figure 1(a): shows a link to each partner, and tunnels whatever crosses it.
    Tunnel,
    /// Figure 1(b): passes queries between two `tunnel` nodes without adding itself.
    Hide,
    /// The second node of the counter-example to Lemma 2: shows its partner as its precursor.
    SpliceOut,
    /// The first: makes replies match what its partner showed.
    SpliceIn,
    /// Claims others' addresses, shortens routes, and forges commits, confirms and route errors.
    Hijack,
    /// Relays correctly, and sends 20 queries a second that pass every relay's checks.
    Flood,
    /// Random edits within Definition 1.
    Independent,
    /// Random edits within Definition 2.
    Arbitrary,
}

impl Behaviour {
    pub fn adversary(self, partners: Vec<MemberId>, seed: u64) -> Box<dyn Adversary> {
        let random = |model| Random::new(model, partners.clone(), Edit::ALL.to_vec(), 0.3, seed);
        match self {
            Self::Shorten => Box::new(Shorten::default()),
            Self::Rush => Box::new(Rush::default()),
            Self::Tunnel => Box::new(Tunnel::new(partners)),
            Self::Hide => Box::new(Hide::default()),
            Self::SpliceOut => Box::new(SpliceOut::new(partners)),
            Self::SpliceIn => Box::new(SpliceIn::new(partners)),
            Self::Hijack => Box::new(Hijack::default()),
            // Whoever runs the world calls `flood`, since an adversary has no timer.
            Self::Flood => Box::new(|agent: &mut Agent<'_>, event| agent.obey(event)),
            Self::Independent => Box::new(random(Model::Independent)),
            Self::Arbitrary => Box::new(random(Model::Arbitrary)),
        }
    }
}
