//! The duplicates that calls in flight go on with, after the program has closed their descriptor.

use super::query::stat;
use crate::scheduler::runtime;
use crate::sys::{gate, syscall};
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

static USES_RECORD_LOCKS: AtomicBool = AtomicBool::new(false);

/// Notes that the program uses POSIX record locks. From then on no regular file gets a duplicate,
/// because closing the duplicate would release every such lock that the process has on the file.
pub(crate) fn note_record_locks() {
    USES_RECORD_LOCKS.store(true, Ordering::Relaxed);
}

pub(crate) struct Duplicate {
    fd: RawFd,
    /// False once the program has closed this number too.
    pub(super) is_ours: AtomicBool,
}

impl Duplicate {
    /// Makes a duplicate of `fd` whose number is not among those that are `closing`.
    pub(super) fn of(fd: RawFd, closing: &RangeInclusive<u32>) -> Option<Arc<Self>> {
        let is_regular = |stat: libc::stat| stat.st_mode & libc::S_IFMT == libc::S_IFREG;
        if USES_RECORD_LOCKS.load(Ordering::Relaxed) && stat(fd).is_ok_and(is_regular) {
            return None;
        }
        // Programs expect `open` to give them the lowest numbers next, so a high number is best.
        let least_numbers = [closing.end().saturating_add(1).max(512), 3];
        least_numbers.into_iter().find_map(|least| {
            // SAFETY: the call takes no pointers.
            let copy = unsafe { syscall!(SYS_fcntl, fd, libc::F_DUPFD_CLOEXEC, least) }.ok()?;
            let copy = Self { fd: copy as RawFd, is_ours: AtomicBool::new(true) };
            (!closing.contains(&(copy.fd as u32))).then(|| Arc::new(copy))
        })
    }
}

impl AsRawFd for Duplicate {
    fn as_raw_fd(&self) -> RawFd {
        self.fd
    }
}

impl Drop for Duplicate {
    fn drop(&mut self) {
        if *self.is_ours.get_mut() {
            // The file may stay open under another number, and would then stay in our epoll too.
            if gate::parks() {
                let _closed = gate::close();
                runtime::get().reactor.deregister(self.fd);
            }
            // SAFETY: the descriptor was made for this value, and is still open.
            let _ = unsafe { syscall!(SYS_close, self.fd) };
        }
    }
}
