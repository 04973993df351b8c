//! Thin, stateless access to the kernel. What to ask of it is decided in `daemon`.

#![allow(unsafe_code)]

pub(crate) mod changes;
pub(crate) mod failures;
pub(crate) mod files;
pub(crate) mod frames;
pub(crate) mod links;
pub(crate) mod main_table;
mod netlink;
pub(crate) mod nftables;
pub(crate) mod nl80211;
pub(crate) mod process;
pub(crate) mod queues;
pub(crate) mod rfkill;
pub(crate) mod routes;
pub(crate) mod sysctl;
pub(crate) mod tun;
mod watch;

pub(crate) use netlink::{Error, Netlink};
pub(crate) use watch::watch;
