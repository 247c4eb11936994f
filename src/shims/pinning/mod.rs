//! Pins a task before it changes, or comes to rely on, state that the kernel keeps for its thread.
//!
//! [`rules`] says which system calls do that, and [`guard`] applies the rules to one call. A call
//! gets there from its libc function in [`calls`], or from `syscall`. [`thread_id`] and
//! [`proc_paths`] deal with calls that name a thread by its id. This folder may use
//! `virtual_pthread`.

mod calls;
mod guard;
pub(super) mod proc_paths;
pub(super) mod rules;
pub(super) mod thread_id;

pub(super) use calls::{capget, capset, signal_target};
pub(crate) use guard::pin_for_ring;
pub(super) use guard::{guarded, pin};
