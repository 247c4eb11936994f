//! Wraps each signal handler, so that the shims know when one is running.
//!
//! A handler may have interrupted the holder of any lock, and may be on its thread's signal stack.
//! So inside it nothing parks, and its wakes are left to the monitor.

use crate::fibre::{attributes, switching};
use crate::shims::virtual_thread::{interrupt, record};
use crate::sys::{gate, host};
use libc::{c_int, c_void, sighandler_t};
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The kernel passes all three arguments whatever the flags, and a handler may ignore the last two.
type Handler = unsafe extern "C-unwind" fn(c_int, *mut c_void, *mut c_void);

const SIG_HOLD: sighandler_t = 2;

static HANDLERS: [AtomicUsize; 65] = [const { AtomicUsize::new(0) }; _];

unsafe extern "C-unwind" fn trampoline(signal: c_int, info: *mut c_void, context: *mut c_void) {
    // SAFETY: these are the handler's own arguments.
    if switching::is_under_way() && unsafe { hold_back(signal, info, context) } {
        return;
    }
    interrupt::note_handler(signal);
    let outer = gate::enter_signal_handler();
    // SAFETY: the trampoline is installed for a signal only after its handler has been stored.
    unsafe {
        let handler = HANDLERS[signal as usize].load(Ordering::Acquire);
        std::mem::transmute::<usize, Handler>(handler)(signal, info, context);
    }
    gate::leave_signal_handler(outer);
}

/// # Safety
/// The arguments must be the trampoline's.
#[cold]
unsafe fn hold_back(signal: c_int, info: *mut c_void, context: *mut c_void) -> bool {
    const FAULTS: [c_int; 6] =
        [libc::SIGSEGV, libc::SIGBUS, libc::SIGILL, libc::SIGFPE, libc::SIGTRAP, libc::SIGSYS];
    // SAFETY: the caller's promise, and zeroes are a valid action.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        // A handler that runs only once is gone already.
        let comes_back = real::sigaction(signal, std::ptr::null(), &mut action) == 0
            && action.sa_sigaction == trampoline as Handler as usize;
        let info =
            if action.sa_flags & libc::SA_SIGINFO != 0 { info } else { std::ptr::null_mut() };
        comes_back
            && !FAULTS.contains(&signal)
            && switching::hold_back(signal, info.cast(), context.cast())
    }
}

/// Calls `install` with what the kernel is to have in place of `handler`, and hides the trampoline
/// in the previous handler that it returns.
fn wrap(
    signal: c_int,
    handler: sighandler_t,
    install: impl FnOnce(sighandler_t) -> sighandler_t,
) -> sighandler_t {
    let ours = trampoline as Handler as sighandler_t;
    let Some(slot) = HANDLERS.get(signal as usize) else { return install(handler) };
    let is_function = handler > SIG_HOLD && handler != libc::SIG_ERR && handler != ours;
    let before = if is_function {
        slot.swap(handler, Ordering::AcqRel)
    } else {
        slot.load(Ordering::Acquire)
    };
    let previous = install(if is_function { ours } else { handler });
    if previous == ours { before } else { previous }
}

thread_local!(static OWN_STACK: Cell<Option<(usize, usize, c_int)>> = const { Cell::new(None) });

fn note_jump() {
    gate::jump_out_of_signal_handlers();
    interrupt::note_jump();
    if record::own_handle().is_some() {
        attributes::about_to_restore_mask();
    }
}

shims! {
    unsafe extern "C" fn sigaction(signal: c_int, action: *const libc::sigaction, previous: *mut libc::sigaction) -> c_int {
        let (mut wrapped, mut status) = (action.as_ref().copied(), 0);
        let handler = wrap(signal, wrapped.map_or(libc::SIG_DFL, |action| action.sa_sigaction), |handler| {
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
        wrap(signal, handler, |handler| real::signal(signal, handler))
    }

    unsafe extern "C" fn __sysv_signal(signal: c_int, handler: sighandler_t) -> sighandler_t {
        wrap(signal, handler, |handler| real::__sysv_signal(signal, handler))
    }

    unsafe extern "C" fn sigset(signal: c_int, handler: sighandler_t) -> sighandler_t {
        wrap(signal, handler, |handler| real::sigset(signal, handler))
    }

    // A fibre's is only remembered, since it would stay with a carrier after the fibre had freed it.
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

    unsafe extern "C" fn __longjmp_chk(target: *mut c_void, value: c_int) {
        note_jump();
        real::__longjmp_chk(target, value);
    }
}
