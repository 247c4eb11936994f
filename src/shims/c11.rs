//! `<threads.h>`. glibc builds it on its pthread functions, but calls those directly and not
//! through our shims. So each needs a shim of its own.

use super::pthread::{exit, thread};
use super::sync::{condvar, mutex, once};
use super::time;
use super::virtual_pthread::is_handle;
use crate::sys::gate;
use libc::{c_int, c_void, pthread_cond_t, pthread_mutex_t, pthread_once_t, pthread_t, timespec};

const THRD_BUSY: c_int = 1;
const THRD_ERROR: c_int = 2;
const THRD_NOMEM: c_int = 3;
const THRD_TIMEDOUT: c_int = 4;

/// Turns a pthread status into a `thrd_*` one.
fn translate(status: c_int) -> c_int {
    match status {
        0 => 0,
        libc::EBUSY => THRD_BUSY,
        libc::ENOMEM => THRD_NOMEM,
        libc::ETIMEDOUT => THRD_TIMEDOUT,
        _ => THRD_ERROR,
    }
}

shims! {
    unsafe extern "C" fn mtx_lock(lock: *mut pthread_mutex_t) -> c_int {
        translate(mutex::pthread_mutex_lock(lock))
    }

    unsafe extern "C" fn mtx_timedlock(lock: *mut pthread_mutex_t, time: *const timespec) -> c_int {
        translate(mutex::pthread_mutex_timedlock(lock, time))
    }

    unsafe extern "C" fn mtx_unlock(lock: *mut pthread_mutex_t) -> c_int {
        translate(mutex::pthread_mutex_unlock(lock))
    }

    unsafe extern "C" fn cnd_wait(cond: *mut pthread_cond_t, lock: *mut pthread_mutex_t) -> c_int {
        translate(condvar::pthread_cond_wait(cond, lock))
    }

    unsafe extern "C" fn cnd_timedwait(cond: *mut pthread_cond_t, lock: *mut pthread_mutex_t, time: *const timespec) -> c_int {
        translate(condvar::pthread_cond_timedwait(cond, lock, time))
    }

    unsafe extern "C" fn cnd_signal(cond: *mut pthread_cond_t) -> c_int {
        translate(condvar::pthread_cond_signal(cond))
    }

    unsafe extern "C" fn cnd_broadcast(cond: *mut pthread_cond_t) -> c_int {
        translate(condvar::pthread_cond_broadcast(cond))
    }

    unsafe extern "C" fn call_once(flag: *mut pthread_once_t, routine: once::Routine) {
        once::pthread_once(flag, routine);
    }

    // The routine returns an `int`, in the register where a pthread's routine returns a pointer. So
    // it can run as one, and `thrd_join` truncates the pointer again.
    unsafe extern "C" fn thrd_create(id: *mut pthread_t, routine: *const c_void, argument: *mut c_void) -> c_int {
        translate(thread::pthread_create(id, std::ptr::null(), routine, argument))
    }

    unsafe extern "C" fn thrd_current() -> pthread_t {
        thread::pthread_self()
    }

    unsafe extern "C" fn thrd_detach(id: pthread_t) -> c_int {
        translate(thread::pthread_detach(id))
    }

    // `before_thread_exit` records the result and always returns false, so the call goes on to
    // libc. The work is not in the body, because libc could not unwind the body's frame.
    unsafe extern "C" fn thrd_exit(result: c_int) where (exit::before_thread_exit(result as _)) {}

    unsafe extern "C" fn thrd_join(id: pthread_t, result: *mut c_int) -> c_int where (gate::parks() || is_handle(id)) {
        let mut value = std::ptr::null_mut();
        let status = thread::pthread_join(id, &mut value);
        if let Some(result) = result.as_mut() {
            *result = value.addr() as c_int;
        }
        translate(status)
    }

    // `thrd_sleep` reports any failure as a negative number other than -1.
    unsafe extern "C" fn thrd_sleep(length: *const timespec, left: *mut timespec) -> c_int where (gate::parks()) {
        if time::clock_nanosleep(libc::CLOCK_REALTIME, 0, length, left) == 0 { 0 } else { -2 }
    }

    unsafe extern "C" fn thrd_yield() {
        time::sched_yield();
    }
}
