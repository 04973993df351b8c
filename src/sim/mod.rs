//! The daemon's own core on a simulated medium, in virtual time, with adversaries.

pub mod adversary;
pub mod attacks;
pub mod cast;
pub mod channel;
pub mod dice;
pub mod medium;
mod mobility;
mod netjson;
pub mod packets;
pub mod run;
pub mod scenario;
pub mod search;
pub mod svg;
#[cfg(test)]
mod tests;
pub mod verdict;
pub mod world;
