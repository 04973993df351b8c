//! The control socket: its server, the answers to requests, and the events that monitors get.

pub(crate) mod monitors;
pub(crate) mod requests;
pub(crate) mod server;
pub(crate) mod views;
