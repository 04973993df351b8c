//! Runs the host's own programs, above all to start and stop srpd's systemd service.

use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::failure::{Failure, Kind};
use crate::output::printable;

const UNIT: &str = "srpd.service";

/// Runs a program with its output discarded, and returns whether it succeeded.
pub(super) fn run(program: &str, arguments: &[&str]) -> bool {
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    command.status().is_ok_and(|status| status.success())
}

/// Repeats `attempt` until it succeeds. After `limit`, returns its last error.
pub(super) fn wait_for<T, E>(
    limit: Duration,
    mut attempt: impl FnMut() -> Result<T, E>,
) -> Result<T, E> {
    let deadline = Instant::now() + limit;
    loop {
        match attempt() {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(250)),
            outcome => return outcome,
        }
    }
}

/// Whether a unit has finished starting, and has not stopped.
pub(super) fn is_active(unit: &str) -> bool {
    run("systemctl", &["is-active", "--quiet", unit])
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
    if run("systemctl", &[verb, UNIT]) {
        return Ok(());
    }
    let cause =
        format!("`systemctl {verb} srpd` failed: see `srpctl doctor` and `journalctl -u srpd`");
    Err(Failure::new(Kind::Failed, cause + &last_words().unwrap_or_default()))
}

/// The last line that srpd logged, for an operator who sees only the result of an unattended join.
fn last_words() -> Option<String> {
    let options = ["--boot", "--identifier=srpd", "--lines=1", "--output=cat", "--quiet"];
    let line = Command::new("journalctl").args(options).output().ok()?.stdout;
    let line = printable(String::from_utf8_lossy(&line).trim());
    (!line.is_empty()).then(|| format!(". Its log ends: {line}"))
}
