//! The state of a thread that one task has to itself.

use super::carried::{self, Attribute};
use super::kernel;
use super::remembered::Remembered;
use super::rights::{self, Change};
use crate::sys::{Lock, host::host_local};

host_local! {
    static IS_PINNED: bool = false;
}

/// Whether the calling OS thread belongs to a pinned task.
#[inline]
pub(crate) fn is_on_pinned_thread() -> bool {
    IS_PINNED.get()
}

/// Marks the calling OS thread. Its task may now change anything unseen, so it counts as having
/// other rights than the runtime.
pub(crate) fn mark_thread() {
    IS_PINNED.replace(true);
    rights::note_change(Change::Other);
}

/// Runs `switch`, which moves the calling fibre to its pinned thread. That thread has inherited
/// the fibre's affinity and policy, and gets the rest of the fibre's state here.
pub(crate) fn take_state_along(remembered: &Lock<Remembered>, switch: impl FnOnce()) {
    let mask = kernel::SignalMask::current();
    switch();
    carried::about_to_change(Attribute::SignalMask);
    mask.apply(libc::SIG_SETMASK);
    mark_thread();
    let remembered = remembered.lock().clone();
    kernel::put_into_effect(&remembered);
}
