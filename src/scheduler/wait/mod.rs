//! The ways to wait.

#[cfg(fibres)]
pub(super) mod offload;
mod parker;
pub(crate) mod table;

pub(crate) use parker::Parker;
