//! Section 3 of the paper as code: whether a route is correct, judged from the ground truth alone.
//!
//! This module uses nothing else in the crate, so a fault in the protocol cannot excuse itself.

mod judge;
mod lists;
#[cfg(test)]
mod tests;
mod trace;

pub(crate) use judge::Truth;
pub use judge::Verdict;
pub use trace::{Aggregate, Link, Route, Trace};
