//! Signals that are sent to one virtual thread.
//!
//! While it runs, one goes to its OS thread, which has its mask. Otherwise it waits in the record,
//! and the thread raises it at itself when it next runs. Either way the handler has that thread's
//! stack and thread-locals.

use crate::scheduler::{Deadline, TaskRef, Waker};
use crate::shims::interrupt::pending::{deliver, each, send};
use crate::shims::{interrupt::call_state, result::SysResult, virtual_pthread};
use crate::sys::{Errno, clock, fork, gate, host::host_local, kernel, objects, syscall};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, pthread_t, siginfo_t};
use std::time::Duration;

/// How often a wait for signals looks whether its thread has been cancelled.
const LOOK: Duration = Duration::from_millis(100);

fn host_id() -> u32 {
    host_local! {
        static ID: Option<u32> = None;
    }
    let id = ID.get().unwrap_or_else(kernel::thread_id);
    ID.replace(Some(id));
    id
}

/// `pthread_kill`.
pub(crate) fn kill(handle: pthread_t, signal: c_int) -> c_int {
    if !(0..=64).contains(&signal) || (32..libc::SIGRTMIN()).contains(&signal) {
        return libc::EINVAL;
    }
    let (is_self, bit) = (
        virtual_pthread::own_handle() == Some(handle),
        if signal == 0 { 0 } else { SignalMask::only(signal).0 },
    );
    if is_self && (gate::is_closed() || fork::is_child() || SignalMask::current().0 & bit == 0) {
        return send(kernel::thread_id(), signal);
    }
    if gate::handler_has_interrupted_runtime() {
        // It may take no lock, so it can only tell the whole process.
        // SAFETY: the call takes no pointers.
        return unsafe { syscall!(SYS_kill, kernel::process_id(), signal) }
            .err()
            .map_or(0, |errno| errno.0);
    }
    let Some(thread) = virtual_pthread::find(handle) else { return libc::ESRCH };
    if objects::has_old_pthread_kill()
        && thread.work.has_ended.load(std::sync::atomic::Ordering::Acquire)
    {
        return libc::ESRCH;
    }
    let mut state = thread.work.state.lock();
    if let Some(host) = state.host.filter(|_| state.refused & bit == 0) {
        state.sent_to_host |= bit;
        return send(host, signal);
    }
    state.pending |= bit;
    drop(state);
    wake(thread);
    0
}

pub(crate) fn wake(thread: TaskRef) {
    Waker::Task(thread).wake();
}

/// On each side of a virtual thread's switches, and at its start and end.
pub(crate) fn on_switch(is_running: bool) {
    let Some(thread) = virtual_pthread::current().filter(|_| !fork::is_child()) else { return };
    let mut state = thread.state.lock();
    state.host = is_running.then(host_id);
    let sent = std::mem::take(&mut state.sent_to_host);
    let has_pending = is_running && state.pending != 0;
    drop(state);
    if sent != 0 {
        // What the thread has not taken must not stay with its host.
        let at_once = clock::timespec(Duration::ZERO);
        // SAFETY: the kernel only reads the set and the time.
        let take =
            || unsafe { syscall!(SYS_rt_sigtimedwait, &raw const sent, 0, &raw const at_once, 8) };
        while let Ok(signal) = take() {
            thread.state.lock().pending |= SignalMask::only(signal as c_int).0;
        }
        deliver(thread);
        // A handler may have run since its wait last looked.
        if let Some(own) = virtual_pthread::find(thread.handle) {
            wake(own);
        }
    }
    if has_pending && !call_state::defer_signals() {
        deliver(thread);
    }
}

/// Makes a call that waits with a signal mask of its own.
///
/// # Safety
/// `mask` must be null or valid.
pub(crate) unsafe fn with_mask<R>(mask: *const libc::sigset_t, call: impl FnOnce() -> R) -> R {
    if mask.is_null() || virtual_pthread::current().is_none() {
        return call();
    }
    // SAFETY: `mask` is valid, and the other set is ours.
    unsafe {
        let mut before = std::mem::zeroed();
        libc::pthread_sigmask(libc::SIG_SETMASK, mask, &mut before);
        let (result, errno) = (call(), Errno::last());
        note_mask();
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, std::ptr::null_mut());
        errno.set();
        result
    }
}

/// The calling thread's mask may have changed.
pub(crate) fn note_mask() {
    if let Some(thread) =
        virtual_pthread::current().filter(|_| !gate::is_closed() && !fork::is_child())
    {
        thread.state.lock().refused = SignalMask::current().0;
        deliver(thread);
    }
}

/// The signals that wait in the calling thread's record.
pub(crate) fn pending() -> u64 {
    virtual_pthread::current()
        .filter(|_| !gate::is_closed() && !fork::is_child())
        .map_or(0, |thread| thread.state.lock().pending)
}

/// `sigtimedwait`, which holds an OS thread, since the kernel has the signals that are sent to the
/// process.
///
/// # Safety
/// `info` must be null or valid.
pub(crate) unsafe fn await_signal(set: u64, info: *mut siginfo_t, deadline: Deadline) -> SysResult {
    let thread = virtual_pthread::current().ok_or(Errno::INVAL)?;
    loop {
        let mut state = thread.state.lock();
        let first = each(state.pending & set).next();
        state.pending &= !first.map_or(0, |signal| SignalMask::only(signal).0);
        let refused = state.refused;
        state.refused &= !set;
        drop(state);
        if let Some(signal) = first {
            send(kernel::thread_id(), signal);
        }
        let time = clock::timespec(deadline.remaining().map_or(LOOK, |left| left.min(LOOK)));
        // SAFETY: `info` is null or writable, and the kernel only reads the other two.
        let result =
            unsafe { syscall!(SYS_rt_sigtimedwait, &raw const set, info, &raw const time, 8) };
        thread.state.lock().refused = refused;
        match result {
            Err(Errno::AGAIN) if call_state::observe_cancellation() => {
                return Err(Errno(libc::EINTR));
            }
            Err(Errno::AGAIN) if !deadline.has_passed() => {}
            result => return result,
        }
    }
}
