//! Running a program on another machine, through `hwtests agent` at the far end of SSH.
//!
//! The agent reads an `Order` from the first line of its standard input, and then one signal number
//! from each further line. When the input ends, the agent kills the program, so that no program
//! outlives its test or a broken connection.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::BufRead;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use crate::paths::{FOLDER_PREFIX, program};

/// The program name that marks a `Command` as remote. No such program exists, so a remote command
/// cannot be run locally by mistake.
const REMOTE_MARKER: &str = "/nonexistent/remote";

/// What the agent is to run.
#[derive(Serialize, Deserialize)]
struct Order {
    program: PathBuf,
    /// The program is one of this project's, so the agent runs the copy in its own folder.
    ours: bool,
    arguments: Vec<String>,
    /// The contents of the lab's files that the program needs, by their paths on the agent's
    /// machine.
    files: BTreeMap<PathBuf, String>,
}

/// How to reach the agent on one machine. It has no `Debug`, because it may hold a password.
#[derive(Serialize, Deserialize)]
pub(crate) struct Agent {
    /// The whole command line that starts the agent.
    pub start: Vec<String>,
    /// What that command reads before the agent runs.
    pub first_input: String,
    /// This run's own folder on the machine, which takes the place of the temporary folder here.
    pub folder: Option<PathBuf>,
}

impl Agent {
    /// A command that runs `program` on the agent's machine.
    pub(crate) fn command(&self, program: &OsStr) -> Command {
        let mut command = Command::new(REMOTE_MARKER);
        command.arg(serde_json::json!(self).to_string()).arg(program);
        command
    }
}

/// For a remote command, returns the local `ssh` command and the text to write to its input. `None`
/// for a local command.
pub(super) fn unwrap(command: &Command) -> Result<Option<(Command, String)>> {
    if command.get_program() != REMOTE_MARKER {
        return Ok(None);
    }
    let mut words = command.get_args().map(|word| word.to_string_lossy().into_owned());
    let agent: Agent = serde_json::from_str(&words.next().unwrap_or_default())?;
    let (path, arguments) =
        (PathBuf::from(words.next().unwrap_or_default()), Vec::from_iter(words));

    // The start of the path of every lab's file, on this machine and on the agent's.
    let labs_in = |folder: &Path| folder.join(FOLDER_PREFIX).to_string_lossy().into_owned();
    let here = labs_in(&tempfile::env::temp_dir());
    let there = agent.folder.as_deref().map_or(here.clone(), labs_in);
    let moved = |text: &str| text.replace(&here, &there);

    let named = arguments.iter().filter(|word| word.starts_with(&here)).map(Path::new);
    let with_keys = named.flat_map(|path| {
        [path.into(), path.with_file_name("member.toml"), path.with_file_name("member.key")]
    });
    let files = with_keys
        .filter_map(|path: PathBuf| {
            Some((moved(path.to_str()?).into(), fs::read_to_string(path).ok()?))
        })
        .collect();
    let ours = path.parent() == program("hwtests").parent();
    let arguments = arguments.iter().map(|word| moved(word)).collect();
    let order = Order { program: path, ours, arguments, files };
    let mut local = Command::new(&agent.start[0]);
    local.args(&agent.start[1..]);
    Ok(Some((local, format!("{}{}\n", agent.first_input, serde_json::json!(order)))))
}

pub(crate) fn agent() -> Result<()> {
    let mut line = String::new();
    std::io::stdin().read_line(&mut line)?;
    let order: Order = serde_json::from_str(&line)?;
    for (path, text) in order.files {
        // Write a temporary file and rename it, because a program under another agent may be
        // reading the file.
        let draft = path.with_extension(std::process::id().to_string());
        fs::create_dir_all(path.parent().context("no folder")?)?;
        let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        std::io::Write::write_all(&mut file, text.as_bytes())?;
        fs::rename(draft, path)?;
    }
    let name = order.program.file_name().context("no program")?.to_string_lossy();
    let mut command = Command::new(if order.ours { program(&name) } else { order.program.clone() });
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    command.args(order.arguments).env("PATH", path).stdin(Stdio::null()).process_group(0);
    let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
    let pid = Pid::from_raw(child.id() as i32);
    std::thread::spawn(move || {
        for line in std::io::stdin().lock().lines().map_while(Result::ok) {
            let _ = kill(
                pid,
                line.parse::<i32>().ok().and_then(|number| Signal::try_from(number).ok()),
            );
        }
        let _ = killpg(pid, Signal::SIGKILL);
    });
    let status = child.wait()?;
    std::process::exit(status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1))
}
