//! Tasks as users see them: handles, scopes, cancellation and context.

mod bridge;
mod cancel;
mod context;
mod error;
mod frame;
mod group;
mod handle;
mod job;
mod lineage;
mod many;
mod owned_scope;
mod scope;
mod spawn;
mod suspend;
mod switch;
mod task_local;
mod token;

pub use bridge::block_on;
pub use cancel::{ensure_active, interruptible, is_cancelled, non_cancellable, with_timeout};
pub use context::{Restore, add_context_hook};
pub use error::{Cancelled, JoinError, MissingTaskLocal, TimedOut};
pub use frame::{TaskId, TaskInfo, current_task};
pub use handle::{JoinHandle, ScopedJoinHandle};
pub use many::{join_all, race};
pub use owned_scope::OwnedScope;
pub use scope::{Scope, TryScope, scope, supervisor_scope, try_scope};
pub use spawn::Builder;
pub use suspend::{delay, yield_now};
pub use switch::{run_blocking, run_main, with_context};
pub use task_local::TaskLocal;

pub(crate) use suspend::{block_interruptibly, suspend_until};
