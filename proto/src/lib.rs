//! The srp protocol as a state machine, with no I/O and no clock.

#![forbid(unsafe_code)]

mod action;
mod budget;
mod codec;
mod context;
mod gateway;
mod gossip;
pub mod identity;
mod inquiry;
mod link;
mod lookup;
pub mod metric;
mod node;
mod pacer;
mod path;
mod refusal;
mod round_trip;
mod srp;
mod suggest;
mod ticket;
mod time;
mod wire;

#[doc(hidden)]
pub mod internal;

pub use action::{Action, Description, Finding, Hop, LookupError, Port, Target, Traffic, Volume};
pub use context::{Delivery, Neighbor};
pub use gateway::Choice;
pub use link::{CONGESTED_SHARE, ChannelUse};
pub use node::{Node, TRAFFIC_INTERVAL};
pub use pacer::Carrier;
pub use path::{Health, Route};
pub use refusal::Refusal;
pub use time::Time;
pub use wire::{ETHERTYPE, Features, MAX_FRAME, MAX_HOPS, Mac, Pair, Uplinks};
