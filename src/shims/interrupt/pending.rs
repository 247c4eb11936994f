//! The signals that wait in a virtual thread's record.

use crate::shims::virtual_pthread::Thread;
use crate::sys::{kernel, safe_point, syscall};
use crate::thread_state::kernel::SignalMask;
use libc::c_int;

pub(crate) fn send(thread: u32, signal: c_int) -> c_int {
    // SAFETY: the call takes no pointers.
    unsafe { syscall!(SYS_tgkill, kernel::process_id(), thread, signal) }
        .err()
        .map_or(0, |errno| errno.0)
}

pub(crate) fn each(set: u64) -> impl Iterator<Item = c_int> {
    (1..=64).filter(move |&signal| set & SignalMask::only(signal).0 != 0)
}

/// Those that the calling thread has not blocked. The kernel is asked, since `siglongjmp` changes
/// the mask unseen.
pub(crate) fn due(thread: &Thread) -> u64 {
    let pending = thread.state.lock().pending;
    if pending == 0 { 0 } else { pending & !SignalMask::current().0 }
}

/// By the thread itself.
pub(crate) fn deliver(thread: &Thread) {
    // One at a time, since a handler may not return.
    while let Some(signal) = each(due(thread)).next() {
        thread.state.lock().pending &= !SignalMask::only(signal).0;
        safe_point::without_preemption(|| send(kernel::thread_id(), signal));
    }
}

/// Whether the signal's handler restarts calls, if it has one.
pub(crate) fn handler_restarts(signal: c_int) -> Option<bool> {
    // SAFETY: zeroes are a valid action, which is valid for the write.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut action);
        (action.sa_sigaction > libc::SIG_IGN).then_some(action.sa_flags & libc::SA_RESTART != 0)
    }
}
