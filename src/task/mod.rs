//! Tasks as users see them. The scheduler below knows only how to run, park and wake a task.
//!
//! | folder      | holds                                                                     |
//! |-------------|---------------------------------------------------------------------------|
//! | [`frame`]   | what is in force where code runs: a cancellation token and task-locals    |
//! | [`cancel`]  | checking for cancellation, the waits that it ends, and timeouts           |
//! | [`spawn`]   | making a task, and joining it                                             |
//! | [`scope`]   | structured concurrency: children that end before their parent             |
//! | [`context`] | running a closure in other surroundings, such as on another dispatcher    |
//!
//! Each folder uses only those above it in the table, and the dispatchers. Read `spawn/launch.rs`
//! first.

mod block_on;
mod cancel;
mod context;
mod erased;
mod error;
mod frame;
mod scope;
mod spawn;

pub use block_on::block_on;
pub use cancel::check::{
    CancelHandle, ensure_active, interruptible, is_cancelled, non_cancellable,
};
pub use cancel::suspend::{delay, yield_now};
pub use cancel::timeout::{try_with_deadline, try_with_timeout, with_deadline, with_timeout};
pub use context::carrier_locals::with_carrier_locals;
pub use context::run_blocking::{run_blocking, run_main};
pub use context::switch::{abandonable, try_with_context, with_context};
pub use context::task_local::TaskLocal;
pub use context::threads::{pin_to_os_thread, with_os_threads, with_virtual_threads};
pub use error::{Cancelled, JoinError, MissingTaskLocal, TimedOut, WaitError};
pub use frame::current::{TaskId, TaskInfo, current_task};
pub use frame::values::{Restore, add_context_hook};
pub use scope::lexical::{Scope, TryScope, scope, supervisor_scope, try_scope};
pub use scope::owned::OwnedScope;
pub use spawn::handle::{JoinHandle, ScopedJoinHandle};
pub use spawn::launch::{Builder, spawn};
pub use spawn::many::{as_completed, join_all, race, race_ok, try_join_all};

pub(crate) use cancel::cause::{FirstError, is_cancellation};
pub(crate) use cancel::check::{
    has_seen_cancellation, is_under_cancellation, note_moved_item, note_seen_cancellation,
};
pub(crate) use cancel::suspend::{block_interruptibly, suspend_quietly, suspend_until};
pub(crate) use cancel::timeout::{giving_up_after, why_given_up};
pub(crate) use spawn::lineage::group_of;
