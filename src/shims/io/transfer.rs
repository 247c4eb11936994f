//! One system call that reads or writes.

use crate::scheduler::reactor::Direction::{self, Write};
use crate::shims::result::SysResult;
use crate::sys::{Errno, syscall};
use libc::{c_int, iovec, off_t};
use std::os::fd::RawFd;

/// The offset that means the file's own position.
pub(super) const AT_POSITION: off_t = -1;

/// A call to `preadv2` or `pwritev2`, of which all the others are special cases.
#[derive(Clone, Copy)]
pub(super) struct Transfer {
    pub(super) direction: Direction,
    pub(super) offset: off_t,
    pub(super) flags: c_int,
}

impl Transfer {
    /// # Safety
    /// The list and its buffers must be valid for the kernel.
    pub(super) unsafe fn once(
        self,
        fd: RawFd,
        (list, count): (*const iovec, usize),
        extra_flags: c_int,
    ) -> SysResult {
        let (offset, flags) = (self.offset, self.flags | extra_flags);
        // Where they will do, the older calls are used, because a sandbox may refuse the newer.
        // SAFETY: the list and its buffers are valid for the kernel.
        unsafe {
            match (self.direction, offset, flags) {
                (Write, AT_POSITION, 0) => syscall!(SYS_writev, fd, list, count),
                (Write, ..) => syscall!(SYS_pwritev2, fd, list, count, offset, 0, flags),
                (_, AT_POSITION, 0) => syscall!(SYS_readv, fd, list, count),
                _ => syscall!(SYS_preadv2, fd, list, count, offset, 0, flags),
            }
        }
    }
}

/// Whether the file, the kernel or a sandbox has refused `RWF_NOWAIT` itself.
pub(super) fn is_nowait_refusal(errno: Errno) -> bool {
    matches!(errno.0, libc::EOPNOTSUPP | libc::ENOSYS | libc::EPERM)
}
