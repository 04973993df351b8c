//! The control socket, through which `srpctl` talks to the daemon. `crate::control` defines the
//! messages.
//!
//! - `server`: accepts clients, checks their privileges, and passes requests to the event loop.
//! - `requests`: handles each request in the router.
//! - `views`: builds the answers from the node's state.
//! - `monitors`: reports events to the log and to `srpctl monitor`.

pub(crate) mod monitors;
pub(crate) mod requests;
pub(crate) mod server;
pub(crate) mod views;
