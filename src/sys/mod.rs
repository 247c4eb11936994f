//! The lowest layer: raw kernel calls, facts about glibc, and the lock that runtime code uses. Read
//! [`gate`] first. This folder uses only `arch`, and decides no policy.
//!
//! Nothing here waits through a shim, so all of it may run inside one. A target that has no fibres
//! gets what the rest of the crate needs from `portable.rs`, under the same names.

pub(crate) mod deferral;
pub(crate) mod gate;
pub(crate) mod handover;
pub(crate) mod list;
pub(crate) mod lock;
pub(crate) mod moment;
pub(crate) mod observer;
pub(crate) mod parker;
pub(crate) mod safe_point;
pub(crate) mod sharded;
pub(crate) mod signal;
pub(crate) mod virtual_time;

#[cfg(fibres)]
pub(crate) mod callers;
#[cfg(fibres)]
pub(crate) mod clock;
#[cfg(fibres)]
pub(crate) mod cpu_timer;
#[cfg(fibres)]
pub(crate) mod fork;
#[cfg(fibres)]
pub(crate) mod futex;
#[cfg(fibres)]
pub(crate) mod glibc;
#[cfg(fibres)]
pub(crate) mod host;
#[cfg(fibres)]
pub(crate) mod kernel;
#[cfg(fibres)]
pub(crate) mod loader;
#[cfg(fibres)]
pub(crate) mod memory;
#[cfg(fibres)]
pub(crate) mod objects;
#[cfg(fibres)]
pub(crate) mod own_fd;
#[cfg(fibres)]
pub(crate) mod real;
#[cfg(fibres)]
pub(crate) mod system_code;
#[cfg(fibres)]
pub(crate) mod thread;
#[cfg(fibres)]
pub(crate) use kernel::{Errno, fatal, syscall};

#[cfg(not(fibres))]
mod portable;
#[cfg(not(fibres))]
pub(crate) use portable::*;

pub(crate) use lock::Lock;

/// Linux's `vm.max_map_count`.
pub(crate) fn mapping_limit() -> Option<usize> {
    let _closed = gate::close();
    std::fs::read_to_string("/proc/sys/vm/max_map_count").ok()?.trim().parse().ok()
}

/// The code of the OS's error for a call that has been cancelled.
pub(crate) const CANCELLED: i32 = cfg_select! {
    // `ERROR_CANCELLED`.
    windows => 1223,
    _ => libc::ECANCELED,
};

/// The primitives of the scheduler's protocols. `tests/models` supplies loom's in their place.
pub(crate) mod sync {
    pub(crate) use super::Lock;
    pub(crate) use super::parker::ThreadParker;
    pub(crate) use crate::arch::fence_after_atomic;
    pub(crate) use std::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering,
        fence,
    };
}
