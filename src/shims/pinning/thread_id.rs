//! Thread ids. `gettid` gives each virtual pthread a made-up one, which the kernel does not know.

use crate::fibre::is_made_up_id;
use crate::shims::virtual_pthread::{self, ThreadRef};
use crate::sys::{fork, gate, glibc, host, kernel};
use crate::thread_state::pinned;
use libc::pid_t;
use std::cell::Cell;

/// The thread that an id stands for.
pub(crate) enum Named {
    Caller,
    /// Another virtual pthread, which has no OS thread of its own.
    Unpinned(ThreadRef),
    /// Whatever the kernel knows by this id.
    OsThread(pid_t),
}

thread_local! {
    static HAS_MADE_UP_ID: Cell<bool> = const { Cell::new(false) };
    /// The carrier's id that `gettid` last gave this task, which may since have been preempted or
    /// pinned.
    static LAST_CARRIER_ID: Cell<pid_t> = const { Cell::new(0) };
}

/// Whether the caller is a fibre on an OS thread that others will use after it.
pub(crate) fn is_on_borrowed_thread() -> bool {
    host::home().is_some() && !pinned::is_on_pinned_thread() && !fork::is_vfork_child()
}

/// A fibre may know itself by its own id, by its OS thread's, or by the one that `gettid` last gave
/// it.
pub(crate) fn is_own(id: pid_t) -> bool {
    let is_last_given = id != 0 && id == LAST_CARRIER_ID.get();
    id as u32 == kernel::thread_id()
        || host::home().is_some() && id as u32 == glibc::get().own_thread_id()
        || is_last_given && !fork::is_child() && !fork::is_vfork_child()
}

/// Zero stands for the caller.
pub(crate) fn whom(id: pid_t) -> Named {
    if id == 0 || is_own(id) {
        return Named::Caller;
    }
    let can_look = is_made_up_id(id as u32) && !gate::handler_has_interrupted_runtime();
    let Some(thread) = can_look.then(|| virtual_pthread::find_by_id(id as u32)).flatten() else {
        return Named::OsThread(id);
    };
    match thread.work.pinned_thread_id() {
        Some(id) => Named::OsThread(id as pid_t),
        None => Named::Unpinned(thread),
    }
}

/// Whether `gettid` must give the caller its made-up id. A thread's id never changes, so one that
/// is pinned gets the kernel's only if it has not asked before.
fn has_made_up_id() -> bool {
    virtual_pthread::own_handle().is_some()
        && !fork::is_child()
        && !fork::is_vfork_child()
        && (HAS_MADE_UP_ID.get() || !pinned::is_on_pinned_thread())
}

shims! {
    unsafe extern "C" fn gettid() -> pid_t where (has_made_up_id() || gate::may_park()) {
        if has_made_up_id() {
            HAS_MADE_UP_ID.set(true);
            // The made-up id is the one that glibc's locks record for the thread.
            return glibc::get().own_thread_id() as pid_t;
        }
        LAST_CARRIER_ID.set(original());
        LAST_CARRIER_ID.get()
    }
}
