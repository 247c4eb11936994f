//! Locks on files and on their records.

use crate::scheduler::Reason;
use crate::shims::deadline::poll_for;
use crate::shims::result::{SysResult, capture, report_int};
use crate::sys::gate;
use libc::{c_int, off_t};

/// Polls for a file lock. On a thread, waiters could use up the helpers that the holder needs.
fn lock_file(busy: &[c_int], attempt: impl Fn() -> c_int) -> c_int {
    let is_settled = |outcome: &SysResult| !outcome.is_err_and(|errno| busy.contains(&errno.0));
    report_int(poll_for(Reason::FileLock, || Some(capture(&attempt)).filter(is_settled)))
}

shims! {
    unsafe extern "C" fn flock(fd: c_int, operation: c_int) -> c_int
    where (gate::parks() && operation & (libc::LOCK_NB | libc::LOCK_UN) == 0) {
        lock_file(&[libc::EAGAIN], || real::flock(fd, operation | libc::LOCK_NB))
    }

    unsafe extern "C" fn fcntl(fd: c_int, command: c_int, argument: usize) -> c_int
    where (matches!(command, libc::F_SETLKW | libc::F_OFD_SETLKW) && gate::parks()) {
        let attempt = if command == libc::F_SETLKW { libc::F_SETLK } else { libc::F_OFD_SETLK };
        lock_file(&[libc::EAGAIN, libc::EACCES], || real::fcntl(fd, attempt, argument))
    }

    unsafe extern "C" fn fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int {
        fcntl(fd, command, argument)
    }

    unsafe extern "C" fn lockf(fd: c_int, command: c_int, length: off_t) -> c_int where (command == libc::F_LOCK && gate::parks()) {
        lock_file(&[libc::EAGAIN, libc::EACCES], || real::lockf(fd, libc::F_TLOCK, length))
    }

    unsafe extern "C" fn lockf64(fd: c_int, command: c_int, length: off_t) -> c_int {
        lockf(fd, command, length)
    }
}
