//! Calling a handler, at once or at a safe point.

use super::action::Action;
use super::cancellation::{self, OWN, own};
use super::host::{Deferred, Host, with_host};
use super::inbox::TaskSignals;
use super::info::Info;
use super::stack;
use crate::arch;
use crate::fibre::{self, switching};
use crate::sys::{Errno, deferral, gate, host, safe_point};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, c_void, siginfo_t, ucontext_t};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

/// A plain handler ignores the last two arguments. Where panics abort, saying that a handler
/// unwinds would abort too.
#[cfg(panic = "unwind")]
pub(super) type Handler = unsafe extern "C-unwind" fn(c_int, *mut siginfo_t, *mut ucontext_t);
#[cfg(not(panic = "unwind"))]
pub(super) type Handler = unsafe extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);

/// What the trampoline and the scheduler do for this module.
pub(super) struct Hooks {
    /// Returns the signal's action, and resets it if it is for one use.
    pub(super) take_action: fn(c_int) -> Action,
    /// Makes the calling task's next park return at once.
    pub(super) wake_caller: fn(),
}

/// Set when the runtime starts on fibres. Until then no signal is deferred.
pub(super) static HOOKS: OnceLock<Hooks> = OnceLock::new();

unsafe extern "C" {
    fn getcontext(context: *mut ucontext_t) -> c_int;
}

/// Lets the calling fibre handle signals from now on.
///
/// # Safety
/// `task` must be the caller's own.
#[inline]
pub(crate) unsafe fn attach(task: &TaskSignals) {
    if host::home().is_some() {
        task.block.store(arch::thread_pointer(), Relaxed);
        OWN.set(task);
        if task.is_pthread() || with_host(Host::deferred).is_some() {
            take_early_work(task);
        }
        deferral::check();
    }
}

#[inline(never)]
fn take_early_work(task: &TaskSignals) {
    // The lock orders this against a `pthread_cancel` that has not seen the block.
    let _locked = task.inbox.lock();
    task.flag_deferred_work();
}

/// Leaves the signals that come from now on to others. The calling fibre is about to end.
#[inline]
pub(crate) fn detach() {
    OWN.set(std::ptr::null());
}

/// Whether the caller is in the middle of something of the runtime's, and must not run a handler.
pub(super) fn is_busy() -> bool {
    is_in_runtime() || safe_point::is_disabled() && gate::may_park()
}

/// Like [`is_busy`], apart from being inside a shim.
fn is_in_runtime() -> bool {
    gate::is_closed() || switching::is_under_way() || host::home().is_some() && own().is_none()
}

/// Whether a handler that runs on the present stack could park.
pub(super) fn can_park_here() -> bool {
    gate::parks() && fibre::has_room_to_park(stack::stack_pointer())
}

/// Calls a handler, with `mask` and the action's own in effect. Afterwards the caller must set the
/// mask again. If the handler jumps or unwinds, the thread goes on as one that is in no shim.
///
/// # Safety
/// The action's handler must be a function, and the pointers must be valid for it.
pub(super) unsafe fn call(
    action: Action,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
    mask: SignalMask,
    can_park: bool,
) {
    // SAFETY: `info` is valid.
    let signal = unsafe { (*info).si_signo };
    let itself =
        if action.has(libc::SA_NODEFER) { SignalMask::EMPTY } else { SignalMask::of(&[signal]) };
    let blocking = (!can_park).then(gate::enter_signal_handler);
    let (was_disabled, was_interruptible) =
        (safe_point::set_disabled(false), gate::set_interruptible(false));
    with_host(Host::forget_mask);
    (mask | action.mask | itself).apply(libc::SIG_SETMASK);

    // SAFETY: the handler is a function, which takes these arguments or fewer.
    unsafe { std::mem::transmute::<usize, Handler>(action.handler)(signal, info, context) };

    if host::home().is_some() {
        // Nothing may stop the task from here until it is back in the code that was interrupted.
        SignalMask(u64::MAX).apply(libc::SIG_BLOCK);
        if can_park && let Some(hooks) = HOOKS.get() {
            // The handler's own waits may have used up a wake that an interrupted wait needs.
            (hooks.wake_caller)();
        }
    }
    with_host(Host::forget_mask);
    gate::set_interruptible(was_interruptible);
    safe_point::set_disabled(was_disabled);
    drop(blocking);
}

/// The runtime's code calls this at its safe points, if there is deferred work.
pub(super) fn run_deferred_unless_busy() {
    if !is_busy() {
        run_deferred();
    }
}

/// Runs the handler of a deferred signal, and passes on a cancellation. A shim calls this where it
/// has nothing linked, because the call may not return.
#[cold]
#[inline(never)]
pub(crate) fn run_deferred() {
    while deferral::is_due() && !is_in_runtime() {
        deferral::IS_DUE.with(|is_due| is_due.store(false, std::sync::atomic::Ordering::SeqCst));
        let errno = Errno::last();
        if let Some(deferred) = with_host(Host::take_deferred) {
            call_deferred(deferred);
        }
        if cancellation::is_requested() {
            leaving_shim(cancellation::tell_glibc);
        }
        errno.set();
    }
}

/// Unwinds the calling thread from inside a shim. Its cancellation must be due.
#[cold]
pub(crate) fn exit_cancelled() {
    leaving_shim(cancellation::exit);
}

/// Makes a call that may unwind the thread out of its shim.
fn leaving_shim(call: fn()) {
    let was_disabled = safe_point::set_disabled(false);
    call();
    safe_point::set_disabled(was_disabled);
}

#[inline(never)]
fn call_deferred(Deferred { info, mask_before, mask_after }: Deferred) {
    /// The arguments of [`call`].
    struct Arguments(Action, siginfo_t, ucontext_t, SignalMask);

    unsafe extern "C-unwind" fn call_here(arguments: *mut c_void) {
        // SAFETY: the arguments are those from below, which outlive this call.
        unsafe {
            let Arguments(action, info, context, mask) = &mut *arguments.cast();
            call(*action, info, context, *mask, can_park_here());
        }
    }

    if let Some(own) = own() {
        own.was_woken.store(false, Relaxed);
    }
    let action = (HOOKS.get().expect("a signal has been deferred").take_action)(info.signal());
    let mut mask = mask_after;
    if action.is_function() {
        let top = stack::own()
            .filter(|own| action.has(libc::SA_ONSTACK) && !own.contains(&stack::stack_pointer()));
        // SAFETY: zeroes are a valid context, which nobody resumes. The program has given us that
        // stack for this.
        unsafe {
            let mut arguments = Arguments(action, info.to_libc(), std::mem::zeroed(), mask_before);
            getcontext(&raw mut arguments.2);
            mask_after.write(&raw mut arguments.2.uc_sigmask);
            match top {
                Some(own) => {
                    arch::call_on_stack((&raw mut arguments).cast(), call_here, own.end & !15)
                }
                None => call_here((&raw mut arguments).cast()),
            }
            mask = SignalMask::read(&arguments.2.uc_sigmask);
        }
    } else {
        raise_again(info);
    }
    with_host(Host::forget_mask);
    mask.apply(libc::SIG_SETMASK);
    with_host(Host::forget_mask);
}

/// Leaves a signal to the kernel, because its handler has been removed since it came.
pub(super) fn raise_again(info: Info) {
    let _ = info.send_to(crate::sys::kernel::thread_id());
}
