//! Starting and stopping srpd's systemd service.

use std::path::Path;
use std::process::{Command, Stdio};

use crate::failure::{Failure, Kind};

const UNIT: &str = "srpd.service";

/// Runs a program with its output discarded, and returns whether it succeeded.
pub(super) fn run(program: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.status().is_ok_and(|status| status.success())
}

pub(super) fn is_installed() -> bool {
    Path::new("/run/systemd/system").is_dir() && run("systemctl", &["cat", UNIT])
}

pub(super) fn stop() -> Result<(), Failure> {
    systemctl("stop")
}

pub(super) fn start() -> Result<(), Failure> {
    run("systemctl", &["reset-failed", UNIT]);
    systemctl("start")
}

fn systemctl(verb: &str) -> Result<(), Failure> {
    let cause =
        format!("`systemctl {verb} srpd` failed: see `srpctl doctor` and `journalctl -u srpd`");
    run("systemctl", &[verb, UNIT]).then_some(()).ok_or(Failure::new(Kind::Failed, cause))
}
