//! Secure on-demand mesh routing for Linux.
//!
//! The library is the body of the `srpd`, `srpctl` and `srpsim` programs. Their command lines,
//! files, control socket and wire format are the stable interfaces. `docs/architecture.md` maps
//! the modules.

mod action;
mod budget;
mod codec;
mod context;
mod control;
mod ctl;
mod daemon;
mod failure;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod gateway;
mod gossip;
mod identity;
mod inquiry;
mod link;
mod linux;
mod lookup;
mod metric;
mod node;
mod pacer;
mod path;
mod refusal;
mod round_trip;
mod sim;
mod spec;
mod srp;
mod suggest;
mod ticket;
mod time;
mod wire;

pub use ctl::main as srpctl;
pub use ctl::srpsim::main as srpsim;
pub use daemon::main as srpd;
