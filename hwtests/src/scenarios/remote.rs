//! Checks the test harness's SSH back end and the field kit, with this lab's nodes standing in for
//! real machines.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::exec::{Run, Running, eventually};
use crate::lab::Lab;
use crate::paths::program;

super::scenarios! {
    ssh_back_end_runs_every_scenario_and_restores_the_machines: ALONE, 7;
    field_kit_tries_two_machines_and_explains_what_fails: NAMESPACES, 3;
    field_kit_tries_a_laptop_and_two_other_radios: HWSIM, 3;
}

/// The folder of another run, which each machine has in its temporary folder.
const BYSTANDER: &str = "srp-lab-other";

/// Gives a machine its own view of /sys and a private temporary folder, and hides the operator's,
/// so that files must really be copied over SSH. The passwd file has the privilege separation user
/// that sshd requires. `$0` is the key, and `$1` is `BYSTANDER`.
const SERVE: &str = r#"
mount -t sysfs sysfs /sys && mount -t tmpfs tmpfs /mnt && cp "$0" "$0.pub" /mnt && cd /mnt &&
mkdir -p "tmp/$1" /run/sshd && mount -t tmpfs -o ro tmpfs "$(dirname "$0")/operator" &&
printf 'root::0:0::/:/bin/sh\nsshd:*:99:99::/:/bin/false\n' >passwd && mount --bind passwd /etc/passwd &&
exec "$(command -v sshd)" -De -f /dev/null -h /mnt/key -oUsePAM=no -oStrictModes=no \
  -oAuthorizedKeysFile=/mnt/key.pub -oMaxSessions=50 -oSetEnv=TMPDIR=/mnt/tmp
"#;

/// The first nodes of a lab each run sshd. The next node is the operator's, and has a management
/// link to each of them. All are in radio range of each other.
struct Site {
    servers: Vec<Running>,
    /// The network state of every node before any run.
    before: Vec<BTreeMap<String, String>>,
    ssh_options: Vec<String>,
    /// The operator's temporary folder.
    temporary: PathBuf,
}

fn host(node: usize) -> String {
    format!("root@192.0.2.{}", 2 * node + 1)
}

impl Site {
    fn new(lab: &mut Lab, machines: usize) -> Result<Self> {
        lab.connect(&Vec::from_iter((0..=machines).flat_map(|b| (0..b).map(move |a| (a, b)))))?;
        let (key, temporary) = (lab.path("key"), lab.path("operator"));
        lab.on(machines, "ssh-keygen -q -t ed25519 -N").arg("").arg("-f").arg(&key).run()?;
        fs::create_dir(&temporary)?;
        let mut servers = Vec::new();
        for node in 0..machines {
            let [near, far] = [0, 1].map(|end| format!("192.0.2.{}/31", 2 * node + end));
            lab.cable(machines, node, &format!("m{node}"), [&near, &far])?;
            let mut serve = lab.on(node, "unshare --mount sh -c");
            servers.push(serve.arg(SERVE).arg(&key).arg(BYSTANDER).start()?);
        }
        servers.iter().try_for_each(|server| server.wait_for_output("listening"))?;
        let state = |node| lab.wait_for_addresses(node).and_then(|()| lab.network_state(node));
        let before = (0..=machines).map(state).collect::<Result<_>>()?;
        let ssh_options = [
            &format!("IdentityFile={}", key.display()),
            "StrictHostKeyChecking=no",
            "UserKnownHostsFile=/dev/null",
            "LogLevel=ERROR",
            "KexAlgorithms=curve25519-sha256",
        ];
        let ssh_options = ssh_options.map(|option| format!("-o{option}")).into();
        Ok(Self { servers, before, ssh_options, temporary })
    }

