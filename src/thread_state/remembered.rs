//! State that a task can set and read back, but that never reaches its OS thread.

use std::ffi::c_int;

/// The longest name that the kernel keeps for a thread, with its final zero.
pub(crate) const NAME_LENGTH: usize = 16;

/// What a task has set. It lives in the task's header, where other threads can reach it through a
/// `pthread_t`.
#[derive(Default)]
pub(crate) struct Remembered {
    pub(crate) name: Option<[u8; NAME_LENGTH]>,
    /// Only a privileged thread can become less nice again, so a carrier could not undo this.
    pub(crate) niceness: Option<i8>,
    /// What the task has asked of `sched_setscheduler`. The policy that is carried may be a milder
    /// one.
    pub(crate) policy: Option<c_int>,
    /// The policy and priority from `pthread_setschedparam` on a virtual pthread. Zero is
    /// `SCHED_OTHER`.
    pub(crate) pthread_scheduling: (c_int, c_int),
}
