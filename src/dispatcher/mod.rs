//! Dispatchers: where a task runs, and how many run at once. Read [`handle`] first, which is the
//! public type, and then [`limited`].
//!
//! Each other file is one kind of dispatcher. This folder may use the scheduler, and knows nothing
//! of scopes or join handles.

mod builtin;
mod dispatchers;
pub(crate) mod event_loop;
mod executor;
mod handle;
mod immediate;
pub(crate) mod in_place;
mod installed_main;
pub(crate) mod limited;
mod start;
mod thread_group;
mod withdrawal;

pub(crate) use builtin::standing_limits;
pub use dispatchers::Dispatchers;
pub use executor::{Executor, Job};
pub use handle::Dispatcher;
pub(crate) use immediate::loop_behind;
pub use installed_main::MainGuard;
pub(crate) use start::ensure_started;
pub use start::{backend, start};
pub(crate) use withdrawal::withdraw;
