//! A lab is a network under test: a testbed, an authority, and the real programs on each node.
//!
//! - `judge`: checks on traffic and on the nodes' kernel state.
//! - `groups`: multicast senders and listeners.
//! - `capture`: records the frames that a node hears.
//! - `calendar`: gives a daemon a wall clock of its own.
//! - `faults`: faults that a host can cause for its daemon.
//! - `syscalls`: makes a daemon's system calls hang or fail.
//! - `wireguard`: a WireGuard tunnel that is set up by hand.
//! - `released`: runs the programs of the last release, for compatibility tests.

mod calendar;
pub(crate) mod capture;
pub(crate) mod faults;
pub(crate) mod groups;
pub(crate) mod judge;
pub(crate) mod released;
mod syscalls;
mod wireguard;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{
    Permissions, {self},
};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use crate::exec::{Run, Running, eventually};
use crate::paths::{FOLDER_PREFIX, program};
use crate::testbed::{Backend, Link, Testbed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

pub(crate) const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

impl Family {
    pub(crate) fn flag(self) -> &'static str {
        if self == Self::V4 { "-4" } else { "-6" }
    }
}

/// The links of a chain of nodes.
pub(crate) fn chain(nodes: &[usize]) -> Vec<Link> {
    nodes.windows(2).map(|pair| (pair[0], pair[1])).collect()
}

/// The links of a grid that is as square as it can be, filled row by row.
pub(crate) fn grid(nodes: usize) -> Vec<Link> {
    let width = (nodes as f64).sqrt().round() as usize;
    let across = (1..nodes).filter(|node| node % width != 0).map(|node| (node - 1, node));
    across.chain((width..nodes).map(|node| (node - width, node))).collect()
}

/// Nodes are numbered from 0, and node 3 is the member named `n3`. Fields are dropped in order, so
/// the daemons stop before their namespaces are deleted.
pub(crate) struct Lab {
    pub daemons: BTreeMap<usize, Running>,
    pub testbed: Box<dyn Testbed>,
    pub backend: Backend,
    pub log_level: &'static str,
    /// The nodes that are enrolled from now on run their radios as 802.11s mesh points.
    pub mesh_points: bool,
    /// The networks that are made from now on are encrypted.
    pub encrypted: bool,
    /// The srpctl that runs the set-up commands.
    pub setup_program: PathBuf,
    /// For each node whose daemon runs in its own mount namespace, the ID of the process that keeps
    /// the namespace alive.
    mounts: BTreeMap<usize, u32>,
    links: Vec<Link>,
    addresses: BTreeMap<usize, [String; 2]>,
    folder: TempDir,
}

impl Lab {
    pub(crate) fn new(backend: Backend, nodes: usize) -> Result<Self> {
        Self::on_testbed(backend, backend.build(nodes, None)?)
    }

    pub(crate) fn on_testbed(backend: Backend, testbed: Box<dyn Testbed>) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix(FOLDER_PREFIX).tempdir()?;
        fs::set_permissions(folder.path(), Permissions::from_mode(0o755))?;
        let (daemons, mounts, links, addresses) = Default::default();
        let (log_level, setup_program) = ("debug", program("srpctl"));
        Ok(Self {
            daemons,
            testbed,
            backend,
            log_level,
            mesh_points: false,
            encrypted: false,
            setup_program,
            mounts,
            links,
            addresses,
            folder,
        })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn file(&self, node: usize, name: &str) -> PathBuf {
        self.path(&format!("n{node}")).join(name)
    }

    /// The file in which the node's daemon has stored its roster.
    pub(crate) fn stored_roster(&self, node: usize) -> Result<PathBuf> {
        let mut files = fs::read_dir(self.file(node, "state"))?.flatten().map(|entry| entry.path());
        files.find(|path| path.to_string_lossy().contains("roster-")).context("no roster is stored")
    }

    pub(crate) fn address(&self, node: usize, family: Family) -> &str {
        &self.addresses[&node][family as usize]
    }

    pub(crate) fn interface(&self, node: usize) -> String {
        self.testbed.interface(node)
    }

