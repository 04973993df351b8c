//! Runs programs and waits for conditions, always with a deadline.
//!
//! - `login`: logs in to a real machine, and becomes root there.
//! - `process`: reads a running program's statistics from /proc.
//! - `remote`: runs a program on another machine through SSH.

pub(crate) mod login;
pub(crate) mod process;
pub(crate) mod remote;

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// The default deadline, which is long enough for an emulated machine under load. No passing test
/// waits this long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// Polls until `attempt` succeeds. At the deadline, returns the last attempt's error.
pub(crate) fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Ok(value) => return Ok(value),
            Err(error) if Instant::now() > deadline => {
                return Err(error.context(format!("gave up waiting until {what}")));
            }
            Err(_) => std::thread::sleep(Duration::from_millis(50)),
        }
    }
}

/// A program that has ended.
#[derive(Debug)]
pub(crate) struct Ended {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// A program that this process started. Dropping the value kills the program.
pub(crate) struct Running {
    child: Child,
    name: String,
    stdout: File,
    stderr: File,
}

fn contents(file: &File) -> Result<String> {
    // Reopen the file, so that reading does not move the offset at which the program writes.
    let mut file = File::open(format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file)))?;
    let mut bytes = Vec::new();
    file.rewind()?;
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

impl Running {
    pub(crate) fn stdout(&self) -> Result<String> {
        contents(&self.stdout)
    }

    /// The lines of standard output so far, without one that is still being written.
    pub(crate) fn lines(&self) -> Result<Vec<String>> {
        let printed = self.stdout()?;
        let whole = printed.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n'));
        Ok(whole.map(str::to_owned).collect())
    }

    pub(crate) fn stderr(&self) -> Result<String> {
        contents(&self.stderr)
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn has_ended(&mut self) -> Result<bool> {
        Ok(self.child.try_wait()?.is_some())
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> Result<()> {
        ensure!(!self.has_ended()?, "{} has ended: {}", self.name, self.stderr()?);
        // Only a remote program has a pipe for its input. The pipe leads to the agent, which
        // delivers the signal.
        if let Some(agent) = &mut self.child.stdin {
            return Ok(writeln!(agent, "{}", signal as i32)?);
        }
        Ok(kill(Pid::from_raw(self.child.id() as i32), signal)?)
    }

    pub(crate) fn wait(&mut self) -> Result<Ended> {
        self.wait_for(PATIENCE)
    }

    fn wait_for(&mut self, patience: Duration) -> Result<Ended> {
        let (deadline, mut pause) = (Instant::now() + patience, Duration::from_millis(1));
        while Instant::now() < deadline {
            if let Some(status) = self.child.try_wait()? {
                return Ok(Ended { status, stdout: self.stdout()?, stderr: self.stderr()? });
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(Duration::from_millis(20));
        }
        bail!("{} did not end: {}{}", self.name, self.stdout()?, self.stderr()?)
    }

    /// Waits for the program to exit successfully, and returns its standard output.
    pub(crate) fn finish(&mut self) -> Result<String> {
        let Ended { status, stdout, stderr } = self.wait()?;
        ensure!(status.success(), "{} failed ({status}): {stdout}{stderr}", self.name);
        Ok(stdout)
    }

    /// Like `wait` with a longer deadline, for a program that runs a whole test suite.
    pub(crate) fn wait_slowly(&mut self) -> Result<Ended> {
        self.wait_for(PATIENCE * 8)
    }

    pub(crate) fn finish_slowly(&mut self) -> Result<String> {
        self.wait_slowly()?;
        self.finish()
    }

    pub(crate) fn wait_for_output(&self, text: &str) -> Result<()> {
        eventually(&format!("{} prints {text:?}", self.name), || {
            let printed = self.stdout()? + &self.stderr()?;
            ensure!(printed.contains(text), "it printed: {printed}");
            Ok(())
        })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.child.stdin.take().is_some() {
            let _ = self.wait();
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) trait Run {
    fn start(&mut self) -> Result<Running>;

    /// Runs the program to its end, and returns its standard output. A non-zero exit status is an
    /// error.
    fn run(&mut self) -> Result<String> {
        self.start()?.finish()
    }

    fn json(&mut self) -> Result<serde_json::Value> {
        let output = self.run()?;
        serde_json::from_str(&output).with_context(|| format!("not JSON: {output}"))
    }

    /// Runs the program to its end, and checks that it exits with `code` and prints `cause` to
    /// standard error.
    fn fails(&mut self, code: i32, cause: &str) -> Result<()> {
        let ended = self.start()?.wait()?;
        let as_expected = ended.status.code() == Some(code) && ended.stderr.contains(cause);
        ensure!(as_expected, "expected exit code {code} and {cause:?}, but got {ended:?}");
        Ok(())
    }
}

impl Run for Command {
    fn start(&mut self) -> Result<Running> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        let mut remote = remote::unwrap(self)?;
        let name = match remote {
            Some(_) => format!("{:.100}", format!("{:?}", Vec::from_iter(self.get_args().skip(1)))),
            None => format!("{self:?}"),
        };
        let name = name.replace('"', "");
        let (command, order) = match &mut remote {
            Some((ssh, order)) => (ssh.stdin(Stdio::piped()), order.as_str()),
            None => (self.stdin(Stdio::null()), ""),
        };
        command.stdout(stdout.try_clone()?).stderr(stderr.try_clone()?);
        let mut child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        // Ignore a write error: it means that ssh has failed, and ssh's own message gives the
        // reason.
        let _ = child.stdin.as_mut().map(|agent| agent.write_all(order.as_bytes()));
        Ok(Running { child, name, stdout, stderr })
    }
}
