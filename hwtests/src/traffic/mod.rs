//! Traffic that the tests send between nodes, and what its arrival shows.

pub(crate) mod echoes;
pub(crate) mod field;
pub(crate) mod pings;
