//! Joining OS threads, and asking about the calling one.

use crate::fibre;
use crate::scheduler::Reason;
use crate::shims::deadline::{Deadline, poll_until};
use crate::sys::{clock, gate, glibc, host};
use libc::{c_int, c_void, clockid_t, pthread_attr_t, pthread_t, timespec};
use std::ptr;
use std::time::Duration;

/// The kernel announces a thread's exit only to its own futex waiters, so this polls.
///
/// # Safety
/// As for `pthread_clockjoin_np`.
unsafe fn join(
    thread: pthread_t,
    value: *mut *mut c_void,
    clock: clockid_t,
    time: *const timespec,
) -> c_int {
    let long_ago = clock::timespec(Duration::ZERO);
    // SAFETY: the caller's promise.
    unsafe {
        let Ok(deadline) = Deadline::of_timed_call(clock, time) else { return libc::EINVAL };
        let attempt = || {
            Some(real::pthread_timedjoin_np(thread, value, &long_ago))
                .filter(|&e| e != libc::ETIMEDOUT)
        };
        poll_until(Reason::Thread, deadline, attempt).unwrap_or(libc::ETIMEDOUT)
    }
}

fn is_self(thread: pthread_t) -> bool {
    // SAFETY: it has no preconditions.
    thread == unsafe { libc::pthread_self() }
}

/// The kernel knows nothing of a fibre, so for the caller it is asked about the OS thread.
fn known_to_kernel(thread: pthread_t) -> pthread_t {
    match host::home() {
        Some(home) if is_self(thread) => {
            home.wrapping_offset(glibc::get().descriptor.start) as pthread_t
        }
        _ => thread,
    }
}

shims! {
    unsafe extern "C" fn pthread_join(thread: pthread_t, value: *mut *mut c_void) -> c_int where (gate::parks()) {
        join(thread, value, libc::CLOCK_REALTIME, ptr::null())
    }

    unsafe extern "C" fn pthread_timedjoin_np(thread: pthread_t, value: *mut *mut c_void, time: *const timespec) -> c_int
    where (gate::parks()) {
        join(thread, value, libc::CLOCK_REALTIME, time)
    }

    unsafe extern "C" fn pthread_clockjoin_np(
        thread: pthread_t,
        value: *mut *mut c_void,
        clock: clockid_t,
        time: *const timespec,
    ) -> c_int where (gate::parks()) {
        join(thread, value, clock, time)
    }

    unsafe extern "C" fn pthread_getattr_np(thread: pthread_t, attributes: *mut pthread_attr_t) -> c_int {
        let Some((stack, guard)) = fibre::current_stack().filter(|_| is_self(thread)) else {
            return real::pthread_getattr_np(thread, attributes);
        };
        libc::pthread_attr_init(attributes);
        libc::pthread_attr_setguardsize(attributes, guard);
        libc::pthread_attr_setstack(attributes, stack.start as *mut c_void, stack.len())
    }

    unsafe extern "C" fn pthread_getaffinity_np(thread: pthread_t, size: usize, set: *mut libc::cpu_set_t) -> c_int {
        real::pthread_getaffinity_np(known_to_kernel(thread), size, set)
    }

    unsafe extern "C" fn pthread_getschedparam(thread: pthread_t, policy: *mut c_int, parameters: *mut libc::sched_param) -> c_int {
        real::pthread_getschedparam(known_to_kernel(thread), policy, parameters)
    }

    unsafe extern "C" fn pthread_getcpuclockid(thread: pthread_t, clock: *mut clockid_t) -> c_int {
        real::pthread_getcpuclockid(known_to_kernel(thread), clock)
    }
}
