//! Invariant 10: control traffic keeps to its share of a channel.

mod abuse;
mod classes;
mod shares;
