//! A timeline of the tasks, and a profile of their waits.
//!
//! `scheduler::recording` makes the record. [`capture`] copies it into a [`Trace`], and the other
//! files write that out.

mod capture;
mod chrome;
mod folded;
#[cfg(target_os = "linux")]
pub(super) mod requested;

pub use capture::{Trace, trace};
