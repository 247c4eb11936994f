//! Thread-local storage (TLS) for fibres, which makes a fibre look like a thread to Rust and to
//! libc.
//!
//! Read [`block`] first, and then [`mount`], which puts a block into effect. Each of the other
//! files repairs one thing that glibc or `std` does only for a real thread. This folder uses `sys`,
//! and knows nothing of stacks.

pub(super) mod block;
pub(super) mod credentials;
pub(super) mod mount;
pub(crate) mod name;
pub(crate) mod resolver;
pub(crate) mod unwinding;
