//! The `ssh` back end: real machines, reached over SSH as root. All radios are assumed to be in
//! range of each other. To form a topology, each machine drops the frames from machines that it
//! should not hear.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use tempfile::TempDir;

use super::{Link, Testbed};
use crate::exec::{Run, Running, remote};
use crate::paths::FOLDER_PREFIX;
use crate::testbed::PROTOCOL;

/// The file that lists the machines.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Inventory {
    version: u32,
    /// Extra arguments for every `ssh` command.
    #[serde(default)]
    options: Vec<String>,
    #[serde(rename = "machine")]
    pub machines: Vec<Entry>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Entry {
    host: String,
    interface: String,
    /// The folder on the remote machine that holds this project's programs, built for that machine.
    programs: PathBuf,
}

impl Inventory {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let read = || -> Result<Self> {
            let inventory: Self =
                toml::from_str(fs::read_to_string(path)?.trim_start_matches('\u{feff}'))?;
            ensure!(inventory.version == 1, "this release reads version 1");
            Ok(inventory)
        };
        read().with_context(|| format!("cannot use the inventory {path:?}"))
    }
}

struct Machine {
    ssh: Vec<String>,
    entry: Entry,
    mac: String,
    /// The running `GUARD` script. Dropping it restores the machine's original state.
    guard: Option<Running>,
}

/// Checks that the machine is safe to use. Then prints the interface's MAC address, followed by the
/// shell commands that restore the machine's present state.
const SURVEY: &str = r#"
[ "$(id -u)" = 0 ] || { echo "log in as root" >&2; exit 1; }
! ip link show srp0 >/dev/null 2>&1 || { echo "srpd is running: stop it" >&2; exit 1; }
ip link show dev $IF >/dev/null || exit 1
for tool in nft $([ ! -e /sys/class/net/$IF/phy80211 ] || echo iw); do
  command -v $tool >/dev/null || { echo "install $tool" >&2; exit 1; }
done
in_use() { echo "$IF is in use: $1" >&2; exit 1; }
[ -z "$(ip -oneline address show dev $IF scope global)" ] || in_use "it has an address"
! ip -oneline link show $IF | grep -q ' master ' || in_use "it is a port of a bridge or bond"
! ip -oneline link | grep -qF "@$IF:" || in_use "another interface is built on it"
client=${SSH_CLIENT%% *}
case "$client $(ip route get "$client" 2>/dev/null) " in
  *"%$IF "* | *" dev $IF "*) in_use "this login comes through it" ;;
esac
! nft list table netdev srp_range >/dev/null 2>&1 || in_use "another run is filtering it"
ip -brief link show $IF | awk '{ print $3 }'
echo "ip link set $IF down"
iw dev $IF info 2>/dev/null |
  awk -v name=$IF '$1 == "type" { print "iw dev", name, "set type", tolower($2) }'
! ip link show $IF up | grep -q . || echo "ip link set $IF up"
cd /proc/sys/net
others=$(ls -d ipv?/conf/*/* | grep -v -e /all/ -e /default/)
grep -s . ipv?/conf/all/* ipv?/conf/default/* $others | sed 's/:\([^:]*\)$/ \1/; s/^/keep /'
"#;

/// Removes anything that a scenario, or a daemon that the scenario killed, may have left behind.
const CLEAR: &str = r#"
look() { now=$(cd /proc/sys/net && grep -s . ipv?/conf/*/* | sed 's/.*/<&>/'); }
keep() { case $now in *"<$1:$2>"*) ;; *) echo "$2" >"/proc/sys/net/$1" && look ;; esac; }
for table in "netdev srp_range" "netdev srp_tally" "inet srp_test"; do nft delete table $table; done
for _ in 1 2 3 4 5; do ip link show srp0 >/dev/null && sleep 1; done
for family in -4 -6; do
  ip $family route flush table all proto $PROTOCOL
  while ip $family rule delete protocol $PROTOCOL; do :; done
done
ip address flush dev $IF scope global
rm -rf "$FOLDERS"*
look
"#;

