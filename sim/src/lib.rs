//! The daemon's own core on a simulated medium, in virtual time, with adversaries.

pub mod adversary;
pub mod attacks;
pub mod cast;
pub mod channel;
pub mod dice;
pub mod json;
pub mod medium;
mod mobility;
pub mod packets;
pub mod rig;
pub mod run;
pub mod scenario;
pub mod search;
pub mod spec;
pub mod svg;
pub mod verdict;
pub mod world;
