//! Blocking signals, and waiting for them.

use crate::scheduler::{self, Deadline, Parker, Reason};
use crate::shims::result::{SysResult, report_int};
use crate::shims::{interrupt, time, virtual_pthread};
use crate::signal::{self, host, main_mask};
use crate::sys::{Errno, fork, gate};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, siginfo_t, sigset_t, timespec};

/// Makes a call that may change the caller's mask.
pub(crate) fn changing_mask<R>(change: impl FnOnce() -> R) -> R {
    let result = change();
    if !fork::is_vfork_child() {
        host::note_mask_change();
        // A handler's change ends with the handler.
        if main_mask::is_main()
            && !gate::blocks()
            && main_mask::note_change(scheduler::is_started())
        {
            let errno = Errno::last();
            scheduler::spread_contested_signals();
            errno.set();
        }
    }
    result
}

/// Makes a call that waits in the kernel with this mask.
///
/// # Safety
/// `mask` must be null or valid.
pub(crate) unsafe fn in_kernel<R>(mask: *const sigset_t, call: impl FnOnce() -> R) -> R {
    // SAFETY: `mask` is null or valid.
    match unsafe { mask.as_ref() } {
        Some(mask) => {
            signal::waiting_with_mask(SignalMask::read(mask), || interrupt::blocking_in_libc(call))
        }
        None => call(),
    }
}

/// Makes a call that waits in the runtime with this mask, and that returns zero if it has found
/// nothing.
///
/// For a caller that parks, the mask is in effect throughout. An OS thread would not notice a signal
/// in the runtime's wait. So `call` then gets the mask, and must probe with it now and then.
///
/// # Safety
/// `mask` must be null or valid.
pub(crate) unsafe fn with_mask(
    mask: *const sigset_t,
    call: impl FnOnce(*const sigset_t) -> SysResult,
) -> SysResult {
    // SAFETY: `mask` is null or valid.
    let Some(wanted) = unsafe { mask.as_ref() }.filter(|_| gate::parks()) else {
        return call(mask);
    };
    let before = host::replace_mask(SignalMask::read(wanted));
    let result = call(std::ptr::null());
    host::replace_mask(before);
    if result == Ok(0) && host::deferred_signal().is_some() { Err(Errno::INTR) } else { result }
}

/// Prepares for a wait in which the kernel must know the caller. A program has few threads that do
/// this, so a virtual pthread is pinned. This is a shim's condition, and always returns false.
fn before_taking_signals(call: &'static str) -> bool {
    main_mask::settle();
    if virtual_pthread::own_handle().is_some() {
        // Without the pin the call still works, and only holds a carrier.
        let _ = scheduler::pin_caller(call);
    }
    false
}

shims! {
    unsafe extern "C" fn pthread_sigmask | sigprocmask(how: c_int, set: *const sigset_t, before: *mut sigset_t) -> c_int
    where (!set.is_null()) {
        changing_mask(|| original(how, set, before))
    }

    unsafe extern "C" fn sighold | sigrelse | sigblock | sigsetmask(argument: c_int) -> c_int {
        changing_mask(|| interrupt::blocking_in_libc(|| original(argument)))
    }

    unsafe extern "C" fn sigsuspend(mask: *const sigset_t) -> c_int {
        if !gate::parks() || !time::has_own_signals() {
            return in_kernel(mask, || original(mask));
        }
        interrupt::cancellation_point();
        let wait = |_| interrupt::wait(&Parker::blocking(Reason::Sleep), Deadline::NEVER, None, || false).map(|_| 0);
        report_int(with_mask(mask, wait))
    }

    unsafe extern "C" fn sigwait(set: *const sigset_t, signal: *mut c_int) -> c_int where (before_taking_signals("sigwait")) {
        0
    }

    unsafe extern "C" fn sigwaitinfo(set: *const sigset_t, info: *mut siginfo_t) -> c_int where (before_taking_signals("sigwaitinfo")) {
        0
    }

    unsafe extern "C" fn sigtimedwait(set: *const sigset_t, info: *mut siginfo_t, time: *const timespec) -> c_int
    where (time.as_ref().is_none_or(|time| (time.tv_sec, time.tv_nsec) != (0, 0)) && before_taking_signals("sigtimedwait")) {
        0
    }

    unsafe extern "C" fn signalfd(fd: c_int, set: *const sigset_t, flags: c_int) -> c_int where (before_taking_signals("signalfd")) {
        0
    }
}
