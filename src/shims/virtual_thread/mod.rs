//! Threads that a program starts with `pthread_create`, run as tasks on virtual threads.
//!
//! Such a thread's `pthread_t` is a number of ours, which no address can equal. So each function that takes one has a
//! shim, and a handle stays valid until it is joined, though the stack is reused as soon as the thread ends.

pub(super) mod interrupt;
pub(super) mod life;
mod pending;
pub(super) mod record;
pub(super) mod signals;
