//! The signal that glibc sends to every thread to change the process's user or group.

use super::mount::with_thread_pointer;
use crate::arch;
use crate::sys::{Errno, glibc, host, syscall};
use libc::{c_int, siginfo_t, ucontext_t};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// glibc's `SIGSETXID`.
pub(crate) const CREDENTIAL_SIGNAL: c_int = 33;

type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut ucontext_t);

static GLIBCS_HANDLER: OnceLock<Handler> = OnceLock::new();
/// It returns true if the signal was a dump's request for the thread's stack.
pub(crate) static DUMP_HANDLER: OnceLock<unsafe fn(*mut siginfo_t, *mut ucontext_t) -> bool> =
    OnceLock::new();
static CANCELLATION_HANDLER: OnceLock<unsafe fn(*mut ucontext_t)> = OnceLock::new();
static TIMER_HANDLER: OnceLock<unsafe fn(*mut ucontext_t)> = OnceLock::new();

/// The kernel's `struct sigaction`. glibc's function refuses this signal.
#[repr(C)]
#[derive(Default)]
struct Action {
    handler: usize,
    flags: u64,
    restorer: usize,
    mask: u64,
}

/// A fibre that waits with a priority mutex has its OS thread's id. glibc would go on signalling
/// that thread for as long as the fibre's descriptor said that its change was due.
fn mark_fibre_as_changed() {
    const CHANGE_IS_DUE: u32 = 0x40;
    // SAFETY: the word is an aligned part of the descriptor in effect.
    let flags = unsafe {
        AtomicU32::from_ptr(arch::thread_pointer().offset(glibc::get().cancel_handling).cast())
    };
    flags.fetch_and(!CHANGE_IS_DUE, Ordering::SeqCst);
}

unsafe extern "C-unwind" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut ucontext_t) {
    let home = host::home().unwrap_or_else(arch::thread_pointer);
    // SAFETY: these are a handler's own arguments, and every signal is blocked. The OS thread's
    // block is idle while it hosts a fibre.
    unsafe {
        if DUMP_HANDLER.get().is_some_and(|takes| takes(info, context)) {
            return;
        }
        if (*info).si_code == libc::SI_TKILL {
            if let Some(glibcs) = GLIBCS_HANDLER.get() {
                if host::home().is_some() {
                    mark_fibre_as_changed();
                }
                with_thread_pointer(home, || glibcs(signal, info, context));
            }
        } else {
            let handler = if (*info).si_code == libc::SI_QUEUE {
                &CANCELLATION_HANDLER
            } else {
                &TIMER_HANDLER
            };
            if let Some(handler) = handler.get() {
                handler(context);
            }
        }
    }
}

/// Lets `setuid` and its family finish while fibres run. Call it once a thread has been created.
///
/// glibc signals every thread to change its credentials, and waits until each has marked its own
/// descriptor. So the handler has to run with the OS thread's block in effect.
pub(crate) fn reroute_credential_signal() -> Result<(), Errno> {
    let mut action = Action::default();
    // SAFETY: the kernel reads and writes a whole action, and glibc's handler has that signature.
    unsafe {
        syscall!(SYS_rt_sigaction, CREDENTIAL_SIGNAL, 0, &raw mut action, size_of::<u64>())?;
        if action.handler <= libc::SIG_IGN {
            return Err(Errno::INVAL);
        }
        GLIBCS_HANDLER.get_or_init(|| std::mem::transmute::<usize, Handler>(action.handler));
        action.handler = handle as Handler as usize;
        action.flags |= libc::SA_ONSTACK as u64;
        action.mask = u64::MAX;
        syscall!(SYS_rt_sigaction, CREDENTIAL_SIGNAL, &raw const action, 0, size_of::<u64>())?;
    }
    Ok(())
}

/// Lets timers send that signal too, once it has been rerouted. `on_timer` gets the context of a
/// handler that runs on the signal stack, with every signal blocked.
pub(crate) fn share_credential_signal_with_timers(on_timer: unsafe fn(*mut ucontext_t)) {
    TIMER_HANDLER.get_or_init(|| on_timer);
}

/// The same for a signal that is queued with a value.
pub(crate) fn share_credential_signal_with_cancellation(
    on_cancellation: unsafe fn(*mut ucontext_t),
) {
    CANCELLATION_HANDLER.get_or_init(|| on_cancellation);
}
