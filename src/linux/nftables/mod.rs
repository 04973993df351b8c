//! nftables through netlink. Our tables have the owner flag, which keeps them through a firewall
//! reload and deletes them when their socket closes.

mod counters;
mod firewall;
mod syntax;
mod tunnel;

pub use counters::Counters;
pub use firewall::chains_that_drop_forwarded;
pub use tunnel::{TunnelPolicy, TunnelTable};
