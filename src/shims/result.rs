//! The kernel's way to report a result, and libc's.

use crate::sys::Errno;

/// The result of a system call.
pub(super) type SysResult = Result<usize, Errno>;

/// Reports a result as libc does: the value, or -1 with `errno` set.
pub(super) fn report(outcome: SysResult) -> isize {
    match outcome {
        Ok(value) => value as isize,
        Err(errno) => {
            errno.set();
            -1
        }
    }
}

pub(super) fn report_int(outcome: SysResult) -> std::ffi::c_int {
    report(outcome) as _
}

/// Calls libc, and turns its report back into a result with `errno` as it was.
pub(super) fn capture<T: TryInto<usize>>(call: impl FnOnce() -> T) -> SysResult {
    let before = Errno::last();
    let outcome = call().try_into().map_err(|_| Errno::last());
    before.set();
    outcome
}
