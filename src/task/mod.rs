//! Tasks as users see them: handles, scopes, cancellation and context.

mod bridge;
mod cancel;
mod carrier_locals;
mod completion;
mod context;
mod echo;
mod erased;
mod error;
mod failures;
mod frame;
mod group;
mod handle;
mod job;
mod joiners;
mod lineage;
mod many;
mod own_loop;
mod owned_scope;
mod scope;
mod spawn;
mod stage;
mod suspend;
mod switch;
mod task_local;
mod threads;
mod timeout;
mod token;

pub use bridge::block_on;
pub use cancel::{CancelHandle, ensure_active, interruptible, is_cancelled, non_cancellable};
pub use carrier_locals::with_carrier_locals;
pub use context::{Restore, add_context_hook};
pub use error::{Cancelled, JoinError, MissingTaskLocal, TimedOut, WaitError};
pub use frame::{TaskId, TaskInfo, current_task};
pub use handle::{JoinHandle, ScopedJoinHandle};
pub use many::{as_completed, join_all, race, race_ok, try_join_all};
pub use own_loop::{run_blocking, run_main};
pub use owned_scope::OwnedScope;
pub use scope::{Scope, TryScope, scope, supervisor_scope, try_scope};
pub use spawn::{Builder, spawn};
pub use suspend::{delay, yield_now};
pub use switch::{abandonable, try_with_context, with_context};
pub use task_local::TaskLocal;
pub use threads::{with_os_threads, with_virtual_threads};
pub use timeout::{try_with_timeout, with_timeout};

pub(crate) use cancel::{
    has_seen_cancellation, is_under_cancellation, note_moved_item, note_seen_cancellation,
};
pub(crate) use echo::{Gravest, is_echo};
pub(crate) use suspend::{block_interruptibly, suspend_quietly};
pub(crate) use timeout::{giving_up_after, why_given_up};
