//! Every scenario, with the back ends that it runs on.

mod adversary;
mod air;
mod channel;
mod control;
mod demo;
mod doctor;
mod dropping;
pub(crate) mod grants;
mod guest;
mod host;
mod interfaces;
pub(crate) mod links;
mod membership;
mod metrics;
mod queues;
mod radio;
mod rates;
mod remote;
mod revocation;
mod routing;
mod seeing;
mod upgrade;

use anyhow::Result;

use crate::lab::Lab;
use crate::testbed::Backend;

pub(crate) struct Scenario {
    pub name: &'static str,
    pub venue: Venue,
    pub nodes: usize,
    pub run: fn(&mut Lab) -> Result<()>,
}

pub(crate) struct Venue {
    pub backends: &'static [Backend],
    /// It loads the machine, or would be misled by another's load.
    pub alone: bool,
}

const ANY: Venue =
    Venue { backends: &[Backend::Namespaces, Backend::Hwsim, Backend::Ssh], alone: false };
/// It lays cables, unplugs adapters, or changes what a real machine needs.
const LOCAL: Venue = Venue { backends: &[Backend::Namespaces, Backend::Hwsim], alone: false };
const NAMESPACES: Venue = Venue { backends: &[Backend::Namespaces], alone: false };
const ALONE: Venue = Venue { alone: true, ..NAMESPACES };
const CHANNEL: Venue = Venue { backends: &[Backend::Channel], alone: false };
const HWSIM: Venue = Venue { backends: &[Backend::Hwsim], alone: false };

/// Lists a module's scenarios as `function: venue, number of nodes;`.
macro_rules! scenarios {
    ($($run:ident: $venue:ident, $nodes:literal;)*) => {
        pub(crate) const ALL: &[super::Scenario] = &[$(super::Scenario {
            name: stringify!($run),
            venue: super::$venue,
            nodes: $nodes,
            run: $run,
        }),*];
    };
}
use scenarios;

pub(crate) fn all() -> impl Iterator<Item = &'static Scenario> {
    [
        links::ALL,
        upgrade::ALL,
        routing::ALL,
        queues::ALL,
        host::ALL,
        dropping::ALL,
        revocation::ALL,
        air::ALL,
        channel::ALL,
        grants::ALL,
        interfaces::ALL,
        seeing::ALL,
        doctor::ALL,
        remote::ALL,
        membership::ALL,
        adversary::ALL,
        metrics::ALL,
        guest::ALL,
        control::ALL,
        radio::ALL,
        rates::ALL,
        demo::ALL,
    ]
    .into_iter()
    .flatten()
}