/// Waits until the agent kills it, and then runs its argument as a script. A lost connection or an
/// interrupt also makes the agent kill it, so the clean-up runs in those cases too.
const GUARD: &str = r#"
export IF PROTOCOL FOLDERS
sleep 2147483647 | setsid sh -c 'echo armed; cat; exec 2>/dev/null; eval "$0"' "$0"
"#;

impl Machine {
    fn script(&self, script: &str) -> Command {
        let folders = std::env::temp_dir().join(FOLDER_PREFIX);
        let names =
            format!("IF='{}' PROTOCOL={PROTOCOL} FOLDERS={folders:?}", self.entry.interface);
        let mut command = remote::command(&self.ssh, OsStr::new("sh"));
        command.arg("-c").arg(format!("{names}\n{script}"));
        command
    }
}

/// Restores each machine when dropped.
pub(super) struct Ssh {
    machines: Vec<Machine>,
    /// The folder for the sockets of SSH's shared connections.
    _sockets: TempDir,
}

impl Ssh {
    pub(super) fn new(inventory: &Inventory, count: usize) -> Result<Self> {
        let entries =
            inventory.machines.get(..count).context("the inventory has too few machines")?;
        let mut testbed = Self { machines: Vec::new(), _sockets: tempfile::tempdir()? };
        for (index, entry) in entries.iter().enumerate() {
            let shared = format!("ControlPath={}/{index}", testbed._sockets.path().display());
            let settings = ["BatchMode=yes", "ControlMaster=auto", "ControlPersist=30", &shared];
            let agent = format!("exec '{}' agent", entry.programs.join("hwtests").display());
            let ssh = (["ssh".to_owned()].into_iter().chain(inventory.options.clone()))
                .chain(settings.map(|setting| format!("-o{setting}")))
                .chain(["--".to_owned(), entry.host.clone(), agent]);
            let mut machine = Machine {
                ssh: ssh.collect(),
                entry: entry.clone(),
                mac: String::new(),
                guard: None,
            };
            let survey = machine
                .script(SURVEY)
                .run()
                .with_context(|| format!("cannot use {}", entry.host))?;
            let (mac, undo) = survey.split_once('\n').context("no survey")?;
            let guard = machine.script(GUARD).arg(format!("{CLEAR}{undo}")).start()?;
            guard.wait_for_output("armed")?;
            machine.mac = mac.to_owned();
            machine.guard = Some(guard);
            testbed.machines.push(machine);
        }
        testbed.set_links(&[])?;
        Ok(testbed)
    }
}

impl Testbed for Ssh {
    fn command(&self, node: usize, program: &OsStr) -> Command {
        remote::command(&self.machines[node].ssh, program)
    }

    fn interface(&self, node: usize) -> String {
        self.machines[node].entry.interface.clone()
    }

    fn set_links(&mut self, links: &[Link]) -> Result<()> {
        let filter = |(node, machine): (usize, &Machine)| {
            let in_range = |other| links.contains(&(node, other)) || links.contains(&(other, node));
            let others = self.machines.iter().enumerate().filter(|(other, _)| in_range(*other));
            let rules: String =
                others.map(|(_, other)| format!("ether saddr {} accept; ", other.mac)).collect();
            let chain =
                format!("type filter hook ingress device $IF priority 0; policy drop; {rules}");
            let table = "table netdev srp_range";
            machine
                .script(&format!(
                    "nft \"add {table}; flush {table}; {table} {{ chain range {{ {chain}}}; }}\""
                ))
                .start()
        };
        let started = self.machines.iter().enumerate().map(filter).collect::<Result<Vec<_>>>()?;
        started.into_iter().try_for_each(|mut nft| nft.finish().map(drop))
    }

    fn set_plugged(&mut self, _: usize, _: bool) -> Result<()> {
        bail!("a real adapter needs a hand to unplug it")
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        for machine in &mut self.machines {
            machine.guard = None;
            let _ = Command::new("ssh")
                .args(["-O", "exit"])
                .args(&machine.ssh[1..machine.ssh.len() - 1])
                .run();
        }
    }
}
