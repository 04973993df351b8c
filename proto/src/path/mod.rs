//! From a discovered route to kernel routes: commit, confirm, renewal and route errors.
//!
//! `origin` and `plan` keep this node's own routes. `transit` serves other members' commits.

mod answers;
mod audit;
mod duty;
mod losses;
mod options;
mod origin;
mod plan;
pub(crate) mod proof;
mod route;
mod suspects;
mod transit;

use std::time::Duration;

pub(crate) use audit::Urgency;
pub use losses::LOSS_MEMORY;
pub(crate) use origin::Origin;
pub use plan::Health;
pub(crate) use plan::Trouble;
pub use route::Route;
pub use transit::MAX_PAIRS_PER_SOURCE;
pub(crate) use transit::Mirror;
pub(crate) use transit::Transit;

use crate::round_trip::LONGEST_WAIT;
use crate::ticket::TICKET_LIFETIME;

/// How long a source uses a route after sending its commit.
pub const ROUTE_LIFETIME: Duration = Duration::from_secs(20);
/// Relays outlast the source, so that its last packets arrive.
pub const TRANSIT_LIFETIME: Duration = Duration::from_secs(22);
/// A busy route is committed again after this long, and a quiet one after up to twice that.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(8);
/// How long a route is looked for before it is given up.
pub(crate) const SEARCH_TIME: Duration = LONGEST_WAIT;

// A renewal shows the tickets of the last confirm.
const _: () = assert!(ROUTE_LIFETIME.as_secs() < TICKET_LIFETIME.as_secs());
