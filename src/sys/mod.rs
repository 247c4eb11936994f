//! The ground floor: raw kernel calls, facts about glibc, and the lock that runtime code uses.
//!
//! Nothing here waits through a shim, so all of it may run inside one.

pub(crate) mod attributes;
pub(crate) mod callers;
pub(crate) mod clock;
pub(crate) mod fork;
pub(crate) mod futex;
pub(crate) mod gate;
pub(crate) mod glibc;
pub(crate) mod host;
pub(crate) mod kernel;
pub(crate) mod list;
pub(crate) mod loader;
pub(crate) mod lock;
pub(crate) mod memory;
pub(crate) mod neutral;
pub(crate) mod real;
pub(crate) mod thread;

pub(crate) use kernel::{Errno, fatal, syscall};
pub(crate) use lock::Lock;

/// The primitives of the scheduler's protocols. `tests/models` supplies loom's in their place.
pub(crate) mod sync {
    pub(crate) use super::Lock;
    pub(crate) use super::futex::ThreadParker;
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering, fence,
    };

    /// How often a carrier looks for work before it first goes idle.
    pub(crate) const SEARCH_SPINS: u32 = 64;
}
