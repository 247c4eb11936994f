//! The descriptors that the runtime itself has open. To the program they are numbers that are not in use.

use super::{aside, epoll};
use crate::sys::{Errno, fork, gate};
use std::os::fd::RawFd;

/// In a child they are just descriptors.
pub(crate) fn own_descriptors() -> Vec<RawFd> {
    let mut own = Vec::new();
    if epoll::numbers().is_some() && !fork::is_any_child() {
        own.extend(numbers());
        own.sort_unstable();
    }
    own
}

#[inline]
fn numbers() -> impl Iterator<Item = RawFd> {
    epoll::numbers().into_iter().flatten().chain(aside::DOORBELL.number())
}

#[inline]
pub(crate) fn is_own(fd: RawFd) -> bool {
    numbers().any(|own| own == fd) && !fork::is_any_child()
}

/// Moves one of them to another number, and leaves `fd` open for the caller to replace.
pub(crate) fn vacate(fd: RawFd) -> Result<(), Errno> {
    if gate::in_signal_handler() {
        // It may have interrupted the very thread that it would have to wait for.
        return Err(Errno(libc::EBUSY));
    }
    let errno = Errno::last();
    let moved =
        epoll::vacate(fd).map_err(|error| Errno(error.raw_os_error().unwrap_or(libc::EMFILE)));
    errno.set();
    moved.and(aside::vacate(fd))
}
