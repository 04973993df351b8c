//! The `ssh` back end: real machines, reached over SSH as root. All radios are assumed to be in
//! range of each other. To form a topology, each machine drops the frames from machines that it
//! should not hear.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::{Link, Testbed};
use crate::exec::login::{Login, quoted};
use crate::exec::remote::Agent;
use crate::exec::{Run, Running, eventually};
use crate::testbed::PROTOCOL;

/// Prepares one machine, and restores it afterwards.
const GUARD: &str = include_str!("../exec/guard.sh");

/// The machines that the back end may use.
#[derive(Default)]
pub(crate) struct Inventory {
    entries: Vec<Entry>,
    /// Take each radio from NetworkManager or from the srpd service for the length of the run.
    /// Otherwise a radio that is in use is refused.
    borrows: bool,
    /// The addresses of the other machines, which this machine must still reach if it takes part.
    peers: Vec<String>,
}

struct Entry {
    login: Arc<Login>,
    interface: String,
    /// The folder on the machine that holds this project's programs, built for that machine.
    programs: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct InventoryFile {
    version: u32,
    /// Extra arguments for every `ssh` command.
    #[serde(default)]
    options: Vec<String>,
    machine: Vec<ListedMachine>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ListedMachine {
    host: String,
    interface: String,
    programs: PathBuf,
}

impl Inventory {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            let file: InventoryFile =
                toml::from_str(fs::read_to_string(path)?.trim_start_matches('\u{feff}'))?;
            ensure!(file.version == 1, "this release reads version 1");
            let mut inventory = Self::default();
            for ListedMachine { host, interface, programs } in file.machine {
                inventory.add(Login::ssh(&host, &file.options)?.into(), interface, programs);
            }
            Ok(inventory)
        };
        read().with_context(|| format!("cannot use the inventory {path:?}"))
    }

    /// An empty inventory whose radios may be in use, as long as no login depends on them.
    pub(crate) fn borrowing(peers: Vec<String>) -> Self {
        Self { entries: Vec::new(), borrows: true, peers }
    }

    pub(crate) fn add(&mut self, login: Arc<Login>, interface: String, programs: PathBuf) {
        self.entries.push(Entry { login, interface, programs });
    }
}

struct Machine {
    agent: Agent,
    interface: String,
    mac: String,
    /// The running `GUARD` script. Dropping it restores the machine's original state.
    _guard: Running,
}

impl Machine {
    fn prepare(entry: &Entry, inventory: &Inventory) -> Result<Self> {
        let mut agent = entry.login.agent(&entry.programs);
        let peers = if entry.login.is_local() { inventory.peers.join(" ") } else { String::new() };
        // The agent kills `sleep` when the guard is dropped, and also after an interrupt or a lost
        // connection. That ends the script's input. The script survives, in its own session.
        let start = format!(
            "export IF={} PROTOCOL={PROTOCOL} BORROW={} PEERS={}; \
             sleep 2147483647 | setsid sh -c \"$0\"",
            quoted(&entry.interface),
            inventory.borrows,
            quoted(&peers)
        );
        let mut guard = agent.command(OsStr::new("sh")).args(["-c", &start, GUARD]).start()?;
        let answer = eventually("the machine is prepared", || {
            let (ended, printed) = (guard.has_ended()?, guard.stdout()?);
            let answer = printed.lines().last().filter(|_| printed.ends_with('\n'));
            match answer.filter(|line| line.starts_with("armed ") || line.starts_with("refused ")) {
                Some(line) => Ok(line.to_owned()),
                None if ended => Ok(guard.stderr()?),
                None => bail!("it printed: {printed}{}", guard.stderr()?),
            }
        })?;
        let Some((mac, folder)) = answer.strip_prefix("armed ").and_then(|it| it.split_once(' '))
        else {
            bail!("{}", answer.trim_start_matches("refused ").trim());
        };
        agent.folder = Some(folder.into());
        Ok(Self { agent, interface: entry.interface.clone(), mac: mac.into(), _guard: guard })
    }
}

/// Restores each machine when dropped.
pub(super) struct Ssh {
    machines: Vec<Machine>,
}

impl Ssh {
    pub(super) fn new(inventory: &Inventory, count: usize) -> Result<Self> {
        let entries =
            inventory.entries.get(..count).context("the inventory has too few machines")?;
        let prepare = |entry: &Entry| {
            Machine::prepare(entry, inventory)
                .with_context(|| format!("cannot use {}", entry.login.name))
        };
        let mut testbed = Self { machines: entries.iter().map(prepare).collect::<Result<_>>()? };
        testbed.set_links(&[])?;
        Ok(testbed)
    }
}

impl Testbed for Ssh {
    fn command(&self, node: usize, program: &OsStr) -> Command {
        self.machines[node].agent.command(program)
    }

    fn interface(&self, node: usize) -> String {
        self.machines[node].interface.clone()
    }

    fn set_links(&mut self, links: &[Link]) -> Result<()> {
        let filter = |(node, machine): (usize, &Machine)| {
            let in_range = |other| links.contains(&(node, other)) || links.contains(&(other, node));
            let others = self.machines.iter().enumerate().filter(|(other, _)| in_range(*other));
            let rules: String =
                others.map(|(_, other)| format!("ether saddr {} accept; ", other.mac)).collect();
            let chain = format!(
                "type filter hook ingress device \"{}\" priority 0; policy drop; {rules}",
                machine.interface
            );
            let table = "table netdev srp_range";
            let script =
                format!("add {table}; flush {table}; {table} {{ chain range {{ {chain}}}; }}");
            machine.agent.command(OsStr::new("nft")).arg(script).start()
        };
        let started = self.machines.iter().enumerate().map(filter).collect::<Result<Vec<_>>>()?;
        started.into_iter().try_for_each(|mut nft| nft.finish().map(drop))
    }

    fn set_plugged(&mut self, _: usize, _: bool) -> Result<()> {
        bail!("a real adapter needs a hand to unplug it")
    }
}
