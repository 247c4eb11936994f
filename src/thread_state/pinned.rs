//! The state of a thread that one task has to itself.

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

/// A fibre calls this when it has come to its pinned thread. That thread has inherited the fibre's
/// affinity and policy, and gets what was only remembered here.
pub(crate) fn move_in(remembered: &Lock<Remembered>) {
    mark_thread();
    let remembered = remembered.lock().clone();
    kernel::put_into_effect(&remembered);
}
