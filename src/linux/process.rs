//! Facts about this process, and control of its children.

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

/// Time since boot, suspends included. No setting of the date moves it.
pub(crate) fn uptime() -> Duration {
    ClockId::CLOCK_BOOTTIME.now().map_or(Duration::ZERO, Duration::from)
}

/// Names this network namespace in this boot. Kernels before 5.14 tell only the boot.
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

/// Has the kernel send the child SIGTERM when the thread that starts it ends, however it ends.
pub(crate) fn tie_to_parent(command: &mut Command) -> &mut Command {
    let prepare = || {
        // A child inherits the signals that its parent has blocked.
        SigSet::empty().thread_set_mask()?;
        Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGTERM)?)
    };
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(prepare) }
}
