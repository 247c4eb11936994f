//! The ways to wait.

mod offload;
mod parker;
pub(crate) mod table;

pub(crate) use offload::{offload, offload_at_once};
pub(crate) use parker::Parker;
