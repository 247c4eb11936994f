//! The system calls that read and set a thread's signal mask, affinity, priority and name, and
//! that read the most important of its rights.

use super::remembered::{NAME_LENGTH, Remembered};
use crate::sys::{Errno, syscall};
use std::ffi::c_int;

/// Stands for the calling thread, where an id is asked for.
pub(crate) const CALLER: u32 = 0;

/// A set of signals, as the kernel has it.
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

    pub(crate) const EMPTY: Self = Self(0);

    pub(crate) const fn of(mut signals: &[c_int]) -> Self {
        let mut bits = 0;
        while let [signal, rest @ ..] = signals {
            (bits, signals) = (bits | 1 << (*signal - 1), rest);
        }
        Self(bits)
    }

    pub(crate) fn read(set: &libc::sigset_t) -> Self {
        // SAFETY: libc's set begins with the kernel's.
        Self(unsafe { std::ptr::from_ref(set).cast::<u64>().read() })
    }

    /// Stores it in the part of libc's set that the kernel reads.
    ///
    /// # Safety
    /// That part must be writable.
    pub(crate) unsafe fn write(self, set: *mut libc::sigset_t) {
        // SAFETY: libc's set begins with the kernel's.
        unsafe { set.cast::<u64>().write(self.0) };
    }

    pub(crate) fn has(self, signal: c_int) -> bool {
        self.overlaps(Self::of(&[signal]))
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub(crate) fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// `how` is `SIG_SETMASK` or one of its like.
    pub(crate) fn apply(self, how: c_int) {
        // SAFETY: the kernel only reads the word.
        let _ = unsafe { syscall!(SYS_rt_sigprocmask, how, &raw const self.0, 0, 8) };
    }
}

impl std::ops::BitOr for SignalMask {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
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

pub(crate) fn name() -> [u8; NAME_LENGTH] {
    let mut name = [0; _];
    // SAFETY: the buffer has room for any name.
    let _ = unsafe { syscall!(SYS_prctl, libc::PR_GET_NAME, name.as_mut_ptr()) };
    name
}

pub(crate) fn set_name(name: &[u8; NAME_LENGTH]) {
    // SAFETY: the kernel reads at most that many bytes.
    let _ = unsafe { syscall!(SYS_prctl, libc::PR_SET_NAME, name.as_ptr()) };
}

/// The effective, permitted and inheritable sets, in two halves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Capabilities([u32; 6]);

impl Capabilities {
    pub(crate) fn of(thread: u32) -> Result<Self, Errno> {
        const FORMAT: u32 = 0x2008_0522;
        let (mut header, mut sets) = ([FORMAT, thread], [0; _]);
        // SAFETY: both arrays have the layout of that format.
        unsafe { syscall!(SYS_capget, header.as_mut_ptr(), sets.as_mut_ptr()) }.map(|_| Self(sets))
    }
}

/// The signs that a thread has entered a sandbox. Landlock needs `no_new_privs` too, as a rule.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sandbox {
    no_new_privs: Result<usize, Errno>,
    seccomp_mode: Result<usize, Errno>,
}

impl Sandbox {
    pub(crate) fn current() -> Self {
        // SAFETY: the calls take no pointers.
        unsafe {
            Self {
                no_new_privs: syscall!(SYS_prctl, libc::PR_GET_NO_NEW_PRIVS),
                seccomp_mode: syscall!(SYS_prctl, libc::PR_GET_SECCOMP),
            }
        }
    }
}

/// Gives the calling OS thread what a task had only remembered.
pub(crate) fn put_into_effect(remembered: &Remembered) {
    if let Some(name) = &remembered.name {
        set_name(name);
    }
    if let Some((policy, priority)) = remembered.scheduling {
        Policy(policy, priority).apply();
    }
    if let Some(niceness) = remembered.niceness {
        set_niceness(niceness.into());
    }
}
