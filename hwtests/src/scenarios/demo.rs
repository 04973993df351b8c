//! Checks `srpctl demo`. It runs inside a node's network namespace, so that even a faulty demo
//! cannot change the host's network.

use std::fs::{
    Permissions, {self},
};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use anyhow::{Result, ensure};
use nix::sys::signal::Signal;
use serde_json::json;

use super::control::NOBODY;
use crate::exec::Run;
use crate::lab::Lab;
use crate::paths::program;

super::scenarios! {
    demo_heals_without_root_or_other_programs: NAMESPACES, 1;
    demo_says_what_to_run_where_it_needs_root: NAMESPACES, 1;
    demo_cleans_up_on_ctrl_c: NAMESPACES, 1;
}

/// A command that runs the demo as `nobody`, with no other programs on its `PATH` and an empty
/// temporary folder. It sees a private `/dev/net/tun` whose permissions are `tun_mode`.
fn unprivileged(lab: &Lab, tun_mode: &str) -> Result<Command> {
    let folder = lab.path("demo");
    fs::create_dir(&folder)?;
    fs::set_permissions(&folder, Permissions::from_mode(0o777))?;
    Command::new("cp").args([program("srpctl"), lab.path("")]).run()?;
    let script = format!(
        "mount -t tmpfs tmpfs /dev/net && mknod -m {tun_mode} /dev/net/tun c 10 200 && \
         exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups \
         env PATH=/nowhere TMPDIR=\"$1\" \"$2\" --json demo"
    );
    let mut command = lab.on(0, "unshare --mount sh -c");
    command.args([&script, "sh"]).args([folder, lab.path("srpctl")]);
    Ok(command)
}

/// Without privileges, the demo must find its first route, find the alternative after the break,
/// and leave no files behind.
fn demo_heals_without_root_or_other_programs(lab: &mut Lab) -> Result<()> {
    let story = unprivileged(lab, "666")?.json()?;
    ensure!(story["route"]["path"] == json!(["base", "barn", "field", "drone"]), "{story}");
    ensure!(
        story["new_route"]["path"] == json!(["base", "barn", "mast", "gate", "drone"]),
        "{story}"
    );
    ensure!(fs::read_dir(lab.path("demo"))?.count() == 0, "the demo left files");
    Ok(())
}

/// Where only root may open the TUN device, the demo must fail and print the `sudo` command to use.
fn demo_says_what_to_run_where_it_needs_root(lab: &mut Lab) -> Result<()> {
    unprivileged(lab, "600")?.fails(77, &format!("sudo {:?} demo", lab.path("srpctl")))
}

/// After SIGINT in mid-run, the demo must leave no daemons, no files and no change to the network.
fn demo_cleans_up_on_ctrl_c(lab: &mut Lab) -> Result<()> {
    let (folder, before) = (lab.path("demo"), lab.network_state(0)?);
    fs::create_dir(&folder)?;
    let mut demo = lab.ours(0, "srpctl", "demo").env("TMPDIR", &folder).start()?;
    demo.wait_for_output("The answer came")?;
    let daemons = Command::new("pgrep").args(["-P", &demo.pid().to_string()]).run()?;
    ensure!(daemons.lines().count() == 6, "its daemons are {daemons}");
    demo.signal(Signal::SIGINT)?;
    let ended = demo.wait()?;
    ensure!(ended.stderr.contains("interrupted"), "{ended:?}");
    ensure!(
        daemons.lines().all(|pid| fs::metadata(format!("/proc/{pid}")).is_err()),
        "a daemon lives on"
    );
    ensure!(fs::read_dir(&folder)?.count() == 0, "the demo left files");
    lab.expect_network_state(0, &before)
}
