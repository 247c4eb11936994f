//! The function that the kernel calls in place of each handler. It starts with every signal blocked.

use super::action::{self, Action};
use super::handler::{self, HOOKS, Handler, Hooks};
use super::host::{Host, with_host};
use super::info::{CANCEL_SIGNAL, Info};
use super::{cancellation, stack};
use crate::arch;
use crate::fibre::{self, signal_frame};
use crate::sys::{self, Errno, deferral, fork, gate, host, real, system_code};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, siginfo_t, ucontext_t};
use std::cell::Cell;

thread_local! {
    /// The mask of the `sigsuspend`, `ppoll` or the like that the caller is blocked in. The kernel
    /// shows a handler only the mask to go back to.
    static WAIT_MASK: Cell<Option<SignalMask>> = const { Cell::new(None) };
}

/// Runs a call in which the kernel waits with `mask` in effect.
pub(crate) fn waiting_with_mask<R>(mask: SignalMask, call: impl FnOnce() -> R) -> R {
    WAIT_MASK.set(Some(mask));
    let result = call();
    WAIT_MASK.set(None);
    result
}

/// Starts to defer signals and to report stack overflows. `wake_caller` makes the calling task's
/// next park return at once.
pub(crate) fn start(wake_caller: fn()) {
    system_code::locate();
    deferral::RUN.get_or_init(|| handler::run_deferred_unless_busy);
    fibre::share_credential_signal_with_cancellation(on_cancellation);
    let actions = [libc::SIGSEGV, libc::SIGBUS].map(|signal| (signal, set_action(signal, None)));
    HOOKS.get_or_init(|| Hooks { take_action, wake_caller });
    for (signal, action) in actions {
        if let Some(action) = action.ok().filter(|_| is_watched(signal)) {
            let _ = set_action(signal, Some(&action));
        }
    }
}

/// Whether we handle the signal even if the program does not, to report a stack overflow.
fn is_watched(signal: c_int) -> bool {
    let is_guards =
        signal == libc::SIGSEGV || signal == libc::SIGBUS && fibre::uses_write_protection();
    is_guards && HOOKS.get().is_some()
}

fn trampoline_address() -> libc::sighandler_t {
    (trampoline as unsafe extern "C-unwind" fn(_, _, _)) as libc::sighandler_t
}

/// `sigaction`. It returns the action before.
pub(crate) fn set_action(
    signal: c_int,
    wanted: Option<&libc::sigaction>,
) -> Result<libc::sigaction, Errno> {
    if !(1..=64).contains(&signal) {
        return Err(Errno::INVAL);
    }
    let (mut recorded, mut for_kernel) = (Action::of(signal), wanted.copied());
    let discards = wanted.is_some_and(|wanted| Action::from_libc(wanted).ignores(signal));
    let can_lock = is_managed() && !gate::handler_has_interrupted_runtime();
    let _nothing_moves = (discards && can_lock).then(action::lock_pending);
    // The child of a `vfork` has actions of its own, but our table is its parent's.
    if let Some(for_kernel) = for_kernel.as_mut().filter(|_| !fork::is_vfork_child()) {
        let mut action = Action::from_libc(for_kernel);
        if action.handler == trampoline_address() {
            // The program has read this from the kernel, and puts it back.
            action = recorded;
        }
        if action.ignores(signal) {
            action::discard_pending(signal);
        }
        // Otherwise the table keeps the old handler, for a signal that is on its way.
        if action.is_function() || is_watched(signal) {
            recorded = Action::replace(signal, action);
            let on_stack = if is_watched(signal) { libc::SA_ONSTACK } else { 0 };
            let flags = action.flags & !libc::SA_RESETHAND | libc::SA_SIGINFO | on_stack;
            Action { handler: trampoline_address(), flags, mask: SignalMask(u64::MAX) }
                .write_over(for_kernel);
        }
    }
    let mut before = real::sigaction(signal, for_kernel.as_ref())?;
    if before.sa_sigaction == trampoline_address() {
        recorded.write_over(&mut before);
    }
    Ok(before)
}

