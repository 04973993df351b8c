//! How busy the mesh is with floods.
//!
//! Every node relays every flood, so each can tell. On a busy medium replies come late, and quick
//! retries would only make them later, until no discovery succeeds at all.

use std::time::Duration;

use super::source::{REPLY_WAIT_MAX, REPLY_WAIT_MIN};
use crate::context::Context;

const CALM: usize = 16;
/// One flooder can make the mesh look as busy as it likes, so this many retries let one through.
const MOST_THINNING: usize = 4;

/// The copies of queries that this node has relayed in the last two seconds.
#[derive(Clone, Copy)]
pub struct Load(pub usize);

impl Load {
    pub fn is_calm(self) -> bool {
        self.0 < CALM
    }

    /// The shortest ReplyWait that is worth trying.
    pub fn least_wait(self) -> Duration {
        (REPLY_WAIT_MIN * (1 + self.0 * 2 / CALM) as u32).min(REPLY_WAIT_MAX)
    }

    /// Whether a source that has failed again and again should sit this turn out.
    pub fn holds_back(self, cx: &mut Context) -> bool {
        !self.is_calm() && cx.below(self.0.min(CALM * MOST_THINNING)) >= CALM
    }
}
