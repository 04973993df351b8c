//! Traffic that the tests send between nodes, and what its arrival shows.

pub mod echoes;
pub mod field;
pub mod pings;
