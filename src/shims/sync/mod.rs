//! Futexes, and libc's locks, condition variables, semaphores and barriers. Read [`futex`] first.
//!
//! Fibres wait in the scheduler's wait table, and OS threads in the kernel. This folder may use
//! `interrupt`, `time` and `pinning`.

mod barrier;
pub(super) mod condvar;
pub(super) mod futex;
mod lock_wait;
pub(super) mod mutex;
pub(super) mod once;
mod rwlock;
mod semaphore;
