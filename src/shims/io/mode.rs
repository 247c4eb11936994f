//! Noticing that a descriptor's blocking mode is about to change. `fcntl` is in
//! [`file_lock`](crate::shims::io::file_lock).

use crate::shims::fd::record;
use libc::{c_int, c_ulong};

/// Always false, for a shim's condition.
#[inline]
pub(super) fn note_change(fd: c_int, is_change: bool) -> bool {
    if is_change {
        record::invalidate_readiness(fd);
    }
    false
}

shims! {
    unsafe extern "C" fn ioctl(fd: c_int, request: c_ulong, argument: usize) -> c_int where (note_change(fd, request == libc::FIONBIO)) {
        real::ioctl(fd, request, argument)
    }
}
