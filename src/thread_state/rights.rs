//! Whether an OS thread still has the *rights* of the runtime's threads.
//!
//! Rights here are all that a new thread inherits and that we do not carry: credentials,
//! capabilities, sandboxes, namespaces and more. Most cannot be read back. So each OS thread has a
//! version number, which a new thread inherits, and which the shims replace at each change. Threads
//! with the same number have the same rights.

use crate::sys::host::host_local;
use std::sync::atomic::{AtomicU64, Ordering};

/// A change that new threads would inherit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Change {
    /// A seccomp filter, which may forbid the runtime's own system calls.
    Filter,
    /// A table of descriptors that the other threads do not share.
    Descriptors,
    Other,
}

#[derive(Clone, Copy)]
pub(crate) struct Rights {
    /// Zero until the first change.
    version: u64,
    pub(crate) has_filter: bool,
    pub(crate) has_own_descriptors: bool,
}

impl Rights {
    pub(crate) fn are_original(self) -> bool {
        self.version == 0
    }

    pub(crate) fn are_runtimes(self) -> bool {
        self.version == RUNTIMES_VERSION.load(Ordering::Relaxed)
    }
}

static LAST_VERSION: AtomicU64 = AtomicU64::new(0);
static RUNTIMES_VERSION: AtomicU64 = AtomicU64::new(0);

host_local! {
    static OWN: Rights = Rights { version: 0, has_filter: false, has_own_descriptors: false };
}

/// Those of the calling OS thread.
#[inline]
pub(crate) fn own() -> Rights {
    OWN.get()
}

/// A new thread calls this with the rights that its creator had.
pub(crate) fn inherit(rights: Rights) {
    OWN.replace(rights);
}

/// Call this when the calling OS thread has changed its rights.
pub(crate) fn note_change(change: Change) {
    let before = own();
    OWN.replace(Rights {
        version: LAST_VERSION.fetch_add(1, Ordering::Relaxed) + 1,
        has_filter: before.has_filter || change == Change::Filter,
        has_own_descriptors: before.has_own_descriptors || change == Change::Descriptors,
    });
}

/// Notes that the runtime's threads descend from the caller.
pub(super) fn give_to_runtime() {
    RUNTIMES_VERSION.store(own().version, Ordering::Relaxed);
}
