//! Wraps each signal handler, so that the shims know when one is running.
//!
//! A handler may have interrupted the holder of any lock, and may be on its thread's signal stack.
//! So inside it nothing parks, and its wakes are left to the monitor.

use crate::arch;
use crate::fibre::{signal_frame, switching};
use crate::shims::{interrupt::call_state, virtual_pthread};
use crate::sys::{gate, host, safe_point};
use crate::thread_state::carried;
use libc::{c_int, c_void, sighandler_t};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

/// A plain handler ignores the last two arguments. `pthread_exit` may unwind out of any, but where
/// panics abort, saying so would abort too.
#[cfg(panic = "unwind")]
type Handler = unsafe extern "C-unwind" fn(c_int, *mut c_void, *mut c_void);
#[cfg(not(panic = "unwind"))]
type Handler = unsafe extern "C" fn(c_int, *mut c_void, *mut c_void);

const SIG_HOLD: sighandler_t = 2;

/// Each kind has a trampoline and a table of its own, so that a handler that is replaced while its
/// signal is on its way is still called as what it is.
#[derive(Clone, Copy)]
enum Kind {
    /// Gets only the signal's number.
    Plain,
    /// Installed with `SA_SIGINFO`.
    WithInfo,
}

impl Kind {
    const ALL: [Self; 2] = [Self::Plain, Self::WithInfo];

    fn of(action: &libc::sigaction) -> Self {
        if action.sa_flags & libc::SA_SIGINFO == 0 { Self::Plain } else { Self::WithInfo }
    }

    fn handler(self, signal: c_int) -> Option<&'static AtomicUsize> {
        static HANDLERS: [[AtomicUsize; 65]; 2] = [const { [const { AtomicUsize::new(0) }; _] }; _];
        HANDLERS[self as usize].get(signal as usize)
    }

    /// What the kernel has in place of a handler.
    fn trampoline(self) -> sighandler_t {
        unsafe extern "C-unwind" fn plain(signal: c_int, info: *mut c_void, context: *mut c_void) {
            if !(must_wait(signal) && switching::postpone(signal)) {
                // SAFETY: these are the handler's own arguments.
                unsafe { run(Kind::Plain, signal, info, context) };
            }
        }
        unsafe extern "C-unwind" fn with_info(
            signal: c_int,
            info: *mut c_void,
            context: *mut c_void,
        ) {
            // SAFETY: as above.
            unsafe {
                if !(must_wait(signal) && switching::hold_back(signal, info.cast(), context.cast()))
                {
                    run(Kind::WithInfo, signal, info, context);
                }
            }
        }
        arch::handler_with_context!(plain_with_context => plain);
        match self {
            Self::Plain => plain_with_context as *const () as sighandler_t,
            Self::WithInfo => with_info as *const () as sighandler_t,
        }
    }
}

/// Whether the signal has struck during a switch, and a handler would still get it afterwards.
fn must_wait(signal: c_int) -> bool {
    const FAULTS: [c_int; 6] =
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS];
    // A handler that runs only once is gone already.
    // SAFETY: zeroes are a valid action, and it is valid for the write.
    let is_installed = || unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        real::sigaction(signal, std::ptr::null(), &mut action) == 0
            && Kind::ALL.map(Kind::trampoline).contains(&action.sa_sigaction)
    };
    switching::is_under_way() && !FAULTS.contains(&signal) && is_installed()
}

/// # Safety
/// The arguments must be those of that kind's trampoline.
unsafe fn run(kind: Kind, signal: c_int, info: *mut c_void, context: *mut c_void) {
    let Some(handler @ 1..) = kind.handler(signal).map(|slot| slot.load(Ordering::Acquire)) else {
        return;
    };
    call_state::note_handler(signal);
    let outer = gate::enter_signal_handler();
    // SAFETY: the table holds only handlers of that kind.
    unsafe { std::mem::transmute::<usize, Handler>(handler)(signal, info, context) };
    if host::home().is_some() {
        // The task may be preempted on its way into this function, or out of it.
        // SAFETY: either trampoline has its context.
        unsafe { signal_frame::keep_signal_stack(context.cast()) };
    }
    gate::leave_signal_handler(outer);
}

