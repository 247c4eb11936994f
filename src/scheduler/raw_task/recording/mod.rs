//! Records the tasks' turns for a trace. Read [`turn`] first.
//!
//! What happens between two turns collects in the task's own [`Turn`], which is copied to a ring as
//! the next turn ends. All the memory is set aside beforehand, since parking and waking must not
//! allocate. This folder knows a task only by its `Identity`.

mod label;
mod log;
mod profile;
mod turn;

pub(crate) use label::{Label, LabelCell};
pub(crate) use log::{Recording, is_on};
pub(super) use log::{began, keep, weigh};
pub(super) use profile::add as add_to_profile;
pub(crate) use profile::{Spent, Stack, WaitSite};
pub(crate) use turn::{Cause, Turn};