    /// Checks that each node's network is as it was, and that a run has neither left a file on a
    /// machine nor deleted another run's.
    fn expect_restored(&self, lab: &Lab) -> Result<()> {
        for (node, before) in self.before.iter().enumerate() {
            lab.expect_network_state(node, before)?;
        }
        for (node, server) in self.servers.iter().enumerate() {
            let entries = fs::read_dir(format!("/proc/{}/root/mnt/tmp", server.pid()))?;
            let names = Vec::from_iter(entries.flatten().map(|entry| entry.file_name()));
            ensure!(names == [BYSTANDER], "n{node} has {names:?}");
        }
        Ok(())
    }

    /// The field kit on the operator's node, with its report going to the lab's file `report`.
    fn field_kit(&self, lab: &Lab, report: &str, arguments: &str) -> Command {
        let mut command = lab.on(self.servers.len(), "unshare --mount sh -c");
        command.args(["mount -t sysfs sysfs /sys && exec \"$@\"", "sh"]).arg(program("hwtests"));
        command.args(["field", "--seconds=1", "--out"]).arg(lab.path(report));
        command.args(&self.ssh_options).args(arguments.split(' '));
        command.env("TMPDIR", &self.temporary).env_remove("SSH_CONNECTION");
        command
    }

    fn expect_no_trace_of_the_field_kit(&self, lab: &Lab) -> Result<()> {
        ensure!(fs::read_dir(&self.temporary)?.count() == 0, "the operator has files left");
        self.expect_restored(lab)
    }
}

/// Every scenario that supports the SSH back end must pass on six machines with veth interfaces.
/// The back end must refuse an interface that is in use, and restore the machines after both an
/// interrupted and a complete run.
fn ssh_back_end_runs_every_scenario_and_restores_the_machines(lab: &mut Lab) -> Result<()> {
    let (machines, programs) = (6, program(""));
    let site = Site::new(lab, machines)?;
    let options = [&["-Fnone".to_owned()], &site.ssh_options[..]].concat();
    let mut inventory = format!("version = 1\noptions = {options:?}\n");
    for node in 0..machines {
        let (host, interface) = (host(node), lab.interface(node));
        inventory += &format!(
            "[[machine]]\nhost = {host:?}\ninterface = {interface:?}\nprograms = {programs:?}\n"
        );
    }
    fs::write(lab.path("inventory.toml"), inventory)?;
    let mut suite = lab.ours(machines, "hwtests", "test ssh --inventory");
    suite.arg(lab.path("inventory.toml")).arg("--junit").arg(lab.path("junit.xml"));
    suite.env("TMPDIR", &site.temporary);

    for (occupy, refusal, release) in [
        (
            "ip address add 198.51.100.1/32 dev $IF",
            "it has an address",
            "ip address delete 198.51.100.1/32 dev $IF",
        ),
        (
            "ip link add br0 type bridge; ip link set $IF master br0",
            "a port of a bridge",
            "ip link delete br0",
        ),
    ] {
        lab.script(0, occupy)?;
        let refused = suite.start()?.wait()?;
        ensure!(format!("{refused:?}").contains(refusal), "{refused:?}");
        lab.script(0, release)?;
    }

    let interrupted = suite.start()?;
    eventually("a daemon runs", || lab.link(1, "srp0"))?;
    drop(interrupted);
    eventually("the machines restore themselves", || site.expect_restored(lab))?;

    suite.start()?.finish_slowly()?;
    site.expect_restored(lab)?;
    let junit = fs::read_to_string(lab.path("junit.xml"))?;
    ensure!(junit.matches("<testcase").count() > 10 && junit.contains("failures=\"0\""), "{junit}");
    Ok(())
}

/// Checks that a report has each of `expected`, and no key or login.
fn expect_report(lab: &Lab, name: &str, expected: &[&str]) -> Result<()> {
    let report = fs::read_to_string(lab.path(name))?;
    for text in expected {
        ensure!(report.contains(text), "no {text:?} in:\n{report}");
    }
    let is_base64 = |c: char| c.is_ascii_alphanumeric() || c == '+' || c == '/';
    let has_key = report
        .split('=')
        .any(|text| text.rsplit(|c| !is_base64(c)).next().is_some_and(|word| word.len() >= 43));
    ensure!(!has_key && !report.contains("192.0.2."), "too much in:\n{report}");
    Ok(())
}

