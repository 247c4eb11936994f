//! Locks on files and on ranges of them. The kernel tells only a blocked thread that such a lock is
//! free. So the tasks that want the same lock queue up, and a helper blocks for the first of them.

use super::call::on_file;
use crate::scheduler::Reason;
use crate::shims::exclusive::Resource;
use crate::shims::fd::duplicate::note_record_locks;
use crate::shims::fd::query::{position, stat};
use crate::shims::fd::record;
use crate::shims::polling::poll_or_block;
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::{exclusive, pinning};
use crate::sys::gate;
use libc::{c_int, off_t};
use std::os::fd::RawFd;

/// Takes a lock through `lock`, which blocks only if its second argument is true. `request`
/// describes the lock, and two requests that could be granted at different times must differ. It is
/// called only once the kernel has accepted the call.
///
/// # Safety
/// `lock` must only call libc.
unsafe fn lock_file(
    fd: RawFd,
    request: impl FnOnce(RawFd) -> [i64; 4],
    lock: impl Fn(RawFd, bool) -> c_int,
) -> c_int {
    report_int(on_file(fd, |file| {
        let unless = |unsettled: &[c_int], waits| {
            let result = file.with_fd(|fd| capture(|| lock(fd, waits)));
            Some(result).filter(|result: &SysResult| {
                !result.is_err_and(|errno| unsettled.contains(&errno.0))
            })
        };
        let attempt = || unless(&[libc::EAGAIN, libc::EACCES], false);
        if let Some(result) = attempt() {
            return result;
        }
        let (stat, request) = file.with_fd(|fd| stat(fd).map(|stat| (stat, request(fd))))?;
        let resource = Resource::FileLock { file: (stat.st_dev, stat.st_ino), request };
        // SAFETY: `lock` only calls libc.
        let wait =
            || unsafe { poll_or_block(Reason::FileLock, attempt, || unless(&[libc::EINTR], true)) };
        // The caller may be changing a lock that it holds, and the tasks in the queue may be
        // waiting for that very lock. Queueing behind them would deadlock.
        if may_hold_lock(file.with_fd(|fd| fd)) {
            wait()
        } else {
            exclusive::run(resource, Reason::FileLock, wait)
        }
    }))
}

fn may_hold_lock(fd: RawFd) -> bool {
    let _closed = gate::close();
    std::fs::read_to_string(format!("/proc/self/fdinfo/{fd}"))
        .map_or(true, |it| it.contains("lock:"))
}

/// # Safety
/// `original` must be `fcntl`, and the arguments must be valid for it, with a command that waits
/// for a lock.
unsafe fn lock_record(
    fd: RawFd,
    command: c_int,
    record: usize,
    original: unsafe fn(c_int, c_int, usize) -> c_int,
) -> c_int {
    let at_once = if command == libc::F_SETLKW { libc::F_SETLK } else { libc::F_OFD_SETLK };
    // SAFETY: the record is read only after the kernel has accepted it, and `original` only calls
    // libc.
    unsafe {
        let request = |fd| {
            let libc::flock { l_type, l_whence, l_start, l_len, .. } =
                (record as *const libc::flock).read();
            let origin = if c_int::from(l_whence) == libc::SEEK_CUR { position(fd) } else { 0 };
            [
                command.into(),
                i64::from(l_type) << 16 | i64::from(l_whence),
                origin.wrapping_add(l_start),
                l_len,
            ]
        };
        lock_file(fd, request, |fd, waits| {
            original(fd, if waits { command } else { at_once }, record)
        })
    }
}

/// # Safety
/// `original` must be `lockf`.
unsafe fn lock_from_here(
    fd: RawFd,
    length: off_t,
    original: unsafe fn(c_int, c_int, off_t) -> c_int,
) -> c_int {
    let command = |waits| if waits { libc::F_LOCK } else { libc::F_TLOCK };
    // SAFETY: the call takes no pointers.
    unsafe {
        lock_file(
            fd,
            |fd| [-1, 0, position(fd), length],
            |fd, waits| original(fd, command(waits), length),
        )
    }
}

const F_SETOWN_EX: c_int = 15;

/// Sets who gets a file's signals. The owner is a kind and an id.
///
/// # Safety
/// `owner` must be null or readable.
unsafe fn set_owner(
    owner: *const [c_int; 2],
    set: impl FnOnce(*const [c_int; 2]) -> c_int,
) -> SysResult {
    const F_OWNER_TID: c_int = 0;
    // SAFETY: `owner` is null or readable.
    let Some(&[F_OWNER_TID, id]) = (unsafe { owner.as_ref() }) else {
        return capture(|| set(owner));
    };
    let owner = [F_OWNER_TID, pinning::signal_target("fcntl(F_SETOWN_EX)", id)?];
    capture(|| set(&owner))
}

/// Notes what an `fcntl` is about to change, and says whether it must go through our shim.
fn inspect_fcntl(fd: c_int, command: c_int) -> bool {
    if command == libc::F_SETFL {
        record::invalidate_readiness(fd);
    }
    if matches!(command, libc::F_SETLK | libc::F_SETLKW) {
        note_record_locks();
    }
    command == F_SETOWN_EX
        || matches!(command, libc::F_SETLKW | libc::F_OFD_SETLKW) && gate::parks()
}

/// The same for `lockf`.
fn inspect_lockf(command: c_int) -> bool {
    note_record_locks();
    command == libc::F_LOCK && gate::parks()
}

shims! {
    unsafe extern "C" fn flock(fd: c_int, operation: c_int) -> c_int
    where (gate::parks() && operation & (libc::LOCK_NB | libc::LOCK_UN) == 0) {
        let lock = |fd, waits| original(fd, if waits { operation } else { operation | libc::LOCK_NB });
        lock_file(fd, |_| [0, operation.into(), 0, 0], lock)
    }

    unsafe extern "C" fn fcntl | fcntl64(fd: c_int, command: c_int, argument: usize) -> c_int where (inspect_fcntl(fd, command)) {
        if command == F_SETOWN_EX {
            return report_int(set_owner(argument as _, |owner| original(fd, command, owner as usize)));
        }
        lock_record(fd, command, argument, original)
    }

    unsafe extern "C" fn lockf | lockf64(fd: c_int, command: c_int, length: off_t) -> c_int where (inspect_lockf(command)) {
        lock_from_here(fd, length, original)
    }

}
