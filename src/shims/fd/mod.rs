//! What the runtime knows about each descriptor, and what `close` does to it. Read [`record`]
//! first, and then [`calls`].
//!
//! A descriptor can be closed and its number reused without passing through a shim. So each wait
//! registers its file with the reactor afresh. That also makes the kernel report a file that is
//! ready already, so no wake is lost between a failed attempt and its wait. Only a busy socket
//! relies on an earlier registration, and only briefly: see [`readiness`].
//!
//! This folder may use the scheduler, `pinning` and `exclusive`. The calls that move data are in `io`.

mod calls;
pub(super) mod close;
pub(super) mod duplicate;
mod held_file;
pub(super) mod known_kind;
mod own;
mod ppoll_watcher;
pub(super) mod query;
mod readiness;
mod recheck;
pub(super) mod record;

pub(super) use held_file::{HeldFile, holding, holding_all};
pub(super) use readiness::CachedReadiness;
