//! Which stack a handler runs on.
//!
//! The kernel knows only the OS thread's signal stack, which stays with that thread. So a task's is
//! remembered here, and a handler that asks for a signal stack is moved to it.

use super::action::{self, Action};
use crate::arch;
use crate::fibre::{self, signal_frame};
use crate::sys::{Errno, host};
use libc::{stack_t, ucontext_t};
use std::cell::Cell;
use std::ops::Range;

/// The least that the kernel accepts.
const SMALLEST: usize = if cfg!(target_arch = "aarch64") { 5120 } else { 2048 };
const SS_AUTODISARM: libc::c_int = 1 << 31;

thread_local!(static OWN: Cell<(usize, usize)> = const { Cell::new((0, 0)) });

/// The signal stack that the calling fibre has set.
pub(super) fn own() -> Option<Range<usize>> {
    let (start, size) = OWN.get();
    (size > 0 && host::home().is_some()).then_some(start..start + size)
}

#[inline(never)]
pub(super) fn stack_pointer() -> usize {
    let marker = 0u8;
    std::ptr::from_ref(std::hint::black_box(&marker)).addr()
}

/// The calling fibre's signal stack, as `sigaltstack` reports it. `None` if the OS thread's is to
/// be reported, which keeps Rust's `std` from mapping one for each virtual pthread.
pub(crate) fn describe() -> Option<stack_t> {
    let Some(stack) = own() else {
        let none = stack_t { ss_sp: std::ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };
        return (!action::has_rusts_fault_handler()).then_some(none);
    };
    let ss_flags = if stack.contains(&stack_pointer()) { libc::SS_ONSTACK } else { 0 };
    Some(stack_t { ss_sp: stack.start as *mut _, ss_flags, ss_size: stack.len() })
}

/// Sets the calling fibre's signal stack, as `sigaltstack` does.
pub(crate) fn set(stack: &stack_t) -> Result<(), Errno> {
    if own().is_some_and(|own| own.contains(&stack_pointer())) {
        return Err(Errno(libc::EPERM));
    }
    match stack.ss_flags & !SS_AUTODISARM {
        libc::SS_DISABLE => OWN.set((0, 0)),
        0 | libc::SS_ONSTACK if stack.ss_size < SMALLEST => return Err(Errno::NOMEM),
        0 | libc::SS_ONSTACK => OWN.set((stack.ss_sp.addr(), stack.ss_size)),
        _ => return Err(Errno::INVAL),
    }
    Ok(())
}

/// Where a handler's frames must begin, if the kernel has chosen another stack than a thread's
/// would be.
///
/// # Safety
/// `context` must be that of a running handler.
pub(super) unsafe fn top_for(action: Action, context: *const ucontext_t) -> Option<usize> {
    // SAFETY: `context` is that of a running handler.
    let interrupted = unsafe { arch::interrupted_stack_pointer(context) };
    let below_interrupted = interrupted - signal_frame::RED_ZONE;
    if !action.has(libc::SA_ONSTACK) {
        return Some(below_interrupted);
    }
    host::home()?;
    match own() {
        Some(own) => Some(if own.contains(&interrupted) { below_interrupted } else { own.end }),
        None => fibre::has_room_to_park(interrupted).then_some(below_interrupted),
    }
}
