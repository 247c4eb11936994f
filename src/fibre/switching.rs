//! Marks the few instructions of a switch, in which no signal's handler may run.
//!
//! A profiler's handler unwinds from wherever it has struck, and corosensei's switch has no unwind
//! information.

use crate::arch;
use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering, compiler_fence};

// One TLS block is in effect from the start of a switch to its end, since the host puts the fibre's
// there beforehand.
thread_local!(static IS_SWITCHING: Cell<bool> = const { Cell::new(false) });

/// Where [`IS_SWITCHING`] is, from the thread pointer.
static OFFSET: AtomicUsize = AtomicUsize::new(0);

pub(super) fn prepare() {
    let address = IS_SWITCHING.with(|mark| mark.as_ptr().addr());
    OFFSET.store(address.wrapping_sub(arch::thread_pointer().addr()), Ordering::Relaxed);
}

/// Sets the mark of the block in effect. The compiler must not look it up, since it would keep its
/// address across a switch, after which another block may be in effect.
#[inline(always)]
fn mark(is_switching: bool) {
    let mark = arch::thread_pointer().wrapping_add(OFFSET.load(Ordering::Relaxed)).cast::<bool>();
    compiler_fence(Ordering::SeqCst);
    // SAFETY: only the block's present user and its handlers touch the mark.
    unsafe { mark.write_volatile(is_switching) };
    compiler_fence(Ordering::SeqCst);
}

#[inline(always)]
pub(super) fn begin() {
    mark(true);
}

#[inline(always)]
pub(super) fn end() {
    mark(false);
}

/// Runs a switch, and the switch back.
#[inline(always)]
pub(super) fn around<R>(switch: impl FnOnce() -> R) -> R {
    begin();
    let result = switch();
    end();
    result
}

/// Whether the caller is a handler that has interrupted a switch.
#[inline]
pub(crate) fn is_under_way() -> bool {
    IS_SWITCHING.get()
}