/// Returns the action for a signal that has come. If that is for one use, it resets it.
fn take_action(signal: c_int) -> Action {
    let action = Action::of(signal);
    if !action.has(libc::SA_RESETHAND) || fork::is_vfork_child() {
        return action;
    }
    let reset = Action { handler: libc::SIG_DFL, ..action };
    let taken = Action::replace(signal, reset);
    if !is_watched(signal) {
        tell_kernel(signal, reset);
    }
    taken
}

/// Gives the kernel an action that is no function.
fn tell_kernel(signal: c_int, action: Action) {
    // SAFETY: zeroes are a valid action.
    let mut for_kernel = unsafe { std::mem::zeroed() };
    action.write_over(&mut for_kernel);
    let _ = real::sigaction(signal, Some(&for_kernel));
}

/// Whether the runtime must decide when the handler runs. A child process has no runtime.
fn is_managed() -> bool {
    HOOKS.get().is_some() && !fork::is_child() && !fork::is_vfork_child()
}

/// # Safety
/// The arguments must be the kernel's.
unsafe extern "C-unwind" fn trampoline(
    signal: c_int,
    info: *mut siginfo_t,
    context: *mut ucontext_t,
) {
    // SAFETY: the kernel has filled both structures in, and takes the mask back from the context.
    unsafe {
        if context.is_null() || arch::signal_info(context) != info {
            // The program has read our address from the kernel, and passes a signal on to it.
            let action = Action::of(signal);
            if action.is_function() {
                std::mem::transmute::<usize, Handler>(action.handler)(signal, info, context);
            }
            return;
        }
        if Action::of(signal).handler == sys::signal::NOTE as usize {
            // A request for a dump is never deferred, so it ends no task's wait.
            return sys::signal::NOTE(signal);
        }
        let signal = disguise_overflow(&mut *info);
        let (occurrence, mask) = (Info::of(&*info), &raw mut (*context).uc_sigmask);
        let is_fault = occurrence.is_fault_at(arch::interrupted_instruction(context));
        if is_managed()
            && is_fault
            && let Some(deferred) = with_host(Host::take_deferred)
        {
            // The fault's handler must see the program's mask, and may never come back.
            handler::raise_again(deferred.info);
            deferred.mask_after.write(mask);
        }
        if is_managed() && !is_fault {
            let (is_busy, present) = (handler::is_busy(), SignalMask(mask.cast::<u64>().read()));
            let next = with_host(|host| {
                if host.is_between_turns() {
                    Some(host.put_back(occurrence, present))
                } else {
                    is_busy.then(|| host.defer(occurrence, present))
                }
            });
            if let Some(next) = next {
                return next.write(mask);
            }
        }
        let action = Action::of(signal);
        if is_watched(signal) && is_fault {
            report_overflow(action, (*info).si_addr().addr());
        }
        if action.is_function()
            && let Some(top) = stack::top_for(action, context)
        {
            signal_frame::continue_below(top, context, handle_in_frame);
        }
        handle_in_frame(context);
    }
}

/// A write-protected guard raises `SIGBUS`, but programs expect `SIGSEGV` of a stack overflow. This
/// returns the signal that the program is to see.
fn disguise_overflow(info: &mut siginfo_t) -> c_int {
    const SEGV_ACCERR: c_int = 2;
    if info.si_signo == libc::SIGBUS && info.si_code > 0 {
        // SAFETY: a fault has an address.
        let address = unsafe { info.si_addr() }.addr();
        fibre::if_overflowed(address, |_, _| {
            (info.si_signo, info.si_code) = (libc::SIGSEGV, SEGV_ACCERR)
        });
    }
    info.si_signo
}

