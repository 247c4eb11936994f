//! The ways to wait.

mod offload;
mod parker;
pub(crate) mod table;

pub(crate) use offload::offload;
pub(crate) use parker::Parker;