    /// A command on a node. The words of `line` are split at spaces.
    pub(crate) fn on(&self, node: usize, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = self.testbed.command(node, OsStr::new(words.next().unwrap_or_default()));
        command.args(words);
        command
    }

    /// A shell script on a node, with its mesh interface in `$IF`.
    pub(crate) fn script(&self, node: usize, script: &str) -> Result<()> {
        let script = format!("IF={}; {script}", self.interface(node));
        self.on(node, "sh -ec").arg(script).run().map(drop)
    }

    /// Runs `iw` on a node's mesh interface.
    pub(crate) fn iw(&self, node: usize, arguments: &str) -> Result<String> {
        self.on(node, &format!("iw dev {} {arguments}", self.interface(node))).run()
    }

    /// Brings up the interface of a node that does not run srpd. A radio joins the cell that the
    /// node `member` is in.
    pub(crate) fn bring_up_without_srpd(&self, node: usize, member: usize) -> Result<()> {
        let status = self.ask(member, "status")?;
        let detail = status["interfaces"][0]["detail"].as_str();
        let script = match detail.and_then(|detail| detail.split("cell ").nth(1)) {
            Some(cell) => format!(
                "iw $IF set type ibss; ip link set $IF up; iw $IF ibss join lab 2412 fixed-freq {cell}"
            ),
            None => "ip link set $IF up".to_owned(),
        };
        self.script(node, &script)
    }

    /// The MAC address of a node's mesh interface.
    pub(crate) fn mac(&self, node: usize) -> Result<String> {
        let link = self.link(node, &self.interface(node))?;
        Ok(link["address"].as_str().context("no address")?.to_owned())
    }

    /// Mounts a 256 KiB file system at `folder` for the node's daemon. The mount lasts as long as
    /// the returned process.
    pub(crate) fn small_disk(&mut self, node: usize, folder: &Path) -> Result<Running> {
        self.mount(node, "mkdir \"$0\" && mount -t tmpfs -o size=256k tmpfs \"$0\"", folder)
    }

    /// Puts the node's empty folder `etc` in place of `/etc`, for its daemon and for `in_mounts`.
    /// The mount lasts as long as the returned process.
    pub(crate) fn private_etc(&mut self, node: usize) -> Result<Running> {
        self.mount(node, "mkdir -p \"$0\" && mount --bind \"$0\" /etc", &self.file(node, "etc"))
    }

    /// Like `on`, in the mount namespace that `private_etc` or `small_disk` has made for the node.
    pub(crate) fn in_mounts(&self, node: usize, line: &str) -> Command {
        self.on(node, &format!("nsenter --mount --target {} {line}", self.mounts[&node]))
    }

    /// Runs `script` in a new mount namespace, with `folder` in `$0`.
    fn mount(&mut self, node: usize, script: &str, folder: &Path) -> Result<Running> {
        let script = format!("{script} && echo ready && exec sleep 600");
        let holder = self.on(node, "unshare --mount sh -c").arg(script).arg(folder).start()?;
        holder.wait_for_output("ready")?;
        self.mounts.insert(node, holder.pid());
        Ok(holder)
    }

    /// A command that runs one of this project's programs on a node.
    pub(crate) fn ours(&self, node: usize, name: &str, arguments: &str) -> Command {
        let mut command = self.testbed.command(node, program(name).as_os_str());
        command.args(arguments.split_whitespace());
        command
    }

    pub(crate) fn srpctl(&self, node: usize, arguments: &str) -> Command {
        let mut command = self.ours(node, "srpctl", arguments);
        command.arg("--socket").arg(self.file(node, "sock"));
        command
    }

    /// Runs `srpctl` against the node's daemon, and returns the JSON answer.
    pub(crate) fn ask(&self, node: usize, arguments: &str) -> Result<Value> {
        self.srpctl(node, arguments).arg("--json").json()
    }

    /// Runs an `srpctl` command that returns a list, and extracts one text field from each entry.
    pub(crate) fn list(&self, node: usize, command: &str, field: &str) -> Result<Vec<String>> {
        let answer = self.ask(node, command)?;
        let entries = answer.as_array().context("not a list")?.iter();
        entries
            .map(|entry| Ok(entry[field].as_str().context("no such field")?.to_owned()))
            .collect()
    }

