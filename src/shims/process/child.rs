//! Waiting for child processes. `fork` needs no shim: see [`crate::sys::fork`].

use crate::scheduler::Reason;
use crate::scheduler::reactor::{Direction, holding};
use crate::shims::deadline::{Deadline, poll_for};
use crate::shims::io::Waiting;
use crate::shims::result::{SysResult, capture, report_int};
use crate::sys::{gate, syscall};
use libc::{WNOHANG, c_int, id_t, idtype_t, pid_t, rusage, siginfo_t};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;

/// Repeats `attempt` until it finds a child. The exit of one known child is announced by its pidfd,
/// and anything else is polled for.
fn await_child(
    pid: Option<pid_t>,
    options: c_int,
    attempt: impl Fn() -> Option<SysResult>,
) -> SysResult {
    let only_exit = options & (libc::WUNTRACED | libc::WCONTINUED) == 0;
    let open = |pid: pid_t| {
        // SAFETY: the call takes no pointers, and nobody else has the new descriptor.
        unsafe { syscall!(SYS_pidfd_open, pid, 0).map(|fd| OwnedFd::from_raw_fd(fd as RawFd)).ok() }
    };
    if let Some(outcome) = attempt() {
        return outcome;
    }
    if let Some(pidfd) = pid.filter(|&pid| pid > 0 && only_exit).and_then(open) {
        let mut waiting = Waiting::new(Reason::Process, Deadline::NEVER);
        // A tracer is also told of stops, so even this wait looks now and then.
        waiting.polls = true;
        // If the task is interrupted it polls.
        let found = holding(pidfd.as_raw_fd(), |file| {
            let wait = || waiting.wait(std::slice::from_ref(file), |_| Direction::Read).ok();
            std::iter::from_fn(wait).find_map(|()| attempt())
        });
        if let Some(result) = found {
            return result;
        }
    }
    poll_for(Reason::Process, attempt)
}

shims! {
    unsafe extern "C" fn wait4(pid: pid_t, status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t
    where (gate::parks() && options & WNOHANG == 0) {
        let attempt = || capture(|| real::wait4(pid, status, options | WNOHANG, usage));
        report_int(await_child(Some(pid), options, || Some(attempt()).filter(|&outcome| outcome != Ok(0))))
    }

    unsafe extern "C" fn wait3(status: *mut c_int, options: c_int, usage: *mut rusage) -> pid_t where (gate::parks()) {
        wait4(-1, status, options, usage)
    }

    unsafe extern "C" fn waitpid(pid: pid_t, status: *mut c_int, options: c_int) -> pid_t where (gate::parks()) {
        wait4(pid, status, options, ptr::null_mut())
    }

    unsafe extern "C" fn wait(status: *mut c_int) -> pid_t where (gate::parks()) {
        waitpid(-1, status, 0)
    }

    unsafe extern "C" fn waitid(kind: idtype_t, id: id_t, info: *mut siginfo_t, options: c_int) -> c_int
    where (gate::parks() && options & WNOHANG == 0) {
        let mut spare: siginfo_t = std::mem::zeroed();
        let info = if info.is_null() { &raw mut spare } else { info };
        report_int(await_child((kind == libc::P_PID).then_some(id as pid_t), options, || {
            let outcome = capture(|| real::waitid(kind, id, info, options | WNOHANG));
            (outcome.is_err() || (*info).si_pid() != 0).then_some(outcome)
        }))
    }
}
