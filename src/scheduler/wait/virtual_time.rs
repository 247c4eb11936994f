//! Who follows a test's virtual clock in place of the system's clocks.
//!
//! There is one rule: a task of such a test follows it wherever a blocking call would park the
//! task. Anywhere else a timed wait goes to the kernel, which knows only real time, so the caller
//! must read real time too.

use crate::scheduler::raw_task::{Note, VirtualClock, current};
use crate::sys::virtual_time::is_possible;
use std::sync::Arc;

/// The clock that the caller follows, if it is not the system's.
#[inline]
pub(crate) fn clock() -> Option<Arc<dyn VirtualClock>> {
    if is_possible() { look_up() } else { None }
}

#[cold]
fn look_up() -> Option<Arc<dyn VirtualClock>> {
    let clock = current::virtual_thread()?.with_route(|route| route.clock())?;
    clock.replaces_system_clocks().then_some(clock)
}

/// Tells the caller's test, if it is in one with a virtual clock, what the caller is doing.
#[inline]
pub(crate) fn note(note: Note) {
    if let Some(clock) = clock() {
        clock.note(note);
    }
}
