//! Secure on-demand mesh routing for Linux.
//!
//! The library is the body of the `srpd`, `srpctl` and `srpsim` programs. Their command lines,
//! files, control socket and wire format are the stable interfaces. `docs/architecture.md` maps
//! the modules.

mod control;
mod ctl;
mod daemon;
mod failure;
#[cfg(any(fuzzing, test))]
pub mod fuzz;
mod linux;
mod output;
mod srpsim;

pub use ctl::main as srpctl;
pub use daemon::main as srpd;
pub use srpsim::main as srpsim;
