//! The one elastic pool of OS threads.
//!
//! It runs the tasks of Default and IO, whose limits are applied before they get here. It also lends
//! threads for *errands*: carrying virtual threads, or serving as [helpers].

pub(crate) mod helpers;
pub(super) mod queue;
mod threads;

pub(super) use threads::{Supply, census, prepare, replenish, rouse_free, submit, take_unstarted};
pub(crate) use threads::{lend, may_run_in_place};
