//! Regular files, which cannot be polled. What the page cache can serve is done in place, and the
//! rest on a helper thread.

use super::buffers::{Buffers, single};
use super::descriptor::status_flags;
use super::retry::take_turns;
use super::transfer::{HERE, Transfer, means_no_nowait};
use crate::scheduler::offload;
use crate::scheduler::pool::helpers::Helpers;
use crate::scheduler::reactor::Direction;
use crate::shims::result::SysResult;
use crate::sys::{gate, syscall};
use libc::{c_int, c_uint, c_void, off_t};
use std::os::fd::RawFd;

/// Copying more than this is worth a hand-off, cached or not.
const LARGE_TRANSFER: usize = 4 << 20;

/// Makes a call on a helper thread.
///
/// # Safety
/// `call` must only call libc or the kernel.
pub(super) unsafe fn off_carrier<R>(call: impl FnOnce() -> R) -> R {
    // SAFETY: such a call does not mind which thread makes it, and does not unwind.
    unsafe { offload(Helpers::Files, call) }
}

fn is_in_memory(fd: RawFd) -> bool {
    // SAFETY: zeroes are a valid `statfs`, whose layout is the kernel's on both targets.
    unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        syscall!(SYS_fstatfs, fd, &raw mut system).is_ok()
            && [libc::TMPFS_MAGIC, libc::PROC_SUPER_MAGIC, libc::SYSFS_MAGIC]
                .contains(&system.f_type)
    }
}

/// Whether the end of what a read would cover is in memory. The read itself is not tried: stopping
/// half-way would tear it, where another task shares the file's position.
fn is_cached(fd: RawFd, offset: off_t, length: usize, file_size: off_t) -> bool {
    // SAFETY: the call takes no pointers.
    let position = || unsafe { syscall!(SYS_lseek, fd, 0, libc::SEEK_CUR) }.unwrap_or(0) as off_t;
    let start = if offset == HERE { position() } else { offset };
    let last = start.saturating_add_unsigned(length as u64).min(file_size).max(1) - 1;
    let mut byte = 0u8;
    let probe = Transfer { direction: Direction::Read, offset: last, flags: libc::RWF_NOWAIT };
    // SAFETY: the buffer has that length.
    match unsafe { probe.once(fd, (&single((&raw mut byte).cast(), 1), 1), 0) } {
        Err(errno) => means_no_nowait(errno) && is_in_memory(fd),
        Ok(_) => true,
    }
}

/// # Safety
/// The buffers must be valid for the kernel.
pub(super) unsafe fn transfer(
    transfer: Transfer,
    fd: RawFd,
    file_size: off_t,
    buffers: &Buffers,
) -> SysResult {
    take_turns();
    let is_quick = || match transfer.direction {
        _ if buffers.len() > LARGE_TRANSFER => false,
        Direction::Write => {
            transfer.flags & (libc::RWF_DSYNC | libc::RWF_SYNC) == 0
                && status_flags(fd).is_ok_and(|flags| flags & (libc::O_DSYNC | libc::O_DIRECT) == 0)
        }
        _ => is_cached(fd, transfer.offset, buffers.len(), file_size),
    };
    // SAFETY: the caller's promise.
    unsafe {
        let call = || transfer.once(fd, buffers.list(), 0);
        if !gate::parks() || is_quick() { call() } else { off_carrier(call) }
    }
}

shims! {
    unsafe extern "C" fn fsync(fd: c_int) -> c_int where (gate::parks()) {
        off_carrier(|| real::fsync(fd))
    }

    unsafe extern "C" fn fdatasync(fd: c_int) -> c_int where (gate::parks()) {
        off_carrier(|| real::fdatasync(fd))
    }

    unsafe extern "C" fn syncfs(fd: c_int) -> c_int where (gate::parks()) {
        off_carrier(|| real::syncfs(fd))
    }

    unsafe extern "C" fn sync_file_range(fd: c_int, offset: off_t, length: off_t, flags: c_uint) -> c_int where (gate::parks()) {
        off_carrier(|| real::sync_file_range(fd, offset, length, flags))
    }

    unsafe extern "C" fn msync(start: *mut c_void, length: usize, flags: c_int) -> c_int
    where (gate::parks() && flags & libc::MS_SYNC != 0) {
        off_carrier(|| real::msync(start, length, flags))
    }

    unsafe extern "C" fn fallocate(fd: c_int, mode: c_int, offset: off_t, length: off_t) -> c_int where (gate::parks()) {
        off_carrier(|| real::fallocate(fd, mode, offset, length))
    }

    unsafe extern "C" fn fallocate64(fd: c_int, mode: c_int, offset: off_t, length: off_t) -> c_int {
        fallocate(fd, mode, offset, length)
    }

    unsafe extern "C" fn posix_fallocate(fd: c_int, offset: off_t, length: off_t) -> c_int where (gate::parks()) {
        off_carrier(|| real::posix_fallocate(fd, offset, length))
    }

    unsafe extern "C" fn posix_fallocate64(fd: c_int, offset: off_t, length: off_t) -> c_int {
        posix_fallocate(fd, offset, length)
    }
}
