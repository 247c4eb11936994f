//! Holds signals back for the few instructions of a switch.
//!
//! A profiler's handler unwinds from wherever it has struck, and corosensei's switch has no unwind
//! information. So a signal that comes then is blocked and sent again, and let in on the other side.

use crate::arch;
use crate::sys::attributes::SignalMask;
use crate::sys::{kernel, syscall};
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::{AtomicUsize, Ordering, compiler_fence};

struct Marks {
    is_switching: Cell<bool>,
    held_back: Cell<u64>,
}

// One TLS block is in effect from the start of a switch to its end, since the host puts the fibre's there beforehand.
thread_local!(static MARKS: Marks = const { Marks { is_switching: Cell::new(false), held_back: Cell::new(0) } });

/// Where [`MARKS`] is, from the thread pointer.
static OFFSET: AtomicUsize = AtomicUsize::new(0);

pub(super) fn prepare() {
    let address = MARKS.with(|marks| std::ptr::from_ref(marks).addr());
    OFFSET.store(address.wrapping_sub(arch::thread_pointer().addr()), Ordering::Relaxed);
}

/// The marks of the block in effect. The compiler must not look them up, since it would keep their address across a
/// switch, after which another block may be in effect.
#[inline(always)]
fn marks() -> *const Marks {
    arch::thread_pointer().wrapping_add(OFFSET.load(Ordering::Relaxed)).cast()
}

#[inline(always)]
pub(super) fn begin() {
    // SAFETY: only the block's present user and its handlers touch the marks.
    unsafe { (*marks()).is_switching.as_ptr().write_volatile(true) };
    compiler_fence(Ordering::SeqCst);
}

#[inline(always)]
pub(super) fn end() {
    compiler_fence(Ordering::SeqCst);
    // SAFETY: as above. Once the first is clear, no handler writes the second.
    unsafe {
        let Marks { is_switching, held_back } = &*marks();
        is_switching.as_ptr().write_volatile(false);
        if held_back.as_ptr().read_volatile() != 0 {
            let_in(SignalMask(held_back.take()));
        }
    }
}

/// Runs a switch, and the switch back.
#[inline(always)]
pub(super) fn around<R>(switch: impl FnOnce() -> R) -> R {
    begin();
    let result = switch();
    end();
    result
}

#[cold]
#[inline(never)]
fn let_in(signals: SignalMask) {
    signals.apply(libc::SIG_UNBLOCK);
}

/// By a signal's handler: true if the signal will come again in a moment, and must be ignored now.
///
/// # Safety
/// `context` must be the handler's, and `info` too, or else null if the kernel has not filled that in.
pub(crate) unsafe fn hold_back(
    signal: c_int,
    info: *const libc::siginfo_t,
    context: *mut libc::ucontext_t,
) -> bool {
    let (process, thread, only) =
        (kernel::process_id(), kernel::thread_id(), SignalMask::only(signal));
    only.apply(libc::SIG_BLOCK);
    // SAFETY: the caller's promise. The kernel takes the mask from the context when the handler returns.
    unsafe {
        let sent = match info.is_null() {
            true => syscall!(SYS_tgkill, process, thread, signal),
            false => syscall!(SYS_rt_tgsigqueueinfo, process, thread, signal, info),
        };
        if sent.is_ok() {
            *(&raw mut (*context).uc_sigmask).cast::<u64>() |= only.0;
            MARKS.with(|marks| marks.held_back.update(|held_back| held_back | only.0));
        }
        sent.is_ok()
    }
}

/// Whether the caller is a handler that has interrupted a switch.
#[inline]
pub(crate) fn is_under_way() -> bool {
    MARKS.with(|marks| marks.is_switching.get())
}
