//! nftables through netlink. All our tables but `srp_guard` have the owner flag, so they survive a
//! firewall reload and the kernel deletes them when the socket that created them closes.
//!
//! - `counters`: the table `inet srp`, which counts packets to and from each member.
//! - `switch`: the tables `netdev srp_in` and `srp_out`, between srp0 and the mesh interfaces.
//! - `fence`: the table `inet srp_fence`, which keeps the mesh's addresses off other interfaces.
//! - `guard`: the table `inet srp_guard`, which lets only ESP cross an encrypted network's links.
//! - `sources`: the table `inet srp_sources`, which ties source addresses to associations.
//! - `outbound`: the tables `inet srp_outbound` and `srp_release`, for packets about to be encrypted.
//! - `tunnel`: the table `inet srp_tunnel`, which filters the tunnel and does a gateway's NAT.
//! - `keeper`: the table `inet srp_restart`, which keeps that NAT going while srpd restarts.
//! - `steering`: the table `inet srp_steering`, which keeps each connection on its gateway.
//! - `dns`: the table `inet srp_dns`, which leads queries to the DNS forwarder.
//! - `owned`: creates and replaces a table.
//! - `marks`: srpd's packet marks and connection marks.
//! - `firewall`: reads the host's own firewall.
//! - `trace`: works out what that firewall would do with a packet from the mesh.
//! - `syntax`: builds the messages and expressions that the others use.
//! - `constants`: the kernel's attribute numbers.

mod constants;
mod counters;
mod dns;
mod fence;
mod firewall;
mod guard;
mod keeper;
pub(crate) mod marks;
mod outbound;
mod owned;
mod sources;
pub(crate) mod steering;
mod switch;
mod syntax;
mod trace;
mod tunnel;

pub(crate) use counters::Counters;
pub(crate) use dns::DnsPolicy;
pub(crate) use fence::{FencePolicy, MeshInterface};
pub(crate) use firewall::Firewall;
pub(crate) use guard::Guard;
pub(crate) use keeper::KeeperPolicy;
pub(crate) use outbound::Outbound;
pub(crate) use owned::OwnedTable;
pub(crate) use sources::{Senders, Sources};
pub(crate) use switch::{Arrivals, Departure, Departures};
pub(crate) use syntax::{DNS_PORT, IPV4_PROTOCOL_OFFSET};
pub(crate) use trace::{Arriving, Cause, Obstacle};
pub(crate) use tunnel::TunnelPolicy;
