//! Holds signals back for the few instructions of a switch.
//!
//! A profiler's handler unwinds from wherever it has struck, and corosensei's switch has no unwind
//! information. So a signal that comes then is blocked and sent again, and let in on the other
//! side. A handler without `SA_SIGINFO` has no context in which to block its signal, so that is
//! sent again from the other side.

use crate::arch;
use crate::sys::{kernel, syscall};
use crate::thread_state::kernel::SignalMask;
use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::{AtomicU8, AtomicU64, AtomicUsize, Ordering, compiler_fence};

struct Marks {
    is_switching: Cell<bool>,
    /// Every signal that waits for the end of the switch. Handlers may interrupt each other.
    held_back: AtomicU64,
    /// How often each of them has yet to be sent again, from signal 1 on.
    postponed: [AtomicU8; 64],
}

// One TLS block is in effect from the start of a switch to its end, since the host puts the fibre's
// there beforehand.
thread_local!(static MARKS: Marks = const {
    Marks { is_switching: Cell::new(false), held_back: AtomicU64::new(0), postponed: [const { AtomicU8::new(0) }; _] }
});

/// Where [`MARKS`] is, from the thread pointer.
static OFFSET: AtomicUsize = AtomicUsize::new(0);

pub(super) fn prepare() {
    let address = MARKS.with(|marks| std::ptr::from_ref(marks).addr());
    OFFSET.store(address.wrapping_sub(arch::thread_pointer().addr()), Ordering::Relaxed);
}

/// The marks of the block in effect. The compiler must not look them up, since it would keep their
/// address across a switch, after which another block may be in effect.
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
    // SAFETY: as above. Once the first is clear, no handler writes the others.
    unsafe {
        let marks = &*marks();
        marks.is_switching.as_ptr().write_volatile(false);
        if marks.held_back.as_ptr().read_volatile() != 0 {
            let_in(marks);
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
fn let_in(marks: &Marks) {
    // A handler may leave by `longjmp`, so none runs until all have been sent.
    let mask = SignalMask::current();
    SignalMask(u64::MAX).apply(libc::SIG_BLOCK);
    let (process, thread) = (kernel::process_id(), kernel::thread_id());
    for (signal, times) in (1..).zip(&marks.postponed) {
        for _ in 0..times.swap(0, Ordering::Relaxed) {
            // SAFETY: the calls take only numbers. The second works even when the queue of signals
            // is full.
            let _ = unsafe {
                syscall!(SYS_tgkill, process, thread, signal)
                    .or_else(|_| syscall!(SYS_kill, process, signal))
            };
        }
    }
    SignalMask(mask.0 & !marks.held_back.swap(0, Ordering::Relaxed)).apply(libc::SIG_SETMASK);
}

/// By a signal's handler that has no context: true if the signal will come again in a moment, and
/// must be ignored now.
#[cold]
pub(crate) fn postpone(signal: c_int) -> bool {
    MARKS.with(|marks| {
        marks.held_back.fetch_or(SignalMask::only(signal).0, Ordering::Relaxed);
        let times = &marks.postponed[signal as usize - 1];
        times
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |times| times.checked_add(1))
            .is_ok()
    })
}

/// By a signal's handler: true if the signal will come again in a moment, and must be ignored now.
///
/// # Safety
/// `info` and `context` must be those of a handler with `SA_SIGINFO`.
#[cold]
pub(crate) unsafe fn hold_back(
    signal: c_int,
    info: *const libc::siginfo_t,
    context: *mut libc::ucontext_t,
) -> bool {
    let (process, thread, only) =
        (kernel::process_id(), kernel::thread_id(), SignalMask::only(signal));
    only.apply(libc::SIG_BLOCK);
    // SAFETY: `info` and `context` are those of a running handler. The kernel takes the mask from
    // the context when the handler returns.
    unsafe {
        let sent = syscall!(SYS_rt_tgsigqueueinfo, process, thread, signal, info);
        if sent.is_ok() {
            *(&raw mut (*context).uc_sigmask).cast::<u64>() |= only.0;
            MARKS.with(|marks| marks.held_back.fetch_or(only.0, Ordering::Relaxed));
        }
        sent.is_ok()
    }
}

/// Whether the caller is a handler that has interrupted a switch.
#[inline]
pub(crate) fn is_under_way() -> bool {
    MARKS.with(|marks| marks.is_switching.get())
}
