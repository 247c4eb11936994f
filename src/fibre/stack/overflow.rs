//! Reports a fibre's stack overflow, and passes every other fault on.

use super::slab::{Bounds, GUARD_SIZE};
use crate::fibre::owner::StackOwner;
use crate::sys::memory::{self, Mapping, Pages};
use crate::sys::{self, host::host_local, syscall, thread::KeyLocal};
use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;

const SIGNAL_STACK_SIZE: usize = 64 << 10;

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

/// Gives this OS thread a stack for the handler to run on, if it has none.
pub(crate) fn ensure_signal_stack() {
    host_local! {
        static CHECKED: bool = false;
    }
    static OURS: KeyLocal<Option<SignalStack>> = KeyLocal::new();
    // An OS thread mounts its first fibre with its own TLS in effect, so `OURS` is that thread's.
    if !CHECKED.replace(true) {
        OURS.with(SignalStack::install_if_missing, |_| ());
    }
}

struct SignalStack(#[expect(dead_code, reason = "held to be unmapped")] Mapping);

impl SignalStack {
    const NONE: libc::stack_t =
        libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

    /// Without one an overflow still stops the process, only with no message.
    #[cold]
    fn install_if_missing() -> Option<Self> {
        let mut stack = Self::NONE;
        // SAFETY: the structures are valid, and the mapping lives until `drop` has removed it.
        unsafe {
            syscall!(SYS_sigaltstack, 0, &raw mut stack).ok()?;
            if stack.ss_flags & libc::SS_DISABLE == 0 {
                return None;
            }
            let page = memory::page_size();
            let memory = Mapping::new(page + SIGNAL_STACK_SIZE).ok()?;
            Pages { start: memory.start(), length: page }.set_accessible(false).ok()?;
            let ss_sp = (memory.start() + page) as *mut c_void;
            stack = libc::stack_t { ss_sp, ss_flags: 0, ss_size: SIGNAL_STACK_SIZE };
            syscall!(SYS_sigaltstack, &raw const stack, 0).ok()?;
            Some(Self(memory))
        }
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        let none = Self::NONE;
        // SAFETY: the structure is valid.
        let _ = unsafe { syscall!(SYS_sigaltstack, &raw const none, 0) };
    }
}
