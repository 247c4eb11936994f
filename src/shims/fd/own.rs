//! The descriptors that the runtime itself has open. To the program they look like descriptor
//! numbers that are not in use: `close` fails on them, and `dup2` can take them.

use super::ppoll_watcher;
use crate::fibre;
use crate::scheduler::runtime;
use crate::sys::{Errno, fork, gate};
use crate::thread_state::rights;
use std::os::fd::RawFd;

fn numbers() -> impl Iterator<Item = RawFd> {
    let reactor = runtime::try_get().into_iter().flat_map(|runtime| runtime.reactor.descriptors());
    reactor.chain(ppoll_watcher::descriptors()).chain(fibre::guard_descriptor().number())
}

/// A child of `fork` or `vfork` has no runtime, so there the descriptors are ordinary ones.
pub(super) fn is_runtimes(fd: RawFd) -> bool {
    numbers().any(|own| own == fd) && !fork::is_any_child()
}

/// The runtime's descriptors, in ascending order.
pub(super) fn runtimes_descriptors() -> Vec<RawFd> {
    let mut own = if fork::is_any_child() { Vec::new() } else { numbers().collect() };
    own.sort_unstable();
    own
}

/// Moves one of the runtime's descriptors to another number. `fd` stays open, for the caller to
/// replace.
pub(super) fn vacate(fd: RawFd) -> Result<(), Errno> {
    if gate::in_signal_handler() {
        // Moving a descriptor allocates.
        return Err(Errno(libc::EBUSY));
    }
    if rights::own().has_own_descriptors {
        // The other threads would not have the descriptor's new number.
        return Err(Errno(libc::EBUSY));
    }
    let errno = Errno::last();
    let moved = runtime::get().reactor.vacate(fd);
    errno.set();
    moved.map_err(|error| Errno(error.raw_os_error().unwrap_or(libc::EMFILE)))?;
    fibre::guard_descriptor().vacate(fd)?;
    ppoll_watcher::vacate(fd)
}
