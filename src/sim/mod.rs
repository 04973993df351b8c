//! The daemon's own core on a simulated medium, in virtual time, with adversaries.

mod adversary;
mod cast;
mod dice;
mod medium;
#[cfg(test)]
mod tests;
mod world;
