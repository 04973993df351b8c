//! A testbed is a set of nodes and the medium between them. A back end is one implementation of the
//! `Testbed` trait, which is all that scenarios see of it.
//!
//! - `bridge`, `channel`, `hwsim`, `ssh`: the back ends that `Backend` selects.
//! - `copier`: a back end with lossy links, for large benchmarks.
//! - `airtime`: the statistics of the simulated channel.
//! - `namespace`: anonymous network namespaces.

mod airtime;
mod bridge;
mod channel;
mod copier;
mod hwsim;
mod namespace;
mod ssh;

use std::ffi::{OsStr, OsString};
use std::process::Command;

pub(crate) use airtime::Airtime;
use anyhow::{Context, Result, bail};
pub(crate) use channel::{Channel, Clock, Mbps, Radios};
use clap::ValueEnum;
pub(crate) use copier::{Copier, LossyLink};
pub(crate) use namespace::Namespace;
pub(crate) use ssh::Inventory;

/// The `rtm_protocol` of srp's routes, rules and neighbour entries.
pub(crate) const PROTOCOL: &str = "83";

/// The numbers of two nodes that are in range of each other.
pub(crate) type Link = (usize, usize);

pub(crate) trait Testbed {
    /// A command that will run on this node, as root.
    fn command(&self, node: usize, program: &OsStr) -> Command;

    /// The name of the node's mesh interface, which starts out down and unconfigured.
    fn interface(&self, node: usize) -> String;

    /// Puts exactly these pairs in range of each other, without notifying any node.
    fn set_links(&mut self, links: &[Link]) -> Result<()>;

    /// Takes the node's interface away, or gives it back as a new device.
    fn set_plugged(&mut self, node: usize, plugged: bool) -> Result<()>;

    fn impair(&mut self, _: Link, _: Impairment) -> Result<()> {
        bail!("this back end loses nothing")
    }

    /// Makes each node receive all frames in range, including unicast frames for other nodes.
    fn let_all_overhear(&mut self) -> Result<()> {
        bail!("this back end has no way to")
    }

    /// The environment variables that a routing daemon on this node must be started with.
    fn daemon_environment(&self, _: usize) -> Vec<(&'static str, OsString)> {
        Vec::new()
    }

    /// The node's network namespace, for opening sockets on the node from this process.
    fn namespace(&self, _: usize) -> Result<&Namespace> {
        bail!("this back end does not lend its namespaces")
    }

    fn channel(&self) -> Result<&Channel> {
        bail!("this back end is no shared channel")
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Impairment {
    /// Drops this percentage of the frames, in each direction.
    Loss(u8),
    /// Drops this percentage of the broadcast frames, in each direction.
    BroadcastLoss(u8),
    /// Only the frames that the link's first node sends get through.
    OneWay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Backend {
    /// Network namespaces on one filtered bridge
    Namespaces,
    /// Network namespaces on ns-3's model of one 802.11g channel
    Channel,
    /// mac80211_hwsim radios, one to a namespace
    Hwsim,
    /// Real machines, listed in an inventory
    Ssh,
}

impl Backend {
    pub(crate) fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub(crate) fn build(
        self,
        nodes: usize,
        inventory: Option<&Inventory>,
    ) -> Result<Box<dyn Testbed>> {
        Ok(match self {
            Self::Namespaces => Box::new(bridge::Bridge::new(nodes)?),
            Self::Channel => Box::new(Channel::new(nodes, Radios::FADING)?),
            Self::Ssh => Box::new(ssh::Ssh::new(inventory.context("no inventory")?, nodes)?),
            Self::Hwsim => Box::new(hwsim::Hwsim::new(nodes)?),
        })
    }
}
