//! Every scenario, with the back ends that it runs on.

mod adversary;
mod control;
mod demo;
mod guest;
mod membership;
mod metrics;
mod radio;
mod routing;

use anyhow::Result;

use crate::lab::Lab;
use crate::testbed::Backend;

pub struct Scenario {
    pub name: &'static str,
    pub backends: &'static [Backend],
    pub nodes: usize,
    pub run: fn(&mut Lab) -> Result<()>,
}

const BOTH: &[Backend] = &[Backend::Namespaces, Backend::Hwsim];
const NAMESPACES: &[Backend] = &[Backend::Namespaces];
const HWSIM: &[Backend] = &[Backend::Hwsim];

/// Lists a module's scenarios as `function: back ends, number of nodes;`.
macro_rules! scenarios {
    ($($run:ident: $backends:ident, $nodes:literal;)*) => {
        pub const ALL: &[super::Scenario] = &[$(super::Scenario {
            name: stringify!($run),
            backends: super::$backends,
            nodes: $nodes,
            run: $run,
        }),*];
    };
}
use scenarios;

pub fn all() -> impl Iterator<Item = &'static Scenario> {
    [
        routing::ALL,
        membership::ALL,
        adversary::ALL,
        metrics::ALL,
        guest::ALL,
        control::ALL,
        radio::ALL,
        demo::ALL,
    ]
    .into_iter()
    .flatten()
}
