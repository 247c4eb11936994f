//! `<threads.h>`. glibc builds it on its pthread functions, but calls those directly and not
//! through our shims. So each needs a shim of its own.

use super::pthread::{exit, thread};
use super::sync::{condvar, mutex, once};
use super::time;
use super::virtual_pthread::is_handle;
use crate::sys::gate;
use libc::{c_int, c_void, pthread_cond_t, pthread_mutex_t, pthread_once_t, pthread_t, timespec};

/// Turns a pthread status into a `thrd_*` one.
fn translate(status: c_int) -> c_int {
    match status {
        0 => 0,
        libc::EBUSY => 1,
        libc::ENOMEM => 3,
        libc::ETIMEDOUT => 4,
        _ => 2,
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

    unsafe extern "C-unwind" fn call_once(flag: *mut pthread_once_t, routine: once::Routine) {
        once::pthread_once(flag, routine);
    }

    // The routine's `int` comes back in the register of a pointer, of which a join keeps the low
    // half.
    unsafe extern "C" fn thrd_create(id: *mut pthread_t, routine: *const c_void, argument: *mut c_void) -> c_int {
        translate(thread::pthread_create(id, std::ptr::null(), routine, argument))
    }

    unsafe extern "C" fn thrd_current() -> pthread_t {
        thread::pthread_self()
    }

    unsafe extern "C" fn thrd_detach(id: pthread_t) -> c_int {
        translate(thread::pthread_detach(id))
    }

    // As with `pthread_exit`, the condition does the work and the call always goes on to libc.
    unsafe extern "C" fn thrd_exit(result: c_int) where (exit::before_thread_exit(result as _)) {}

    unsafe extern "C" fn thrd_join(id: pthread_t, result: *mut c_int) -> c_int where (gate::parks() || is_handle(id)) {
        let mut value = std::ptr::null_mut();
        let status = thread::pthread_join(id, &mut value);
        if let Some(result) = result.as_mut() {
            *result = value.addr() as c_int;
        }
        translate(status)
    }

    unsafe extern "C" fn thrd_sleep(length: *const timespec, left: *mut timespec) -> c_int where (gate::parks()) {
        if time::clock_nanosleep(libc::CLOCK_REALTIME, 0, length, left) == 0 { 0 } else { -2 }
    }

    unsafe extern "C" fn thrd_yield() {
        time::sched_yield();
    }
}
