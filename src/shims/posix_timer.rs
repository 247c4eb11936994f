//! POSIX timers that count a task's CPU time, or that signal it. Either needs the task pinned.

use super::result::{capture, report_int};
use super::{cpu_clock, pinning};
use libc::{c_int, c_void, clockid_t, sigevent, timer_t};

shims! {
    unsafe extern "C" fn timer_create(clock: clockid_t, event: *mut sigevent, timer: *mut timer_t) -> c_int {
        let create = || {
            let (mut clock, mut event) = (clock, event.as_ref().copied());
            if let Some(event) = event.as_mut().filter(|event| event.sigev_notify == libc::SIGEV_THREAD_ID) {
                event.sigev_notify_thread_id = pinning::signal_target("timer_create", event.sigev_notify_thread_id)?;
            }
            if cpu_clock::is_calling_tasks(clock) {
                pinning::pin("timer_create")?;
                clock = libc::CLOCK_THREAD_CPUTIME_ID;
            }
            capture(|| original(clock, event.as_mut().map_or(std::ptr::null_mut(), std::ptr::from_mut), timer))
        };
        report_int(create())
    }

    // Our `timer_create` also gets the callers that ask for glibc's old kind of timer, and makes the
    // new kind. These send their other calls to the new functions too.
    unsafe extern "C" fn timer_delete | timer_getoverrun(timer: timer_t) -> c_int {
        original(timer)
    }

    unsafe extern "C" fn timer_gettime(timer: timer_t, time: *mut c_void) -> c_int {
        original(timer, time)
    }

    unsafe extern "C" fn timer_settime(timer: timer_t, flags: c_int, time: *const c_void, before: *mut c_void) -> c_int {
        original(timer, flags, time, before)
    }
}
