//! Checks the test harness's SSH back end, with this lab's nodes standing in for real machines.

use std::fs;

use anyhow::{Result, ensure};

use crate::exec::{Run, eventually};
use crate::lab::Lab;
use crate::paths::program;
use crate::testbed::Backend;

super::scenarios! {
    ssh_back_end_runs_every_scenario_and_restores_the_machines: ALONE, 7;
    ssh_back_end_drives_radios: HWSIM, 4;
}

/// Runs the scenarios whose names contain `scenario` through the SSH back end, and returns the
/// JUnit report. The first `machines` nodes each run sshd. The next node is the operator's, and has
/// a management link to each of them.
///
/// Also checks that the back end refuses an interface that is in use, and that it restores the
/// machines after both an interrupted and a complete run.
fn run_over_ssh(lab: &mut Lab, machines: usize, scenario: &str) -> Result<String> {
    let all_in_range: Vec<_> = (0..machines).flat_map(|b| (0..b).map(move |a| (a, b))).collect();
    lab.connect(&all_in_range)?;
    let (key, programs) = (lab.path("key"), program(""));
    lab.on(machines, "ssh-keygen -q -t ed25519 -N").arg("").arg("-f").arg(&key).run()?;
    let mut inventory = format!(
        "version = 1\noptions = [\"-F\", \"none\", \"-i\", {key:?}, \
         \"-oStrictHostKeyChecking=no\", \
         \"-oUserKnownHostsFile=/dev/null\", \"-oLogLevel=ERROR\", \
         \"-oKexAlgorithms=curve25519-sha256\"]\n"
    );
    // Each machine mounts a private temporary folder, so that files must really be copied over SSH.
    // It also gets a passwd file with the privilege separation user that sshd requires.
    let serve = "mount -t tmpfs tmpfs /mnt && cp \"$0\" \"$0.pub\" /mnt && mkdir /mnt/tmp && \
                 cd /mnt && \
                 printf 'root::0:0::/:/bin/sh\\nsshd:*:99:99::/:/bin/false\\n' >passwd && \
                 mount --bind passwd /etc/passwd && mount --bind tmp \"$(dirname \
                 \"$0\")/remote\" && \
                 { [ -d /run/sshd ] || mkdir /run/sshd; } && \
                 exec \"$(command -v sshd)\" -De -f /dev/null -h /mnt/key -oUsePAM=no \
                 -oStrictModes=no \
                 -oAuthorizedKeysFile=/mnt/key.pub -oMaxSessions=50";
    fs::create_dir(lab.path("remote"))?;
    let (mut servers, mut before) = (Vec::new(), Vec::new());
    for node in 0..machines {
        lab.cable(
            machines,
            node,
            &format!("m{node}"),
            [&format!("192.0.2.{}/31", 2 * node), &format!("192.0.2.{}/31", 2 * node + 1)],
        )?;
        servers.push(lab.on(node, "unshare --mount sh -c").arg(serve).arg(&key).start()?);
        inventory += &format!(
            "[[machine]]\nhost = \"root@192.0.2.{}\"\ninterface = {:?}\nprograms = {programs:?}\n",
            2 * node + 1,
            lab.interface(node)
        );
    }
    for (node, server) in servers.iter().enumerate() {
        server.wait_for_output("listening")?;
        lab.wait_for_addresses(node)?;
        before.push(lab.network_state(node)?);
    }
    fs::write(lab.path("inventory.toml"), inventory)?;
    let mut suite = lab.ours(machines, "hwtests", &format!("test ssh {scenario} --inventory"));
    suite.arg(lab.path("inventory.toml")).arg("--junit").arg(lab.path("junit.xml"));
    suite.env("TMPDIR", lab.path("remote"));

    let mut conflicts = vec![(
        "ip address add 198.51.100.1/32 dev $IF",
        "it has an address",
        "ip address delete 198.51.100.1/32 dev $IF",
    )];
    // Skip the bridge case on radios, because the kernel does not let a station or ad hoc interface
    // join a bridge.
    if lab.backend != Backend::Hwsim {
        let enslave = "ip link add br0 type bridge; ip link set $IF master br0";
        conflicts.push((enslave, "a port of a bridge", "ip link delete br0"));
    }
    for (occupy, refusal, release) in conflicts {
        lab.script(0, occupy)?;
        let refused = suite.start()?.wait()?;
        ensure!(format!("{refused:?}").contains(refusal), "{refused:?}");
        lab.script(0, release)?;
    }

    let interrupted = suite.start()?;
    eventually("a daemon runs", || lab.link(1, "srp0"))?;
    drop(interrupted);
    for (node, before) in before.iter().enumerate() {
        eventually("it restores itself", || lab.expect_network_state(node, before))?;
    }

    suite.start()?.finish_slowly()?;
    for (node, (before, server)) in before.iter().zip(&servers).enumerate() {
        lab.expect_network_state(node, before)?;
        let left = fs::read_dir(format!("/proc/{}/root/mnt/tmp", server.pid()))?.count();
        ensure!(left == 0, "files were left on n{node}");
    }
    Ok(fs::read_to_string(lab.path("junit.xml"))?)
}

/// Every scenario that supports the SSH back end must pass on six machines with veth interfaces.
fn ssh_back_end_runs_every_scenario_and_restores_the_machines(lab: &mut Lab) -> Result<()> {
    let junit = run_over_ssh(lab, 6, "")?;
    ensure!(junit.matches("<testcase").count() > 10 && junit.contains("failures=\"0\""), "{junit}");
    Ok(())
}

/// One scenario must pass over SSH on three machines with hwsim radios, and the relay's radio must
/// be back in managed mode afterwards.
fn ssh_back_end_drives_radios(lab: &mut Lab) -> Result<()> {
    let junit = run_over_ssh(lab, 3, "ping_crosses_a_relay")?;
    ensure!(junit.contains("tests=\"1\" failures=\"0\""), "{junit}");
    let radio = lab.on(1, &format!("iw dev {} info", lab.interface(1))).run()?;
    ensure!(radio.contains("type managed"), "{radio}");
    Ok(())
}
