//! Calls that change the calling thread: its signal mask, affinity, priority and name.
//!
//! A task has its own of each. The kernel knows only of the OS thread, so the first three are put into effect
//! there while the task runs. What an OS thread could not undo is only remembered: niceness, `SCHED_IDLE` and
//! `SCHED_RESET_ON_FORK`.

use super::thread::{is_own_fibre, known_to_kernel};
use crate::fibre::attributes::{Attribute, about_to_change};
use crate::scheduler;
use crate::shims::result::{capture, report_int};
use crate::sys::attributes::{CALLER, niceness};
use crate::sys::{Errno, gate, host, kernel, neutral};
use libc::{c_char, c_int, cpu_set_t, id_t, pid_t, pthread_t, sched_param, sigset_t};
use std::cell::Cell;
use std::ffi::CStr;

thread_local! {
    static NICENESS: Cell<Option<i8>> = const { Cell::new(None) };
    static POLICY: Cell<Option<c_int>> = const { Cell::new(None) };
    static NAME: Cell<Option<[u8; 16]>> = const { Cell::new(None) };
}

fn is_calling_fibre(thread: pid_t) -> bool {
    host::home().is_some() && (thread as u32 == CALLER || thread as u32 == kernel::thread_id())
}

fn changing_mask(change: impl FnOnce() -> c_int) -> c_int {
    about_to_change(Attribute::SignalMask);
    let status = change();
    if neutral::is_main() && !gate::is_closed() && neutral::note_main_mask() {
        scheduler::spread_signal_mask();
    }
    status
}

/// The main thread is about to wait for signals that it has blocked, which no thread of ours may take first.
/// The call itself is always passed on.
fn before_waiting_for_signals() -> bool {
    if neutral::is_main() && !gate::is_closed() && neutral::settle_main_mask() {
        scheduler::spread_signal_mask();
    }
    false
}

/// Reports as the pthread functions do.
fn status_of(call: impl FnOnce() -> c_int) -> c_int {
    capture(call).err().map_or(0, |errno| errno.0)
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
    unsafe extern "C" fn pthread_sigmask(how: c_int, set: *const sigset_t, before: *mut sigset_t) -> c_int where (!set.is_null()) {
        changing_mask(|| real::pthread_sigmask(how, set, before))
    }

    unsafe extern "C" fn sigprocmask(how: c_int, set: *const sigset_t, before: *mut sigset_t) -> c_int where (!set.is_null()) {
        changing_mask(|| real::sigprocmask(how, set, before))
    }

    unsafe extern "C" fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int where (before_waiting_for_signals()) { 0 }

    unsafe extern "C" fn sigwaitinfo(set: *const sigset_t, info: *mut libc::siginfo_t) -> c_int where (before_waiting_for_signals()) { 0 }

    unsafe extern "C" fn sigtimedwait(set: *const sigset_t, info: *mut libc::siginfo_t, time: *const libc::timespec) -> c_int
    where (before_waiting_for_signals()) { 0 }

    unsafe extern "C" fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int where (before_waiting_for_signals()) { 0 }

    unsafe extern "C" fn sched_setaffinity(thread: pid_t, size: usize, set: *const cpu_set_t) -> c_int where (is_calling_fibre(thread)) {
        about_to_change(Attribute::Affinity);
        real::sched_setaffinity(thread, size, set)
    }

    unsafe extern "C" fn pthread_setaffinity_np(thread: pthread_t, size: usize, set: *const cpu_set_t) -> c_int where (is_own_fibre(thread)) {
        status_of(|| sched_setaffinity(0, size, set))
    }

    unsafe extern "C" fn sched_setscheduler(thread: pid_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_calling_fibre(thread)) {
        about_to_change(Attribute::Policy);
        let revocable = match policy & !libc::SCHED_RESET_ON_FORK {
            libc::SCHED_IDLE => libc::SCHED_BATCH,
            policy => policy,
        };
        let status = real::sched_setscheduler(thread, revocable, parameters);
        POLICY.set(if status == 0 { Some(policy) } else { POLICY.get() });
        status
    }

    unsafe extern "C" fn sched_getscheduler(thread: pid_t) -> c_int where (POLICY.get().is_some() && is_calling_fibre(thread)) {
        POLICY.get().unwrap_or_default()
    }

    unsafe extern "C" fn pthread_setschedparam(thread: pthread_t, policy: c_int, parameters: *const sched_param) -> c_int
    where (is_own_fibre(thread)) {
        status_of(|| sched_setscheduler(0, policy, parameters))
    }

    // glibc would answer from what it remembers of the OS thread.
    unsafe extern "C" fn pthread_getschedparam(thread: pthread_t, policy: *mut c_int, parameters: *mut sched_param) -> c_int
    where (is_own_fibre(thread)) {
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

    unsafe extern "C" fn pthread_setname_np(thread: pthread_t, name: *const c_char) -> c_int where (is_own_fibre(thread)) {
        let (name, mut padded) = (CStr::from_ptr(name).to_bytes_with_nul(), [0; 16]);
        let Some(start) = padded.get_mut(..name.len()) else { return libc::ERANGE };
        start.copy_from_slice(name);
        NAME.set(Some(padded));
        0
    }

    unsafe extern "C" fn pthread_getname_np(thread: pthread_t, name: *mut c_char, room: usize) -> c_int
    where (is_own_fibre(thread) && NAME.get().is_some() && room >= 16) {
        name.cast::<[u8; 16]>().write(NAME.get().unwrap_or_default());
        0
    }
}
