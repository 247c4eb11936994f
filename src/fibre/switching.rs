//! Holds signals back for the few instructions of a switch.
//!
//! A profiler's handler unwinds from wherever it has struck, and corosensei's switch has no unwind
//! information. So a signal that comes then is blocked and sent again, and let in on the other side.

use crate::sys::attributes::SignalMask;
use crate::sys::host::host_local;
use crate::sys::{kernel, syscall};
use std::ffi::c_int;
use std::sync::atomic::{Ordering, compiler_fence};

host_local! {
    static IS_SWITCHING: bool = false;
}

host_local! {
    static HELD_BACK: u64 = 0;
}

/// This OS thread's two variables, for the host's side, which cannot look them up on a fibre's TLS.
#[derive(Clone, Copy)]
pub(super) struct Switch {
    is_switching: *mut bool,
    held_back: *mut u64,
}

impl Switch {
    /// It must be used only on this OS thread. It is out of line since a fibre that is visited goes on
    /// with the visitor's TLS, of which the compiler knows nothing.
    #[inline(never)]
    pub(super) fn here() -> Self {
        Self { is_switching: IS_SWITCHING.address(), held_back: HELD_BACK.address() }
    }

    #[inline]
    pub(super) fn begin(self) {
        // SAFETY: only this OS thread and its handlers use the variable.
        unsafe { self.is_switching.write_volatile(true) };
        compiler_fence(Ordering::SeqCst);
    }

    #[inline]
    pub(super) fn end(self) {
        compiler_fence(Ordering::SeqCst);
        // SAFETY: as above. Once the first is clear, no handler writes the second.
        unsafe {
            self.is_switching.write_volatile(false);
            if self.held_back.read_volatile() != 0 {
                let_in(SignalMask(self.held_back.replace(0)));
            }
        }
    }
}

#[cold]
#[inline(never)]
fn let_in(signals: SignalMask) {
    signals.apply(libc::SIG_UNBLOCK);
}

/// By a signal's handler: true if the signal will come again in a moment, and must be ignored now.
///
/// # Safety
/// `context` must be the handler's, and `info` too, or else null if the kernel has not filled that in.
pub(crate) unsafe fn hold_back(
    signal: c_int,
    info: *const libc::siginfo_t,
    context: *mut libc::ucontext_t,
) -> bool {
    let (process, thread, only) =
        (kernel::process_id(), kernel::thread_id(), SignalMask::only(signal));
    only.apply(libc::SIG_BLOCK);
    // SAFETY: the caller's promise. The kernel takes the mask from the context when the handler returns.
    unsafe {
        let sent = match info.is_null() {
            true => syscall!(SYS_tgkill, process, thread, signal),
            false => syscall!(SYS_rt_tgsigqueueinfo, process, thread, signal, info),
        };
        if sent.is_ok() {
            *(&raw mut (*context).uc_sigmask).cast::<u64>() |= only.0;
            HELD_BACK.replace(HELD_BACK.get() | only.0);
        }
        sent.is_ok()
    }
}

/// Whether the caller is a handler that has interrupted a switch.
#[inline]
pub(crate) fn is_under_way() -> bool {
    IS_SWITCHING.get()
}
