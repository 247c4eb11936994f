//! The terms on which a task runs on a stack, whatever kind that is.

use crate::start_error::StartError;
use std::any::Any;
use std::fmt;
use std::ptr::NonNull;

/// Whoever runs on a stack. It displays as the name to use in a report.
pub(crate) trait StackOwner: Any + fmt::Display + Sync {
    /// What its thread is to be called.
    fn name(&self) -> Option<&str>;
}

pub(crate) struct OwnerPointer(pub(crate) NonNull<dyn StackOwner>);

// SAFETY: an owner is `Sync`.
unsafe impl Send for OwnerPointer {}

/// Whose thread-locals an owner sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Locals {
    /// Fresh ones, which go wherever it runs.
    Own,
    /// Those of whoever resumes it.
    Host,
}

/// How an owner gave control back.
#[derive(Clone, Copy, PartialEq, Eq)]
// It is a whole word, since copying a byte and its padding stalls the CPU at the end of each turn.
#[repr(usize)]
pub(crate) enum Step {
    Suspended,
    Finished,
}

/// Why a process gets no fibres.
pub(crate) enum Unfit {
    /// It is built in a way that never has them.
    Always(StartError),
    /// It was expected to have them.
    Here(StartError),
    /// It could not be examined for want of a thread, and may be again.
    Undecided(StartError),
}
