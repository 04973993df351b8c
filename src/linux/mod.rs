//! Thin, stateless access to the kernel. What to ask of it is decided in `daemon`.

#![allow(unsafe_code)]

pub mod changes;
pub mod failures;
pub mod files;
pub mod frames;
pub mod links;
pub mod main_table;
mod netlink;
pub mod nftables;
pub mod nl80211;
pub mod process;
pub mod queues;
pub mod rfkill;
pub mod routes;
pub mod sysctl;
pub mod tun;
mod watch;

pub use netlink::{Error, Netlink};
pub use watch::watch;
