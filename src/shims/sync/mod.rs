//! Futexes, and the locks that libc builds on them.

mod barrier;
pub(super) mod condvar;
mod futex;
mod lock_wait;
pub(super) mod mutex;
pub(super) mod once;
mod rwlock;
mod semaphore;
