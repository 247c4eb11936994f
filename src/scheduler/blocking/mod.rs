//! Blocking jobs: the one way for an OS thread to block on a task's behalf. Read [`queue`] first.
//!
//! A *helper* is a pool thread that serves one of the queues. A caller can spawn a job and go on,
//! or [`offload`] a call and park until it returns.

#[cfg(fibres)]
mod offload;
mod queue;

#[cfg(fibres)]
pub(crate) use offload::{offload, try_offload};
pub(crate) use queue::BlockingQueue;
