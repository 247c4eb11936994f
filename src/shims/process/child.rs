//! Waiting for child processes. `fork` needs no shim: see [`crate::sys::fork`].

use super::exit_watcher;
use crate::scheduler::{Deadline, Reason, reactor::Direction};
use crate::shims::exclusive::Resource;
use crate::shims::io::{Waiting, on_file};
use crate::shims::polling::poll_or_block;
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::{exclusive, interrupt};
use crate::sys::{gate, kernel, syscall};
use libc::{WNOHANG, c_int, id_t, idtype_t, pid_t, rusage, siginfo_t};
use scopeguard::defer;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// Pidfds may take this fraction of the descriptors that the program is allowed.
const SHARE_OF_DESCRIPTORS: u64 = 8;

/// Repeats `attempt` until it finds something. The other arguments are `waitid`'s.
fn await_child(
    kind: idtype_t,
    id: id_t,
    options: c_int,
    attempt: impl Fn() -> Option<SysResult>,
) -> SysResult {
    interrupt::cancellation_point();
    if let Some(result) = attempt() {
        return result;
    }
    if kind == libc::P_PID && options & libc::WCONTINUED == 0 {
        return await_end(id as pid_t, options, attempt);
    }
    let await_change = || {
        let _ = kernel::peek_at_children(kind, id, options);
        None
    };
    // SAFETY: it is a system call.
    exclusive::run(Resource::Children { kind, id, options }, Reason::Process, || unsafe {
        poll_or_block(Reason::Process, attempt, await_change)
    })
}

/// Waits for one child to exit or stop. An exit makes the child's pidfd readable. For a stop, or if
/// there is no pidfd, the [`exit_watcher`] wakes us.
fn await_end(pid: pid_t, options: c_int, attempt: impl Fn() -> Option<SysResult>) -> SysResult {
    static PIDFDS: AtomicUsize = AtomicUsize::new(0);
    let budget = kernel::soft_limit(libc::RLIMIT_NOFILE) / SHARE_OF_DESCRIPTORS;
    let is_in_budget = (PIDFDS.fetch_add(1, Ordering::Relaxed) as u64) < budget;
    defer!(PIDFDS.fetch_sub(1, Ordering::Relaxed););
    // SAFETY: the call takes no pointers, and nobody else has the new descriptor.
    let open = || unsafe {
        syscall!(SYS_pidfd_open, pid, 0).map(|fd| OwnedFd::from_raw_fd(fd as RawFd)).ok()
    };
    let pidfd = (is_in_budget && options & libc::WSTOPPED == 0).then(open).flatten();

    // If the caller traces the child, `waitid` also reports its stops, and nothing announces those.
    // So the wait also polls, more and more rarely.
    let until_found = |wait: &mut dyn FnMut(Deadline)| {
        let mut pauses = [2, 16, 128, 300].into_iter();
        loop {
            wait(Deadline::after_in_real_time(Duration::from_millis(
                pauses.next().unwrap_or(30_000),
            )));
            if let Some(result) = attempt() {
                return result;
            }
            interrupt::check(Reason::Process, Deadline::NEVER)?;
        }
    };
    match pidfd {
        Some(pidfd) => on_file(pidfd.as_raw_fd(), |file| {
            let arm = |_, waker| file.arm(Direction::Read, waker);
            let mut waiting = Waiting::new(Reason::Process, Deadline::NEVER);
            let result = until_found(&mut |deadline| {
                _ = waiting.until(deadline).wait(std::slice::from_ref(file), arm)
            });
            if file.with_fd(|fd| fd) != pidfd.as_raw_fd() {
                // The program has closed the number, and may have used it again.
                std::mem::forget(pidfd);
            }
            result
        }),
        None => exit_watcher::watching(pid, options, until_found),
    }
}

/// Waits as `wait4` does, by turning its `pid` into the arguments of `waitid`.
fn await_pid(pid: pid_t, options: c_int, original: impl Fn(c_int) -> pid_t) -> pid_t {
    let (kind, id) = match pid {
        -1 => (libc::P_ALL, 0),
        1.. => (libc::P_PID, pid),
        _ => (libc::P_PGID, pid.wrapping_neg()),
    };
    let attempt =
        || Some(capture(|| original(options | WNOHANG))).filter(|&result| result != Ok(0));
    report_int(await_child(kind, id as id_t, options | libc::WEXITED, attempt))
}

shims! {
    unsafe extern "C" fn wait4(pid: pid_t, status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t
    where (gate::parks() && options & WNOHANG == 0) {
        await_pid(pid, options, |options| real::wait4(pid, status, options, usage))
    }

    unsafe extern "C" fn wait3(status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t where (gate::parks()) {
        wait4(-1, status, options, usage)
    }

    unsafe extern "C" fn waitpid(pid: pid_t, status: *mut c_int, options: c_int) -> pid_t where (gate::parks() && options & WNOHANG == 0) {
        await_pid(pid, options, |options| real::waitpid(pid, status, options))
    }

    unsafe extern "C" fn wait(status: *mut c_int) -> pid_t where (gate::parks()) {
        waitpid(-1, status, 0)
    }

    unsafe extern "C" fn waitid(kind: idtype_t, id: id_t, info: *mut siginfo_t, options: c_int) -> c_int
    where (gate::parks() && options & WNOHANG == 0) {
        let mut spare: siginfo_t = std::mem::zeroed();
        let info = if info.is_null() { &raw mut spare } else { info };
        report_int(await_child(kind, id, options, || {
            let outcome = capture(|| real::waitid(kind, id, info, options | WNOHANG));
            (outcome.is_err() || (*info).si_pid() != 0).then_some(outcome)
        }))
    }
}
