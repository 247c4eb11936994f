//! libc's functions for signals. They are thin, and the crate's `signal` folder has the model.

mod context;
mod handlers;
pub(super) mod mask;
pub(super) mod sending;
