//! Machines and the medium between them. Scenarios know a back end only through `Testbed`.

mod bridge;
mod hwsim;
mod namespace;
mod ssh;

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;
pub use ssh::Inventory;

pub type Link = (usize, usize);

pub trait Testbed {
    /// A command that will run on this node, as root.
    fn command(&self, node: usize, program: &OsStr) -> Command;

    /// The name of the node's mesh interface, which starts out down and unconfigured.
    fn interface(&self, node: usize) -> String;

    /// Puts exactly these pairs in range of each other. No node is told.
    fn set_links(&mut self, links: &[Link]) -> Result<()>;

    /// Takes the node's interface away, or gives it back as a new device.
    fn set_plugged(&mut self, node: usize, plugged: bool) -> Result<()>;

    fn impair(&mut self, _: Link, _: Impairment) -> Result<()> {
        bail!("this back end loses nothing")
    }

    /// Lets each node hear all frames in range, whomever they are for.
    fn let_all_overhear(&mut self) -> Result<()> {
        bail!("this back end has no way to")
    }
}

#[derive(Clone, Copy)]
pub enum Impairment {
    /// This percentage of the frames, each way.
    Loss(u8),
    BroadcastLoss(u8),
    /// Only the link's first node is heard.
    OneWay,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Backend {
    /// Network namespaces on one filtered bridge
    Namespaces,
    /// mac80211_hwsim radios, one to a namespace
    Hwsim,
    /// Real machines, listed in an inventory
    Ssh,
}

impl Backend {
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn build(self, nodes: usize, inventory: Option<&Inventory>) -> Result<Box<dyn Testbed>> {
        Ok(match self {
            Self::Namespaces => Box::new(bridge::Bridge::new(nodes)?),
            Self::Ssh => Box::new(ssh::Ssh::new(inventory.context("no inventory")?, nodes)?),
            Self::Hwsim => Box::new(hwsim::Hwsim::new(nodes)?),
        })
    }
}
