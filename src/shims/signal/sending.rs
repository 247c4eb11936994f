//! Sending a signal to one thread.

use crate::fibre::is_made_up_id;
use crate::scheduler::Waker;
use crate::shims::pinning::thread_id;
use crate::shims::result::report_int;
use crate::shims::virtual_pthread::{self, ThreadRef, is_handle, own_handle};
use crate::signal::{self, Info};
use crate::sys::{Errno, fork, gate, glibc, host, kernel, objects};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, c_void, pid_t, pthread_t};
use std::sync::atomic::Ordering;

/// The numbers that glibc does not keep for itself. Zero only asks whether the thread exists.
fn is_valid(signal: c_int) -> bool {
    (0..32).contains(&signal) || (libc::SIGRTMIN()..=64).contains(&signal)
}

/// Makes a call by which a fibre signals itself. If the signal is blocked, it must go with the
/// fibre, which may be preempted on either side of the call.
fn raising<R>(signal: c_int, call: impl FnOnce() -> R) -> R {
    let signals =
        if (1..=64).contains(&signal) { SignalMask::of(&[signal]) } else { SignalMask::EMPTY };
    signal::host::note_raised(signals);
    let result = call();
    signal::host::note_raised(signals);
    result
}

fn is_calling_fibre(thread: pthread_t) -> bool {
    // SAFETY: it has no preconditions.
    own_handle() == Some(thread)
        || host::home().is_some() && thread == unsafe { libc::pthread_self() }
}

/// `pthread_kill` for another virtual pthread, or `pthread_sigqueue` if there is a value.
fn send(
    find: impl FnOnce() -> Option<ThreadRef>,
    signal: c_int,
    value: Option<usize>,
) -> Result<(), Errno> {
    if !is_valid(signal) {
        return Err(Errno::INVAL);
    }
    // The handler of a fault in the runtime may hold any lock, and so can reach no thread.
    let can_look = !gate::handler_has_interrupted_runtime() && !fork::is_vfork_child();
    let thread = can_look.then(find).flatten().ok_or(Errno(libc::ESRCH))?;
    if thread.work.has_ended.load(Ordering::Acquire) {
        return if objects::has_old_pthread_kill() { Err(Errno(libc::ESRCH)) } else { Ok(()) };
    }
    if signal != 0 && thread.header.signals.send(Info::from_caller(signal, value))? {
        Waker::Task(thread).wake();
    }
    Ok(())
}

fn status(result: Result<(), Errno>) -> c_int {
    result.err().map_or(0, |errno| errno.0)
}

/// # Safety
/// As for `pthread_kill`.
unsafe fn kill_os_thread(thread: pthread_t, signal: c_int) -> c_int {
    type Function = unsafe extern "C-unwind" fn(pthread_t, c_int) -> c_int;
    // SAFETY: that is the function's signature, and the caller keeps its contract.
    unsafe {
        match std::mem::transmute::<*mut c_void, Option<Function>>(
            crate::sys::real::old_pthread_kill(),
        ) {
            Some(old) if objects::has_old_pthread_kill() => old(thread, signal),
            _ => real::pthread_kill(thread, signal),
        }
    }
}

shims! {
    unsafe extern "C" fn raise(signal: c_int) -> c_int where (host::home().is_some()) {
        raising(signal, || original(signal))
    }

    unsafe extern "C" fn pthread_kill(thread: pthread_t, signal: c_int) -> c_int
    where (is_handle(thread) || host::home().is_some() || objects::has_old_pthread_kill()) {
        if is_calling_fibre(thread) {
            raising(signal, || original(glibc::get().own_descriptor(), signal))
        } else if is_handle(thread) {
            status(send(|| virtual_pthread::find(thread), signal, None))
        } else {
            kill_os_thread(thread, signal)
        }
    }

    unsafe extern "C" fn pthread_sigqueue(thread: pthread_t, signal: c_int, value: usize) -> c_int
    where (is_handle(thread) || is_calling_fibre(thread)) {
        match is_calling_fibre(thread) {
            true if !is_valid(signal) => libc::EINVAL,
            true => raising(signal, || status(Info::from_caller(signal, Some(value)).send_to(kernel::thread_id()))),
            _ => status(send(|| virtual_pthread::find(thread), signal, Some(value))),
        }
    }

    unsafe extern "C" fn tgkill(process: pid_t, thread: pid_t, signal: c_int) -> c_int
    where ((is_made_up_id(thread as u32) || host::home().is_some()) && process as u32 == kernel::process_id()) {
        let is_own = host::home().is_some() && thread_id::is_own(thread);
        if is_own && is_valid(signal) {
            // `raise` reads the OS thread's id inside libc, where the task cannot be preempted.
            raise(signal)
        } else if is_made_up_id(thread as u32) {
            report_int(send(|| virtual_pthread::find_by_id(thread as u32), signal, None).map(|()| 0))
        } else {
            original(process, thread, signal)
        }
    }
}
