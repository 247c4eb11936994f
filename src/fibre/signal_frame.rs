//! Lets a fibre suspend from inside a signal's handler.
//!
//! The kernel has saved every register in a *signal frame*, and `sigreturn` restores them from
//! there, on whichever OS thread makes that call. The frame begins on the OS thread's signal stack,
//! because the interrupted stack may be nearly full, or may be a small one of the program's own. It
//! moves to the fibre's stack only once that is known to have room.

use super::stack::overflow::has_room_to_park;
use super::switching;
use crate::arch;
use crate::sys::{safe_point, syscall};
use crate::thread_state::kernel::SignalMask;
use libc::ucontext_t;

/// The bytes below the stack pointer that a function may be using.
pub(crate) const RED_ZONE: usize = 128;
/// What the saved vector registers are aligned to.
const ALIGNMENT: usize = 64;
/// Leaves the handler, and goes on at a [safe point](safe_point::check) on the interrupted fibre's
/// stack. After that the interrupted code resumes. This returns only if it cannot be done.
///
/// # Safety
/// `context` must be that of the caller, a handler that has every signal blocked. No function
/// between the handler and here may have anything to drop.
pub(crate) unsafe fn continue_at_safe_point(context: *mut ucontext_t) {
    // SAFETY: `context` is that of a running handler. The copy goes to the unused part of the fibre's
    // stack, which nothing else touches while the fibre runs.
    unsafe {
        let stack_pointer = arch::interrupted_stack_pointer(context);
        if !switching::is_under_way()
            && has_room_to_park(stack_pointer)
            && arch::is_portable_between_threads(context)
        {
            continue_below(stack_pointer - RED_ZONE, context, on_own_stack);
        }
    }
}

/// Moves the frame from the OS thread's signal stack to just below `top`, and goes on in `rest`
/// there. It returns only if the frame is not the first on that signal stack.
///
/// # Safety
/// As for [`continue_at_safe_point`], and the memory below `top` must be free for use as a stack.
pub(crate) unsafe fn continue_below(
    top: usize,
    context: *mut ucontext_t,
    rest: unsafe extern "C-unwind" fn(*mut ucontext_t),
) {
    // SAFETY: the first frame reaches up to the end of the signal stack.
    unsafe {
        let libc::stack_t { ss_sp, ss_size, .. } = (*context).uc_stack;
        let (start, signal_stack) =
            (arch::signal_frame_start(context), ss_sp.addr()..ss_sp.addr() + ss_size);
        if !signal_stack.contains(&start)
            || signal_stack.contains(&arch::interrupted_stack_pointer(context))
        {
            return;
        }
        let distance = top.wrapping_sub(signal_stack.end) & !(ALIGNMENT - 1);
        let moved = start.wrapping_add(distance);
        std::ptr::copy_nonoverlapping(
            start as *const u8,
            moved as *mut u8,
            signal_stack.end - start,
        );
        let context = context.addr().wrapping_add(distance) as *mut ucontext_t;
        arch::enter_moved_signal_frame(context, distance, rest)
    }
}

/// Runs as the rest of the handler, above the moved frame.
unsafe extern "C-unwind" fn on_own_stack(context: *mut ucontext_t) {
    // SAFETY: the frame is on this stack, and the kernel's mask is the first word of that set.
    unsafe {
        let mask = (&raw mut (*context).uc_sigmask).cast::<u64>();
        keep_signal_stack(context);
        SignalMask(mask.read()).apply(libc::SIG_SETMASK);
        safe_point::check();
        // This may be another OS thread, with another mask, which `sigreturn` must leave as it is.
        let every_signal = u64::MAX;
        let _ = syscall!(SYS_rt_sigprocmask, libc::SIG_BLOCK, &raw const every_signal, mask, 8);
    }
}

/// Makes `sigreturn` leave the signal stack alone. It would otherwise install the one that the
/// frame names, which is wrong if the fibre has moved to another OS thread.
///
/// # Safety
/// `context` must be that of a running handler.
pub(crate) unsafe fn keep_signal_stack(context: *mut ucontext_t) {
    // The kernel refuses these flags, and `sigreturn` goes on regardless.
    const INVALID: libc::c_int = libc::SS_ONSTACK | libc::SS_DISABLE;
    // SAFETY: a handler may change its context.
    unsafe { (*context).uc_stack.ss_flags = INVALID };
}