/// Ends the process if the fault is a fibre's stack overflow that the program could not handle.
fn report_overflow(action: Action, address: usize) {
    if action.is_function() && action.has(libc::SA_ONSTACK) && stack::own().is_some() {
        return;
    }
    fibre::if_overflowed(address, |owner, size| {
        let advice = if cancellation::own().is_some_and(|own| own.is_pthread()) {
            "Give it more where it is created, as with `pthread_attr_setstacksize`, or every thread with `ulimit -s`."
        } else {
            "Give it more with `Builder::stack_size`, or every task with FIBRELOOM_STACK_SIZE."
        };
        sys::fatal(format_args!("{owner} has overflowed its stack of {} KiB\n{advice}", size >> 10))
    });
}

/// The mask that a signal has come under.
///
/// # Safety
/// `context` must be that of a running handler.
unsafe fn mask_at(context: *const ucontext_t, wait_mask: Option<SignalMask>) -> SignalMask {
    // SAFETY: the kernel has filled the context in.
    unsafe {
        let has_ended_wait = arch::interrupted_result(context) == -libc::EINTR as isize;
        let before = SignalMask((&raw const (*context).uc_sigmask).cast::<u64>().read());
        wait_mask.filter(|_| has_ended_wait).unwrap_or(before)
    }
}

/// Runs the handler above the kernel's frame, which is on the right stack by now.
///
/// # Safety
/// `context` must be that of a running handler.
unsafe extern "C-unwind" fn handle_in_frame(context: *mut ucontext_t) {
    // SAFETY: the frame is on this stack, and has the signal's details too.
    unsafe {
        let info = arch::signal_info(context);
        let (occurrence, signal) = (Info::of(&*info), (*info).si_signo);
        let action = take_action(signal);
        if !action.is_function() {
            // The kernel does the rest when the signal comes again. It ignores no fault.
            if action.handler == libc::SIG_DFL
                || occurrence.is_fault_at(arch::interrupted_instruction(context))
            {
                tell_kernel(signal, Action::DEFAULT);
                handler::raise_again(occurrence);
            }
            return;
        }
        call_in_frame(action, context);
    }
}

/// # Safety
/// `context` must be that of a running handler, and the action's handler must be a function.
unsafe fn call_in_frame(action: Action, context: *mut ucontext_t) {
    let wait_mask = WAIT_MASK.take();
    // SAFETY: `context` is that of a running handler.
    unsafe {
        let can_park = handler::can_park_here()
            && !handler::is_busy()
            && !system_code::contains(arch::interrupted_instruction(context))
            && arch::is_portable_between_threads(context);
        handler::call(
            action,
            arch::signal_info(context),
            context,
            mask_at(context, wait_mask),
            can_park,
        );
        if host::home().is_some() {
            signal_frame::keep_signal_stack(context);
        }
    }
    WAIT_MASK.set(wait_mask);
}

/// The handler of the signal that tells a running virtual pthread of its cancellation.
///
/// # Safety
/// `context` must be that of the caller, a handler that has every signal blocked.
unsafe fn on_cancellation(context: *mut ucontext_t) {
    unsafe extern "C-unwind" fn tell_glibc() {
        cancellation::tell_glibc();
    }

    unsafe extern "C-unwind" fn in_frame(context: *mut ucontext_t) {
        let handler = (tell_glibc as unsafe extern "C-unwind" fn()) as libc::sighandler_t;
        // SAFETY: the context is that of this handler, and the function ignores its arguments.
        unsafe {
            call_in_frame(
                Action { handler, flags: libc::SA_NODEFER, mask: SignalMask::EMPTY },
                context,
            )
        };
        // From 2.41 on, only glibc's own handler can end a cancellation point that is blocked. Every
        // signal is blocked again by now, so that one runs as we return.
        handler::raise_again(Info::from_caller(CANCEL_SIGNAL, None));
    }

    // If the thread is busy, it looks at its next safe point.
    if cancellation::is_due() && !handler::is_busy() {
        // SAFETY: `context` is that of a running handler.
        unsafe {
            if let Some(top) = stack::top_for(Action::DEFAULT, context) {
                signal_frame::continue_below(top, context, in_frame);
            }
            in_frame(context);
        }
    }
}
