//! The stack that is in use, and whether it has overflowed.

use super::slab::{Bounds, GUARD_SIZE};
use crate::fibre::owner::StackOwner;
use std::cell::Cell;
use std::ops::Range;
use std::ptr::{self, NonNull};

/// Lives on the stack that it describes.
pub(crate) struct RunningStack {
    pub(crate) bounds: Bounds,
    pub(crate) owner: NonNull<dyn StackOwner>,
}

thread_local! {
    /// Whether the program has made a stack of its own out of a part of this fibre's.
    static HAS_INNER_STACK: Cell<bool> = const { Cell::new(false) };
    static RUNNING: Cell<*const RunningStack> = const { Cell::new(ptr::null()) };
}

pub(crate) fn set_running(stack: &RunningStack) {
    RUNNING.set(stack);
}

/// Runs a switch, during which other fibres may use this TLS block.
#[inline(always)]
pub(crate) fn keeping_running<R>(switch: impl FnOnce(*const RunningStack) -> R) -> R {
    let running = RUNNING.get();
    let result = switch(running);
    // `LocalKey::set` would not be inlined.
    RUNNING.with(|cell| cell.set(running));
    result
}

/// The usable addresses and the guard size of the stack in use, if it is a fibre's.
pub(crate) fn current_stack() -> Option<(Range<usize>, usize)> {
    // SAFETY: the record lives as long as the fibre that we are running on.
    let Bounds { guard, top } = unsafe { RUNNING.get().as_ref() }?.bounds;
    Some((guard + GUARD_SIZE..top, GUARD_SIZE))
}

/// Whether the address is in the running fibre's stack, with room below for a signal's frame, a
/// switch and a task dump. A program such as a JVM also puts guard pages at the end of its stack.
pub(crate) fn has_room_to_park(address: usize) -> bool {
    const ROOM: usize = 56 << 10;
    !HAS_INNER_STACK.get()
        && current_stack()
            .is_some_and(|(stack, _)| (stack.start + ROOM..stack.end).contains(&address))
}

/// Notes that the caller is about to switch to a stack of the program's own that begins here. If
/// that is a local array, the room below a stack pointer can no longer be told.
pub(crate) fn note_other_stack(start: usize) {
    if current_stack().is_some_and(|(stack, _)| stack.contains(&start)) {
        HAS_INNER_STACK.set(true);
    }
}

/// If the address is in the running fibre's guard, shows `report` its owner and its stack's size.
pub(crate) fn if_overflowed(address: usize, report: impl FnOnce(&dyn StackOwner, usize)) {
    // SAFETY: the running fibre keeps its record and its owner alive.
    unsafe {
        if let Some(RunningStack { bounds, owner }) = RUNNING.get().as_ref()
            && (bounds.guard..bounds.guard + GUARD_SIZE).contains(&address)
        {
            report(owner.as_ref(), (bounds.top - bounds.guard - GUARD_SIZE) & !((16 << 10) - 1));
        }
    }
}
