//! Blocking signals, waiting for them, and sending them to one thread.

use super::delivery;
use crate::scheduler;
use crate::scheduler::Deadline;
use crate::shims::virtual_pthread::{is_handle, own_handle};
use crate::shims::{interrupt::call_state, result::report_int};
use crate::sys::{Errno, clock, gate, objects};
use crate::thread_state::carried::{Attribute, about_to_change};
use crate::thread_state::main_mask;
use libc::{c_int, c_void, pthread_t, siginfo_t, sigset_t, timespec};
use std::sync::atomic::{AtomicPtr, Ordering};

fn changing_mask(change: impl FnOnce() -> c_int) -> c_int {
    about_to_change(Attribute::SignalMask);
    let status = change();
    delivery::note_mask();
    if main_mask::is_main() && !gate::is_closed() && main_mask::note_main_mask() {
        scheduler::spread_signal_mask();
    }
    status
}

/// Whether the caller, which is about to wait for signals, is a virtual thread. If it is the main
/// thread, no thread of ours may take them first.
fn waits_as_virtual_thread() -> bool {
    if main_mask::is_main() && !gate::is_closed() && main_mask::settle_main_mask() {
        scheduler::spread_signal_mask();
    }
    own_handle().is_some() && gate::parks()
}

/// glibc's `pthread_kill` of before 2.34, which fails for a thread that has ended.
static OLD_PTHREAD_KILL: AtomicPtr<c_void> = AtomicPtr::new(std::ptr::null_mut());

#[used]
#[unsafe(link_section = ".init_array")]
static FIND_OLD_PTHREAD_KILL: extern "C" fn() = {
    extern "C" fn find() {
        let old =
            crate::sys::real::next_in_version(c"pthread_kill", crate::arch::FIRST_GLIBC_VERSION);
        OLD_PTHREAD_KILL.store(old, Ordering::Relaxed);
    }
    find
};

/// # Safety
/// As for `pthread_kill`.
unsafe fn old_pthread_kill(thread: pthread_t, signal: c_int) -> c_int {
    type Function = unsafe extern "C-unwind" fn(pthread_t, c_int) -> c_int;
    // SAFETY: that is the function's signature, and the caller keeps its contract.
    unsafe {
        match std::mem::transmute::<*mut c_void, Option<Function>>(
            OLD_PTHREAD_KILL.load(Ordering::Relaxed),
        ) {
            Some(old) => old(thread, signal),
            None => real::pthread_kill(thread, signal),
        }
    }
}

shims! {
    unsafe extern "C" fn pthread_sigmask(how: c_int, set: *const sigset_t, before: *mut sigset_t) -> c_int where (!set.is_null()) {
        changing_mask(|| real::pthread_sigmask(how, set, before))
    }

    unsafe extern "C" fn sigprocmask(how: c_int, set: *const sigset_t, before: *mut sigset_t) -> c_int where (!set.is_null()) {
        changing_mask(|| real::sigprocmask(how, set, before))
    }

    unsafe extern "C" fn sigpending(set: *mut sigset_t) -> c_int where (own_handle().is_some()) {
        let status = real::sigpending(set);
        if status == 0 {
            *set.cast::<u64>() |= delivery::pending();
        }
        status
    }

    unsafe extern "C" fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int where (waits_as_virtual_thread()) {
        loop {
            match delivery::await_signal(set.cast::<u64>().read(), std::ptr::null_mut(), Deadline::NEVER) {
                Ok(taken) => {
                    signal.write(taken as c_int);
                    return 0;
                }
                Err(Errno(libc::EINTR)) if !call_state::observe_cancellation() => {}
                Err(errno) => return errno.0,
            }
        }
    }

    unsafe extern "C" fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int where (waits_as_virtual_thread()) {
        report_int(delivery::await_signal(set.cast::<u64>().read(), info, Deadline::NEVER))
    }

    unsafe extern "C" fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, time: *const timespec) -> c_int
    where (waits_as_virtual_thread() && time.as_ref().is_none_or(|time| clock::duration(time).is_some())) {
        let deadline = time.as_ref().and_then(clock::duration).map_or(Deadline::NEVER, Deadline::after);
        report_int(delivery::await_signal(set.cast::<u64>().read(), info, deadline))
    }

    unsafe extern "C" fn sigsuspend(mask: *const sigset_t) -> c_int where (own_handle().is_some() && gate::parks()) {
        delivery::with_mask(mask, || libc::pause())
    }

    unsafe extern "C" fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int {
        waits_as_virtual_thread();
        real::signalfd(fd, set, flags)
    }

    unsafe extern "C-unwind" fn pthread_kill(thread: pthread_t, signal: c_int) -> c_int where (is_handle(thread) || objects::has_old_pthread_kill()) {
        if is_handle(thread) { delivery::kill(thread, signal) } else { old_pthread_kill(thread, signal) }
    }

    // The value is not passed on.
    unsafe extern "C-unwind" fn pthread_sigqueue(thread: pthread_t, signal: c_int, value: usize) -> c_int where (is_handle(thread)) {
        delivery::kill(thread, signal)
    }

    unsafe extern "C-unwind" fn raise(signal: c_int) -> c_int where (own_handle().is_some()) {
        report_int(match delivery::kill(own_handle().unwrap_or_default(), signal) {
            0 => Ok(0),
            status => Err(Errno(status)),
        })
    }
}
