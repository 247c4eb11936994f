//! State that a task can set and read back, but that reaches its OS thread only if the task is
//! pinned.

use std::ffi::c_int;

/// The longest name that the kernel keeps for a thread, with its final zero.
pub(crate) const NAME_LENGTH: usize = 16;

/// What a task has set. It lives in the task's header, where other threads can reach it through a
/// `pthread_t`.
#[derive(Clone, Default)]
pub(crate) struct Remembered {
    pub(crate) name: Option<[u8; NAME_LENGTH]>,
    /// Only a privileged thread can become less nice again, so a carrier could not undo this.
    pub(crate) niceness: Option<i8>,
    /// The policy and the priority that the task has been given. The policy that is carried may be a
    /// milder one.
    pub(crate) scheduling: Option<(c_int, c_int)>,
}
