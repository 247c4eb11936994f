//! Structured concurrency: tasks that are cancelled together, and waited for together.
//!
//! Read [`lexical`] first. Both kinds of scope keep their children in a `Group`, from `spawn`.

pub(super) mod lexical;
pub(super) mod owned;
