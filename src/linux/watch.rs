//! Descriptors that tokio waits on.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Netlink;
use super::frames::FrameSocket;

/// # Safety
///
/// The value owns one open descriptor, and `as_raw_fd` gives that one until the value is dropped.
pub(crate) unsafe trait OwnsDescriptor: AsRawFd {}

// SAFETY: a `File` is its descriptor.
unsafe impl OwnsDescriptor for File {}
// SAFETY: its socket is opened by its constructors and never replaced.
unsafe impl OwnsDescriptor for Netlink {}
// SAFETY: its handle is opened by `open` and never replaced.
unsafe impl OwnsDescriptor for FrameSocket {}

pub(crate) fn watch<T: OwnsDescriptor>(source: T) -> io::Result<AsyncFd<T>> {
    // A packet socket signals transmit status as priority data, which tokio counts as readable.
    let interest = Interest::READABLE | Interest::PRIORITY;
    // SAFETY: `OwnsDescriptor` promises what tokio asks, and no caller swaps the inner value.
    Ok(unsafe { AsyncFd::register_with_interest(source, interest) }?)
}
