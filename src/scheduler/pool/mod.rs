//! The one elastic pool of OS threads. Read [`threads`] first.
//!
//! The pool runs the tasks of Default and IO, whose limits have been applied before they get here.
//! It also runs *jobs*, which are plain functions: a carrier's loop, or a helper's.

mod queue;
mod threads;

pub(super) use queue::PoolQueue;
pub(crate) use threads::note_ring;
pub(super) use threads::{Pool, Shortage};
