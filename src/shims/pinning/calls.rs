//! libc's functions for the system calls that [`rules`](super::rules) lists.

use super::guard::{guarded, note_change, pin};
use super::rules::Arguments;
use super::thread_id::{self, Named};
use crate::shims::result::{capture, report, report_int};
use crate::sys::{Errno, kernel, kernel::pad};
use crate::thread_state::{baseline, rights::Change};
use libc::{c_int, c_long, c_uint, c_void, pid_t};

/// Makes a call whose function returns an `int`, and -1 for an error.
fn through_rules<const N: usize>(
    number: c_long,
    arguments: [usize; N],
    make: impl FnOnce(Arguments) -> c_int,
) -> c_int {
    report_int(guarded(number, pad(arguments), |arguments| capture(|| make(arguments))))
}

/// Makes `setfsuid` or `setfsgid`. They cannot report an error, and a caller that went on with its
/// old identity would act with more rights than it means to.
fn set_file_identity(number: c_long, id: c_uint, set: impl FnOnce() -> c_int) -> c_int {
    match guarded(number, pad([id as usize]), |_| Ok(set() as c_uint as usize)) {
        Ok(before) => before as c_int,
        Err(_) => kernel::fatal(format_args!(
            "setfsuid and setfsgid cannot report that, so the process ends"
        )),
    }
}

/// What `capget` and `capset` take first.
#[repr(C)]
pub(crate) struct Header {
    format: u32,
    thread: pid_t,
}

/// Calls `call` with a header whose thread the kernel knows, even after the caller has been pinned.
///
/// # Safety
/// `header` must be null or valid.
unsafe fn naming_known_thread(
    header: *mut Header,
    call: impl FnOnce(*mut Header) -> c_int,
) -> c_int {
    // SAFETY: `header` is null or valid.
    let Some(given) = (unsafe { header.as_mut() }) else { return call(header) };
    let thread = match thread_id::whom(given.thread) {
        Named::Caller => 0,
        Named::Unpinned(_) => baseline::reference_thread() as pid_t,
        Named::OsThread(id) => id,
    };
    let mut known = Header { format: given.format, thread };
    let status = call(&mut known);
    if known.format != given.format {
        // The kernel has answered with the format that it prefers.
        given.format = known.format;
    }
    status
}

/// The id of the OS thread that a signal is to be tied to. If the id names the caller, this pins it.
pub(crate) fn signal_target(call: &'static str, id: pid_t) -> Result<pid_t, Errno> {
    match thread_id::whom(id) {
        Named::Caller if id != 0 => pin(call).map(|()| kernel::thread_id() as pid_t),
        Named::OsThread(id) => Ok(id),
        _ => Ok(id),
    }
}

shims! {
    unsafe extern "C" fn setfsuid(user: c_uint) -> c_int {
        set_file_identity(libc::SYS_setfsuid, user, || original(user))
    }

    unsafe extern "C" fn setfsgid(group: c_uint) -> c_int {
        set_file_identity(libc::SYS_setfsgid, group, || original(group))
    }

    unsafe extern "C" fn capset(header: *mut Header, sets: *const c_void) -> c_int {
        naming_known_thread(header, |header| through_rules(libc::SYS_capset, [], |_| original(header, sets)))
    }

    unsafe extern "C" fn capget(header: *mut Header, sets: *mut c_void) -> c_int {
        naming_known_thread(header, |header| original(header, sets))
    }

    unsafe extern "C" fn unshare(flags: c_int) -> c_int {
        through_rules(libc::SYS_unshare, [flags as usize], |_| original(flags))
    }

    unsafe extern "C" fn setns(fd: c_int, kind: c_int) -> c_int {
        through_rules(libc::SYS_setns, [], |_| original(fd, kind))
    }

    unsafe extern "C" fn personality(persona: usize) -> c_int {
        through_rules(libc::SYS_personality, [persona], |_| original(persona))
    }

    unsafe extern "C" fn pkey_alloc(flags: c_uint, access: c_uint) -> c_int {
        through_rules(libc::SYS_pkey_alloc, [], |_| original(flags, access))
    }

    // It writes a register, and makes no system call.
    unsafe extern "C" fn pkey_set(key: c_int, access: c_uint) -> c_int {
        let result = pin("pkey_set").and_then(|()| capture(|| original(key, access)));
        if result.is_ok() {
            note_change(Change::Other);
        }
        report_int(result)
    }

    // Its result may be any word, so only the refusal to pin is reported here.
    unsafe extern "C" fn ptrace(request: c_uint, process: pid_t, address: usize, data: usize) -> c_long {
        let make = |_| Ok(original(request, process, address, data) as usize);
        report(guarded(libc::SYS_ptrace, pad([request as usize]), make)) as c_long
    }

    unsafe extern "C" fn sched_getaffinity(thread: pid_t, size: usize, set: *mut c_void) -> c_int where (thread != 0) {
        through_rules(libc::SYS_sched_getaffinity, [thread as usize], |[thread, ..]| original(thread as pid_t, size, set))
    }

    unsafe extern "C" fn sched_getparam(thread: pid_t, parameters: *mut c_void) -> c_int where (thread != 0) {
        through_rules(libc::SYS_sched_getparam, [thread as usize], |[thread, ..]| original(thread as pid_t, parameters))
    }

    unsafe extern "C" fn sched_rr_get_interval(thread: pid_t, time: *mut c_void) -> c_int where (thread != 0) {
        through_rules(libc::SYS_sched_rr_get_interval, [thread as usize], |[thread, ..]| original(thread as pid_t, time))
    }

    // glibc has this function only from 2.41 on.
    unsafe extern "C" fn sched_setattr(thread: pid_t, attributes: usize, flags: c_uint) -> c_int {
        let make = |arguments| Errno::decode(crate::arch::syscall(libc::SYS_sched_setattr, arguments));
        report_int(guarded(libc::SYS_sched_setattr, pad([thread as usize, attributes, flags as usize]), make))
    }
}

#[cfg(target_arch = "x86_64")]
mod x86_64 {
    use super::through_rules;
    use libc::c_int;

    shims! {
        unsafe extern "C" fn arch_prctl(code: c_int, argument: usize) -> c_int {
            through_rules(libc::SYS_arch_prctl, [code as usize], |_| original(code, argument))
        }

        unsafe extern "C" fn iopl(level: c_int) -> c_int {
            through_rules(libc::SYS_iopl, [], |_| original(level))
        }

        unsafe extern "C" fn ioperm(first: usize, count: usize, is_allowed: c_int) -> c_int {
            through_rules(libc::SYS_ioperm, [], |_| original(first, count, is_allowed))
        }
    }
}
