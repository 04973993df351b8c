//! Runs the daemon's own protocol core (`srp-proto`) on a simulated network, in virtual time, with
//! adversaries. Nothing here does I/O, and the same seed always gives the same run.
//!
//! "The paper" is the one that `docs/protocol.md` cites. As there, a *correct* node is one that
//! follows the protocol, and S and T are a route's source and destination. Nodes are numbered from
//! zero, and [`cast`] maps a number to a member's address and keys.
//!
//! | Job | Module | What it holds |
//! |---|---|---|
//! | Simulate | [`world`] | The event loop, and each node with its kernel's routes and counters |
//! | | [`medium`] | Which nodes are linked, now and in the past |
//! | | [`channel`] | A shared 802.11g channel, with airtime, collisions and queues |
//! | | [`packets`] | Data packets |
//! | | `mobility` | Random-waypoint movement |
//! | | [`cast`] | Keys, certificates and addresses for the nodes |
//! | | [`dice`] | Seeded random numbers |
//! | Attack | [`adversary`] | The hook by which a member drops, edits or invents messages |
//! | | [`attacks`] | Scripted and random adversaries |
//! | Judge | [`spec`] | The paper's definition of a correct route, for any protocol's output |
//! | | [`verdict`] | Applies `spec` and the threat model's invariants to a world's log |
//! | Read | [`scenario`] | Scenario files, and topologies from NetJSON and meshnet-lab |
//! | | [`json`] | JSON input, with errors that give the place |
//! | Drive | [`run`] | Plays one scenario and sums it up, for `srpsim run` |
//! | | [`svg`] | Draws a finished run |
//! | | [`search`] | Plays random attacks and shrinks a failure, for `srpsim search` |
//! | | [`rig`] | Shorthand for the protocol's tests |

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