    /// A set-up command, run with the named authority.
    pub(crate) fn with_authority(&self, authority: &str, arguments: &str) -> Command {
        let mut command = Command::new(&self.setup_program);
        command.args(arguments.split_whitespace()).arg("--authority").arg(self.path(authority));
        command
    }

    /// Makes an authority in the named folder. Every network is called `lab`.
    pub(crate) fn init(&self, authority: &str, options: &str) -> Result<()> {
        let encrypt = if self.encrypted { "--encrypt" } else { "" };
        self.with_authority(authority, &format!("init lab {encrypt} {options}")).run().map(drop)
    }

    pub(crate) fn enroll(&mut self, node: usize, authority: &str) -> Result<()> {
        self.enroll_with(node, authority, "")
    }

    pub(crate) fn enroll_with(
        &mut self,
        node: usize,
        authority: &str,
        options: &str,
    ) -> Result<()> {
        let bundle = self.path(&format!("n{node}.srp"));
        let enrolled = self
            .with_authority(authority, &format!("enroll n{node} --json {options}"))
            .arg("--out")
            .arg(&bundle)
            .json()?;
        let address = |field: &str| enrolled[field].as_str().unwrap_or_default().to_owned();
        self.addresses.insert(node, [address("address"), address("address6")]);
        let mut join = Command::new(&self.setup_program);
        join.arg("join").arg(bundle).args(["--interface", &self.interface(node)]);
        join.arg("--config-dir").arg(self.file(node, "")).run()?;
        if self.mesh_points {
            self.edit_config(node, |text| text + "mode = \"mesh\"\n")?;
        }
        Ok(())
    }

    /// Records, for a node that does not run srp, the IPv4 address that enrolment would have given
    /// it.
    pub(crate) fn assign(&mut self, node: usize) {
        let address = std::net::Ipv4Addr::from(0x0a4d_0001 + node as u32);
        self.addresses.insert(node, [address.to_string(), String::new()]);
    }

    /// Runs `srpctl revoke` or `srpctl grant` with an authority, and returns the file to publish.
    pub(crate) fn update(&self, authority: &str, command: &str) -> Result<PathBuf> {
        let name = command.split(' ').nth(1).unwrap_or_default();
        let file = self.path(&format!("{authority}-{name}.update"));
        self.with_authority(authority, command).arg("--out").arg(&file).run()?;
        Ok(file)
    }

    pub(crate) fn revoke(&self, node: usize) -> Result<PathBuf> {
        self.update("authority", &format!("revoke n{node}"))
    }

    /// Connects two local nodes by a veth pair outside the mesh, with these addresses at its two
    /// ends.
    pub(crate) fn cable(&self, a: usize, b: usize, name: &str, addresses: [&str; 2]) -> Result<()> {
        let far = self.on(b, "sh -c").arg("echo ready; exec sleep 90").start()?;
        far.wait_for_output("ready")?;
        let plug = format!("ip link add {name} type veth peer name {name} netns {}; ", far.pid());
        for (node, plug, addresses) in [(a, plug.as_str(), addresses[0]), (b, "", addresses[1])] {
            let add = format!("for it in {addresses}; do ip address add $it dev {name}; done");
            let prompt = format!("echo 0 >/proc/sys/net/ipv6/conf/{name}/accept_dad");
            self.script(
                node,
                &format!("{plug}{prompt}; ip link set lo up; ip link set {name} up; {add}"),
            )?;
        }
        Ok(())
    }

    /// Creates the network with these `options` for `srpctl init`, enrols every node up to the
    /// highest in `links`, and connects the links.
    pub(crate) fn prepare(&mut self, options: &str, links: &[Link]) -> Result<()> {
        self.init("authority", options)?;
        let last = links.iter().map(|(a, b)| *a.max(b)).max().unwrap_or(0);
        (0..=last).try_for_each(|node| self.enroll(node, "authority"))?;
        self.connect(links)
    }

