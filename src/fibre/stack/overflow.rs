//! Reports a fibre's stack overflow, and passes every other fault on.

use super::slab::{Bounds, GUARD_SIZE};
use crate::fibre::owner::StackOwner;
use crate::sys;
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;

/// Lives on the stack that it describes.
pub(crate) struct RunningStack {
    pub(crate) bounds: Bounds,
    pub(crate) owner: NonNull<dyn StackOwner>,
}

thread_local! {
    static RUNNING: Cell<*const RunningStack> = const { Cell::new(ptr::null()) };
}

static PREVIOUS_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

pub(crate) fn set_running(stack: &RunningStack) {
    RUNNING.set(stack);
}

/// Runs a switch, during which other fibres may use this TLS block.
#[inline(always)]
pub(crate) fn keeping_running<R>(switch: impl FnOnce(*const RunningStack) -> R) -> R {
    let running = RUNNING.get();
    let result = switch(running);
    // `LocalKey::set` would not be inlined.
    RUNNING.with(|cell| cell.set(running));
    result
}

/// The usable addresses and the guard size of the stack in use, if it is a fibre's.
pub(crate) fn current_stack() -> Option<(Range<usize>, usize)> {
    // SAFETY: the record lives as long as the fibre that we are running on.
    let Bounds { guard, top } = unsafe { RUNNING.get().as_ref() }?.bounds;
    Some((guard + GUARD_SIZE..top, GUARD_SIZE))
}

pub(crate) fn install_handler() {
    // SAFETY: a zeroed action is valid, and the handler has the signature that its flags promise.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGSEGV, ptr::null(), &mut action);
        PREVIOUS_ACTION.get_or_init(|| action);
        action.sa_sigaction = on_fault as Handler as usize;
        action.sa_flags =
            libc::SA_SIGINFO | libc::SA_ONSTACK | (action.sa_flags & libc::SA_NODEFER);
        libc::sigaction(libc::SIGSEGV, &action, ptr::null_mut());
    }
}

type Handler = unsafe extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

unsafe extern "C" fn on_fault(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes valid details. The running fibre keeps its record and owner alive.
    // The previous handler has the signature that its flags promise.
    unsafe {
        if let Some(RunningStack { bounds, owner }) = RUNNING.get().as_ref()
            && (bounds.guard..bounds.guard + GUARD_SIZE).contains(&(*info).si_addr().addr())
        {
            sys::fatal(format_args!(
                "{} has overflowed its stack of {} KiB\n\
                 Give it more with `Builder::stack_size`, or every task with FIBRELOOM_STACK_SIZE.",
                owner.as_ref(),
                (bounds.top - bounds.guard - GUARD_SIZE) / (16 << 10) * 16,
            ));
        }
        let Some(previous) = PREVIOUS_ACTION.get() else { return };
        match previous.sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::sigaction(signal, previous, ptr::null_mut());
                libc::raise(signal);
            }
            handler if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                std::mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            handler => std::mem::transmute::<usize, unsafe extern "C" fn(c_int)>(handler)(signal),
        }
    }
}
