//! The system calls that read and set a thread's signal mask, affinity, policy and niceness.

use crate::sys::{Errno, syscall};
use std::ffi::c_int;

/// Stands for the calling thread, where an id is asked for.
pub(crate) const CALLER: u32 = 0;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct SignalMask(pub(crate) u64);

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Affinity([u64; 16]);

/// A scheduling policy, and the real-time priority within it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Policy(c_int, c_int);

impl SignalMask {
    pub(crate) fn current() -> Self {
        let mut mask = 0;
        // SAFETY: the word is valid for the write.
        let _ = unsafe { syscall!(SYS_rt_sigprocmask, libc::SIG_BLOCK, 0, &raw mut mask, 8) };
        Self(mask)
    }

    /// The blocked signals that wait for this thread or for the process.
    pub(crate) fn pending() -> Self {
        let mut pending = 0;
        // SAFETY: the word is valid for the write.
        let _ = unsafe { syscall!(SYS_rt_sigpending, &raw mut pending, 8) };
        Self(pending)
    }

    pub(crate) fn only(signal: c_int) -> Self {
        Self(1 << (signal - 1))
    }

    /// `how` is `SIG_SETMASK` or one of its like.
    pub(crate) fn apply(self, how: c_int) {
        // SAFETY: the kernel only reads the word.
        let _ = unsafe { syscall!(SYS_rt_sigprocmask, how, &raw const self.0, 0, 8) };
    }
}

impl Affinity {
    pub(crate) fn of(thread: u32) -> Result<Self, Errno> {
        let mut set = [0; _];
        // SAFETY: the set has that size.
        unsafe { syscall!(SYS_sched_getaffinity, thread, size_of_val(&set), &raw mut set) }
            .map(|_| Self(set))
    }

    pub(crate) fn apply(&self) {
        // SAFETY: the set has that size.
        let _ = unsafe {
            syscall!(SYS_sched_setaffinity, CALLER, size_of_val(&self.0), self.0.as_ptr())
        };
    }
}

impl Policy {
    pub(crate) fn of(thread: u32) -> Result<Self, Errno> {
        let mut priority: c_int = 0;
        // SAFETY: the parameters are that one integer.
        unsafe {
            syscall!(SYS_sched_getparam, thread, &raw mut priority)?;
            Ok(Self(syscall!(SYS_sched_getscheduler, thread)? as c_int, priority))
        }
    }

    pub(crate) fn apply(self) {
        // SAFETY: the parameters are that one integer.
        let _ = unsafe { syscall!(SYS_sched_setscheduler, CALLER, self.0, &raw const self.1) };
    }
}

pub(crate) fn niceness(thread: u32) -> Result<c_int, Errno> {
    // SAFETY: the call takes no pointers.
    unsafe { syscall!(SYS_getpriority, libc::PRIO_PROCESS, thread) }.map(|raw| 20 - raw as c_int)
}

/// Only a privileged thread can become less nice.
pub(crate) fn set_niceness(niceness: c_int) {
    // SAFETY: the call takes no pointers.
    let _ = unsafe { syscall!(SYS_setpriority, libc::PRIO_PROCESS, CALLER, niceness) };
}