/// Calls `install` with what the kernel is to have in place of `handler`, and hides the trampoline
/// in the previous handler that it returns.
fn wrap(
    kind: Kind,
    signal: c_int,
    handler: sighandler_t,
    install: impl FnOnce(sighandler_t) -> sighandler_t,
) -> sighandler_t {
    let [Some(plain), Some(with_info)] = Kind::ALL.map(|kind| kind.handler(signal)) else {
        return install(handler);
    };
    let (slots, trampolines) = ([plain, with_info], Kind::ALL.map(Kind::trampoline));
    let mut before = slots.map(|slot| slot.load(Ordering::Acquire));
    let unwrap = |handler, slots: [sighandler_t; 2]| {
        trampolines.iter().position(|&ours| ours == handler).map_or(handler, |index| slots[index])
    };
    // A program that has read a trampoline from the kernel may put it back with the other kind's
    // flags.
    let handler = unwrap(handler, before);
    let is_function = handler > SIG_HOLD && handler != libc::SIG_ERR;
    if is_function {
        before[kind as usize] = slots[kind as usize].swap(handler, Ordering::AcqRel);
    }
    unwrap(install(if is_function { kind.trampoline() } else { handler }), before)
}

thread_local!(static OWN_STACK: Cell<Option<(usize, usize, c_int)>> = const { Cell::new(None) });

fn note_jump() {
    gate::jump_out_of_signal_handlers();
    safe_point::note_jump();
    call_state::note_jump();
    if virtual_pthread::own_handle().is_some() {
        carried::about_to_restore_mask();
    }
}

shims! {
    unsafe extern "C" fn sigaction(signal: c_int, action: *const libc::sigaction, previous: *mut libc::sigaction) -> c_int {
        let (mut wrapped, mut status) = (action.as_ref().copied(), 0);
        let (kind, handler) = wrapped.map_or((Kind::Plain, libc::SIG_DFL), |action| (Kind::of(&action), action.sa_sigaction));
        let handler = wrap(kind, signal, handler, |handler| {
            let action = wrapped.as_mut().map_or(std::ptr::null(), |action| {
                action.sa_sigaction = handler;
                &raw const *action
            });
            status = real::sigaction(signal, action, previous);
            if status == 0 && !previous.is_null() { (*previous).sa_sigaction } else { libc::SIG_ERR }
        });
        if status == 0 && !previous.is_null() {
            (*previous).sa_sigaction = handler;
        }
        status
    }

    unsafe extern "C" fn signal(signal: c_int, handler: sighandler_t) -> sighandler_t {
        wrap(Kind::Plain, signal, handler, |handler| real::signal(signal, handler))
    }

    unsafe extern "C" fn __sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t {
        wrap(Kind::Plain, signal, handler, |handler| real::__sysv_signal(signal, handler))
    }

    unsafe extern "C" fn sigset(signal: c_int, handler: sighandler_t) -> sighandler_t {
        wrap(Kind::Plain, signal, handler, |handler| real::sigset(signal, handler))
    }

    // A fibre's is only remembered, since it would stay with a carrier after the fibre had freed
    // it.
    unsafe extern "C" fn sigaltstack(new: *const libc::stack_t, old: *mut libc::stack_t) -> c_int
    where (host::home().is_some() && !gate::is_closed()) {
        let (new, status) = (new.as_ref().copied(), real::sigaltstack(std::ptr::null(), old));
        if let Some((old, (start, ss_size, ss_flags))) = old.as_mut().zip(OWN_STACK.get()) {
            *old = libc::stack_t { ss_sp: start as *mut c_void, ss_flags, ss_size };
        }
        OWN_STACK.set(new.map(|new| (new.ss_sp as usize, new.ss_size, new.ss_flags)).or(OWN_STACK.get()));
        status
    }

    unsafe extern "C" fn siglongjmp(target: *mut c_void, value: c_int) {
        note_jump();
        real::siglongjmp(target, value);
    }

    unsafe extern "C" fn longjmp(target: *mut c_void, value: c_int) {
        note_jump();
        real::longjmp(target, value);
    }

    unsafe extern "C" fn _longjmp(target: *mut c_void, value: c_int) {
        note_jump();
        real::_longjmp(target, value);
    }

    unsafe extern "C" fn __longjmp_chk(target: *mut c_void, value: c_int) {
        note_jump();
        real::__longjmp_chk(target, value);
    }
}
