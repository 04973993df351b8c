//! The control socket: its server, the answers to requests, and the events that monitors get.

pub mod monitors;
pub mod requests;
pub mod server;
pub mod views;
