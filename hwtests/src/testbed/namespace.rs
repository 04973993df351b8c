//! An anonymous network namespace with no link to the machine's own network. The kernel deletes the
//! namespace when nothing uses it any more, so even a killed test leaves none behind.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns, unshare};

pub(crate) struct Namespace(File);

impl Namespace {
    pub(crate) fn new() -> Result<Self> {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET)
                .context("cannot make a network namespace: run as root")?;
            Ok(Self(File::open("/proc/thread-self/ns/net")?))
        };
        std::thread::spawn(create).join().map_err(|_| anyhow!("a thread panicked"))?
    }

    /// Runs `work` on a thread in the namespace. A socket that `work` opens stays in the namespace.
    pub(crate) fn enter<T: Send>(&self, work: impl FnOnce() -> io::Result<T> + Send) -> Result<T> {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            Ok(work()?)
        };
        std::thread::scope(|scope| scope.spawn(inside).join())
            .map_err(|_| anyhow!("a thread panicked"))?
    }

    pub(crate) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    pub(crate) fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.path())).arg(program);
        command
    }
}
