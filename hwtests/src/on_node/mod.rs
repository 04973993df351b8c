//! The subcommands that a scenario runs on a node, inside its namespace or on its machine.

pub(crate) mod forge;
pub(crate) mod traffic;
