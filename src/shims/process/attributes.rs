//! Calls that change the calling thread: its affinity, priority and name.
//!
//! A task has its own of each. The kernel knows only of the OS thread, so the first two are put into effect
//! there while the task runs. What an OS thread could not undo is only remembered: niceness, `SCHED_IDLE` and
//! `SCHED_RESET_ON_FORK`.

use super::thread::{is_own_fibre, known_to_kernel};
use crate::fibre::attributes::{Attribute, about_to_change};
use crate::shims::result::{capture, report_int};
use crate::shims::virtual_thread::record::{is_handle, with_state};
use crate::sys::attributes::{CALLER, niceness};
use crate::sys::{Errno, glibc, host, kernel};
use libc::{c_char, c_int, cpu_set_t, id_t, pid_t, pthread_t, sched_param};
use std::cell::Cell;
use std::ffi::CStr;

thread_local! {
    static NICENESS: Cell<Option<i8>> = const { Cell::new(None) };
    static POLICY: Cell<Option<c_int>> = const { Cell::new(None) };
    static NAME: Cell<Option<[u8; 16]>> = const { Cell::new(None) };
}

fn is_calling_fibre(thread: pid_t) -> bool {
    host::home().is_some()
        && (thread as u32 == CALLER
            || [kernel::thread_id(), glibc::get().own_thread_id()].contains(&(thread as u32)))
}

/// Reports as the pthread functions do.
fn status_of(call: impl FnOnce() -> c_int) -> c_int {
    capture(call).err().map_or(0, |errno| errno.0)
}

fn remember_scheduling(thread: pthread_t, policy: Option<c_int>, priority: c_int) -> c_int {
    with_state(thread, |state| {
        let policy = policy.unwrap_or(state.scheduling.0);
        // SAFETY: the calls take no pointers.
        let (least, most) =
            unsafe { (libc::sched_get_priority_min(policy), libc::sched_get_priority_max(policy)) };
        if least < 0 || !(least..=most).contains(&priority) {
            return libc::EINVAL;
        }
        state.scheduling = (policy, priority);
        0
    })
}

fn own_niceness() -> c_int {
    NICENESS.get().map_or_else(|| niceness(CALLER).unwrap_or(0), c_int::from)
}

fn set_own_niceness(wanted: c_int, refusal: c_int) -> Result<usize, Errno> {
    let wanted = wanted.clamp(-20, 19);
    // SAFETY: it has no preconditions.
    let is_privileged = || unsafe { libc::geteuid() } == 0 || (20 - wanted) as u64 <= kernel::soft_limit(libc::RLIMIT_NICE);
    if wanted < own_niceness() && !is_privileged() {
        return Err(Errno(refusal));
    }
    NICENESS.set(Some(wanted as i8));
    Ok(0)
}

shims! {
    unsafe extern "C" fn sched_setaffinity(thread: pid_t, size: usize, set: *const cpu_set_t) -> c_int where (is_calling_fibre(thread)) {
        about_to_change(Attribute::Affinity);
        real::sched_setaffinity(0, size, set)
    }

    unsafe extern "C" fn pthread_setaffinity_np(thread: pthread_t, size: usize, set: *const cpu_set_t) -> c_int
    where (is_own_fibre(thread) || is_handle(thread)) {
        if is_own_fibre(thread) { status_of(|| sched_setaffinity(0, size, set)) } else { with_state(thread, |_| 0) }
    }

    unsafe extern "C" fn sched_setscheduler(thread: pid_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_calling_fibre(thread)) {
        about_to_change(Attribute::Policy);
        let revocable = match policy & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_IDLE => libc::SCHED_BATCH,
            policy => policy,
        };
        let status = real::sched_setscheduler(0, revocable, parameters);
        POLICY.set(if status == 0 { Some(policy) } else { POLICY.get() });
        status
    }

    unsafe extern "C" fn sched_getscheduler(thread: pid_t) -> c_int where (POLICY.get().is_some() && is_calling_fibre(thread)) {
        POLICY.get().unwrap_or_default()
    }

    unsafe extern "C" fn pthread_setschedparam(thread: pthread_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_own_fibre(thread) || is_handle(thread)) {
        if is_handle(thread) {
            return remember_scheduling(thread, Some(policy), (*parameters).sched_priority);
        }
        status_of(|| sched_setscheduler(0, policy, parameters))
    }

    unsafe extern "C" fn pthread_setschedprio(thread: pthread_t, priority: c_int) -> c_int where (is_handle(thread)) {
        remember_scheduling(thread, None, priority)
    }

    // glibc would answer from what it remembers of the OS thread.
    unsafe extern "C" fn pthread_getschedparam(thread: pthread_t, policy: *mut c_int, parameters: *mut sched_param) -> c_int
    where (is_own_fibre(thread) || is_handle(thread)) {
        if is_handle(thread) {
            return with_state(thread, |state| ((*policy, (*parameters).sched_priority) = state.scheduling, 0).1);
        }
        policy.write(libc::sched_getscheduler(0));
        status_of(|| libc::sched_getparam(0, parameters))
    }

    unsafe extern "C" fn pthread_getaffinity_np(thread: pthread_t, size: usize, set: *mut cpu_set_t) -> c_int {
        real::pthread_getaffinity_np(known_to_kernel(thread), size, set)
    }

    unsafe extern "C" fn setpriority(which: libc::__priority_which_t, who: id_t, niceness: c_int) -> c_int
    where (which == libc::PRIO_PROCESS && is_calling_fibre(who as pid_t)) {
        report_int(set_own_niceness(niceness, libc::EACCES))
    }

    unsafe extern "C" fn getpriority(which: libc::__priority_which_t, who: id_t) -> c_int
    where (which == libc::PRIO_PROCESS && is_calling_fibre(who as pid_t)) {
        own_niceness()
    }

    unsafe extern "C" fn nice(change: c_int) -> c_int where (is_calling_fibre(0)) {
        let set = set_own_niceness(own_niceness().saturating_add(change), libc::EPERM);
        if set.is_ok() { own_niceness() } else { report_int(set) }
    }

    unsafe extern "C" fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int where (is_own_fibre(thread) || is_handle(thread)) {
        let (name, mut padded) = (CStr::from_ptr(name).to_bytes_with_nul(), [0; 16]);
        let Some(start) = padded.get_mut(..name.len()) else { return libc::ERANGE };
        start.copy_from_slice(name);
        if is_handle(thread) {
            return with_state(thread, |state| (state.name = padded, 0).1);
        }
        NAME.set(Some(padded));
        0
    }

    unsafe extern "C" fn pthread_getname_np(thread: pthread_t, name: *mut c_char, room: usize) -> c_int
    where (is_handle(thread) || is_own_fibre(thread) && NAME.get().is_some()) {
        if room < 16 {
            return libc::ERANGE;
        }
        if is_handle(thread) {
            return with_state(thread, |state| (name.cast::<[u8; 16]>().write(state.name), 0).1);
        }
        name.cast::<[u8; 16]>().write(NAME.get().unwrap_or_default());
        0
    }
}