    /// Does `prepare`, starts every daemon, and waits until each link is seen from both ends.
    pub(crate) fn form(&mut self, options: &str, links: &[Link]) -> Result<()> {
        self.prepare(options, links)?;
        self.start_all()?;
        self.wait_for_mesh()
    }

    pub(crate) fn wait_for_mesh(&self) -> Result<()> {
        for node in self.daemons.keys() {
            let running = |(a, b): &&Link| [a, b].iter().all(|end| self.daemons.contains_key(end));
            let links = self.links.iter().filter(running);
            let in_range = links.filter(|(a, b)| a == node || b == node).count();
            eventually(
                &format!("n{node} has {in_range} neighbours and knows every member"),
                || {
                    let status = self.ask(*node, "status")?;
                    let formed = status["interfaces"][0]["neighbors"] == in_range
                        && status["members"] == self.daemons.len();
                    ensure!(formed, "{status}");
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    pub(crate) fn edit_config(
        &self,
        node: usize,
        edit: impl FnOnce(String) -> String,
    ) -> Result<()> {
        let path = self.file(node, "srpd.toml");
        Ok(fs::write(&path, edit(fs::read_to_string(&path)?))?)
    }

    pub(crate) fn connect(&mut self, links: &[Link]) -> Result<()> {
        self.links.extend(links);
        self.testbed.set_links(&self.links)
    }

    pub(crate) fn cut(&mut self, link: Link) -> Result<()> {
        ensure!(self.links.contains(&link), "there is no link {link:?}");
        self.links.retain(|kept| *kept != link);
        self.testbed.set_links(&self.links)
    }

    pub(crate) fn srpd(&self, node: usize) -> Command {
        let mut command = self.ours(node, "srpd", "");
        if self.mounts.contains_key(&node) {
            command = self.in_mounts(node, "");
            command.arg(program("srpd"));
        }
        command.args(["--log-level", self.log_level]).envs(self.testbed.daemon_environment(node));
        for (flag, name) in
            [("--config", "srpd.toml"), ("--state-dir", "state"), ("--socket", "sock")]
        {
            command.arg(flag).arg(self.file(node, name));
        }
        command
    }

    /// Starts the daemons together, and waits until each has set up its own machine. Does not wait
    /// for neighbours.
    pub(crate) fn start(&mut self, nodes: &[usize]) -> Result<()> {
        for node in nodes {
            self.daemons.insert(*node, self.srpd(*node).start()?);
        }
        nodes.iter().try_for_each(|node| self.daemons[node].wait_for_output("started"))
    }

    pub(crate) fn start_all(&mut self) -> Result<()> {
        self.start(&self.addresses.keys().copied().collect::<Vec<_>>())
    }

    pub(crate) fn daemon(&mut self, node: usize) -> Result<&mut Running> {
        self.daemons.get_mut(&node).context("that daemon is not running")
    }

    /// Sends SIGTERM, and fails unless the daemon exits cleanly.
    pub(crate) fn stop(&mut self, node: usize) -> Result<()> {
        let daemon = self.daemon(node)?;
        daemon.signal(Signal::SIGTERM)?;
        daemon.finish()?;
        self.daemons.remove(&node);
        Ok(())
    }

    /// Kills the daemon with SIGKILL.
    pub(crate) fn crash(&mut self, node: usize) {
        self.daemons.remove(&node);
    }

    /// Checks that every daemon is still running, and exits cleanly when told to.
    pub(crate) fn finish(&mut self) -> Result<()> {
        self.daemons.values_mut().try_for_each(|daemon| daemon.signal(Signal::SIGTERM))?;
        self.daemons.values_mut().try_for_each(|daemon| daemon.finish().map(drop))
    }

    /// The end of each daemon's log.
    pub(crate) fn logs(&self) -> String {
        let tail = |(node, daemon): (&usize, &Running)| {
            let log = daemon.stderr().unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            format!("--- n{node}\n{}\n", lines[lines.len().saturating_sub(25)..].join("\n"))
        };
        self.daemons.iter().map(tail).collect()
    }
}
