//! Random numbers, the clock, the identity of the network namespace, and control of child
//! processes.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use nix::sys::signal::{SigSet, Signal};
use nix::time::ClockId;
use ring::rand::{SecureRandom, SystemRandom};

pub(crate) fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).map_err(|_| io::Error::other("no random numbers"))?;
    Ok(bytes)
}

/// Time since boot, including time spent suspended. Setting the date does not affect the result.
pub(crate) fn uptime() -> Duration {
    ClockId::CLOCK_BOOTTIME.now().map_or(Duration::ZERO, Duration::from)
}

/// A string that identifies this boot and this network namespace. Kernels before 5.14 have no
/// namespace cookie, so there the string identifies only the boot.
pub(crate) fn namespace_identity() -> io::Result<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    let socket = UnixDatagram::unbound()?;
    let mut cookie = 0u64;
    let mut length = size_of_val(&cookie) as libc::socklen_t;
    // SAFETY: both pointers are to live locals, and `length` is the size of the first.
    unsafe {
        let value = (&raw mut cookie).cast();
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_NETNS_COOKIE,
            value,
            &mut length,
        );
    }
    Ok(format!("{}/{cookie}", boot.trim()))
}

/// Makes the kernel send SIGTERM to the child when the thread that spawns the child ends for any
/// reason.
pub(crate) fn tie_to_parent(command: &mut Command) -> &mut Command {
    let prepare = || {
        // A child inherits the signals that its parent has blocked.
        SigSet::empty().thread_set_mask()?;
        Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(prepare) }
}
