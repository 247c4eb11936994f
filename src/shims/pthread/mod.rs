//! The pthread functions that create, join or describe a thread.
//!
//! Read [`thread`] first. Its shims serve OS threads themselves, and leave to [`lifecycle`] each
//! *virtual pthread*: a thread from `pthread_create` that runs as a task. A virtual pthread's
//! `pthread_t` is a number of ours, which glibc would take for an address, so every function that
//! takes a `pthread_t` needs a shim. This folder uses `pinning`, `interrupt` and `signal`.

pub(super) mod attributes;
pub(super) mod exit;
mod fitness;
mod lifecycle;
pub(super) mod thread;