/// On two machines with veth interfaces, the field kit must refuse to cut a login, report a failed
/// check with its cause, and leave no trace after an interrupted, a failed or a complete trial.
fn field_kit_tries_two_machines_and_explains_what_fails(lab: &mut Lab) -> Result<()> {
    let site = Site::new(lab, 2)?;
    let [first, second] = [0, 1].map(|node| format!("{}={}", host(node), lab.interface(node)));
    let installed = format!("--installed {}", program("").display());
    let both = format!("{installed} {first} {second}");
    for (arguments, cause) in [
        (format!("{installed} {} {second}", host(0)), "it has no radio"),
        (format!("--installed /nowhere {first} {second}"), "--packages"),
        (format!("{installed} {first} {}=m1", host(1)), "this login comes through it"),
        (format!("{installed} {first} local=m0"), "the other machines are reached through it"),
        (format!("{installed} {first} {first}"), "is in use"),
    ] {
        site.field_kit(lab, "report", &arguments).fails(1, cause)?;
    }
    ensure!(!lab.path("report").exists(), "a refused trial has a report");
    site.expect_no_trace_of_the_field_kit(lab)?;

    let with_local = format!("{installed} {first} local={}", lab.interface(2));
    let interrupted = site.field_kit(lab, "report", &with_local).start()?;
    interrupted.wait_for_output("Joining: passed")?;
    drop(interrupted);
    eventually("the machines restore themselves", || site.expect_no_trace_of_the_field_kit(lab))?;

    let firewall = "table inet shut { chain in { type filter hook input priority 0; \
                    icmp type echo-request icmp sequence 1-30 drop; }; }";
    lab.on(1, "nft").arg(firewall).run()?;
    let ended = site.field_kit(lab, "report", &both).start()?.wait_slowly()?;
    ensure!(ended.status.code() == Some(1), "{ended:?}");
    lab.on(1, "nft delete table inet shut").run()?;
    site.expect_no_trace_of_the_field_kit(lab)?;
    site.field_kit(lab, "report", &both).fails(1, "choose another --out")?;
    expect_report(
        lab,
        "report",
        &[
            "# srp field trial: FAILED",
            "## Delivery: FAILED",
            "under 80 answers on n0 > n1",
            "## Throughput: passed",
            "## Repair by a relay: skipped",
            "## Repair after a silence: passed",
            "## Repair after a restart: passed",
            "## srpctl doctor on n1",
            "the credentials are valid",
            "neighbour up",
        ],
    )
}

/// The operator's own radio takes part. The field kit must find each radio by itself, pass every
/// check, and put the radios back in managed mode.
fn field_kit_tries_a_laptop_and_two_other_radios(lab: &mut Lab) -> Result<()> {
    let site = Site::new(lab, 2)?;
    let arguments = format!("--installed {} local {} {}", program("").display(), host(0), host(1));
    let ended = site.field_kit(lab, "report", &arguments).start()?.wait_slowly()?;
    ensure!(ended.status.success(), "{ended:?}\n{:?}", fs::read_to_string(lab.path("report")));
    site.expect_no_trace_of_the_field_kit(lab)?;
    for node in 0..3 {
        let radio = lab.on(node, &format!("iw dev {} info", lab.interface(node))).run()?;
        ensure!(radio.contains("type managed"), "{radio}");
    }
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    expect_report(
        lab,
        "report",
        &[
            "# srp field trial: passed",
            "| Driver | mac80211_hwsim | mac80211_hwsim | mac80211_hwsim |",
            &format!("| Kernel | {} |", kernel.trim()),
            "joined \"srp-field\" on channel 1",
            "## Repair by a relay: passed",
            " Mbit/s |",
        ],
    )
}
