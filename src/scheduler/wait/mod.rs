//! The ways to wait.

#[cfg(fibres)]
pub(super) mod offload;
mod parker;
mod queue;
pub(crate) mod table;

pub(crate) use parker::Parker;

pub(crate) use queue::{WaitQueue, Waiter};
