//! nftables through netlink. Our tables have the owner flag, which keeps them through a firewall
//! reload and deletes them when their socket closes.

mod constants;
mod counters;
mod firewall;
mod syntax;
mod tunnel;

pub(crate) use counters::Counters;
pub(crate) use firewall::chains_that_drop_forwarded;
pub(crate) use tunnel::{TunnelPolicy, TunnelTable};
