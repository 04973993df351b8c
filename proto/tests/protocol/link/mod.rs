//! Neighbours: frames, sessions, and the certificates that spread between them.

mod frames;
mod membership;
mod sessions;
