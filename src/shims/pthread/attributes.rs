//! Calls that change a thread's affinity, priority or name.
//!
//! Each task has its own of these. `thread_state` says which are carried and which are only
//! remembered.

use super::thread::{is_own_fibre, known_to_kernel};
use crate::scheduler::current;
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::virtual_pthread::{self, is_handle, own_handle};
use crate::sys::{Errno, gate, glibc, host, kernel};
use crate::thread_state::carried::{Attribute, about_to_change};
use crate::thread_state::kernel::{CALLER, niceness};
use crate::thread_state::remembered::{NAME_LENGTH, Remembered};
use libc::{c_char, c_int, cpu_set_t, id_t, pid_t, pthread_t, sched_param};
use std::ffi::CStr;

/// Whether the caller is a fibre, and this id names it. A fibre may know itself by its own id or by
/// its OS thread's.
fn is_calling_fibre(thread: pid_t) -> bool {
    host::home().is_some()
        && (thread as u32 == CALLER
            || [kernel::thread_id(), glibc::get().own_thread_id()].contains(&(thread as u32)))
}

/// Whether the handle names a task that we can reach: the calling fibre, or any virtual pthread.
fn is_task(thread: pthread_t) -> bool {
    is_own_fibre(thread) || is_handle(thread)
}

/// Shows `f` what the calling task has set. `None` on a plain thread.
fn with_own<R>(f: impl FnOnce(&mut Remembered) -> R) -> Option<R> {
    let task = current::owner()?;
    let remembered = &task.header().remembered;
    // A profiler's handler asks for the thread's name, and may have interrupted this very lock's
    // holder.
    let is_risky = gate::handler_has_interrupted_runtime();
    let mut remembered = if is_risky { remembered.try_lock()? } else { remembered.lock() };
    Some(f(&mut remembered))
}

/// Shows `f` what the task with this handle has set, and gives a pthread status.
fn with_task(thread: pthread_t, f: impl FnOnce(&mut Remembered)) -> c_int {
    let found = if is_handle(thread) && own_handle() != Some(thread) {
        virtual_pthread::find(thread).map(|task| f(&mut task.header.remembered.lock()))
    } else {
        with_own(f)
    };
    if found.is_some() { 0 } else { libc::ESRCH }
}

/// Makes a call that reports through `errno`, and gives a pthread status instead.
fn status_of(call: impl FnOnce() -> c_int) -> c_int {
    capture(call).err().map_or(0, |errno| errno.0)
}

/// Sets a virtual pthread's priority, and its policy if one is given.
fn remember_scheduling(thread: pthread_t, policy: Option<c_int>, priority: c_int) -> c_int {
    let mut is_valid = true;
    let status = with_task(thread, |task| {
        let policy = policy.unwrap_or(task.pthread_scheduling.0);
        // SAFETY: the calls take no pointers.
        let (least, most) =
            unsafe { (libc::sched_get_priority_min(policy), libc::sched_get_priority_max(policy)) };
        is_valid = least >= 0 && (least..=most).contains(&priority);
        if is_valid {
            task.pthread_scheduling = (policy, priority);
        }
    });
    if is_valid { status } else { libc::EINVAL }
}

fn own_niceness() -> c_int {
    match with_own(|task| task.niceness).flatten() {
        Some(remembered) => remembered.into(),
        None => niceness(CALLER).unwrap_or(0),
    }
}

/// Fails with `refusal` where the kernel would not let a thread become less nice.
fn set_own_niceness(wanted: c_int, refusal: c_int) -> SysResult {
    let wanted = wanted.clamp(-20, 19);
    // SAFETY: `geteuid` has no preconditions.
    let is_root = || unsafe { libc::geteuid() } == 0;
    let is_within_limit = || (20 - wanted) as u64 <= kernel::soft_limit(libc::RLIMIT_NICE);
    if wanted < own_niceness() && !is_root() && !is_within_limit() {
        return Err(Errno(refusal));
    }
    with_own(|task| task.niceness = Some(wanted as i8));
    Ok(0)
}

shims! {
    unsafe extern "C" fn sched_setaffinity(thread: pid_t, size: usize, set: *const cpu_set_t) -> c_int where (is_calling_fibre(thread)) {
        about_to_change(Attribute::Affinity);
        real::sched_setaffinity(0, size, set)
    }

    // Another virtual pthread's affinity is accepted and ignored.
    unsafe extern "C" fn pthread_setaffinity_np(thread: pthread_t, size: usize, set: *const cpu_set_t) -> c_int where (is_task(thread)) {
        if is_own_fibre(thread) { status_of(|| sched_setaffinity(0, size, set)) } else { with_task(thread, |_| ()) }
    }

    // A carrier could not undo `SCHED_IDLE` or `SCHED_RESET_ON_FORK`, so those two are only
    // remembered.
    unsafe extern "C" fn sched_setscheduler(thread: pid_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_calling_fibre(thread)) {
        about_to_change(Attribute::Policy);
        let revocable = match policy & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_IDLE => libc::SCHED_BATCH,
            policy => policy,
        };
        let status = real::sched_setscheduler(0, revocable, parameters);
        if status == 0 {
            with_own(|task| task.policy = Some(policy));
        }
        status
    }

    unsafe extern "C" fn sched_getscheduler(thread: pid_t) -> c_int where (is_calling_fibre(thread)) {
        with_own(|task| task.policy).flatten().unwrap_or_else(|| real::sched_getscheduler(thread))
    }

    unsafe extern "C" fn pthread_setschedparam(thread: pthread_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_task(thread)) {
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
    where (is_task(thread)) {
        if is_handle(thread) {
            return with_task(thread, |task| (*policy, (*parameters).sched_priority) = task.pthread_scheduling);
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

    unsafe extern "C" fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int where (is_task(thread)) {
        let name = CStr::from_ptr(name).to_bytes_with_nul();
        let mut padded = [0; NAME_LENGTH];
        let Some(start) = padded.get_mut(..name.len()) else { return libc::ERANGE };
        start.copy_from_slice(name);
        with_task(thread, |task| task.name = Some(padded))
    }

    unsafe extern "C" fn pthread_getname_np(thread: pthread_t, name: *mut c_char, room: usize) -> c_int
    where (is_handle(thread) || is_own_fibre(thread) && with_own(|task| task.name).flatten().is_some()) {
        if room < NAME_LENGTH {
            return libc::ERANGE;
        }
        with_task(thread, |task| name.cast::<[u8; NAME_LENGTH]>().write(task.name.unwrap_or_default()))
    }
}
