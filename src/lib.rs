//! Virtual threads for unmodified blocking code, with the dispatchers of Kotlin's coroutines.
//!
//! [`Dispatchers::virtual_threads`] runs each task as a fibre with its own stack and thread-locals.
//! When ordinary code in it blocks, on a sleep, a socket, a lock or inside a C library, the fibre
//! parks and its OS thread goes on to another.
//!
//! ```
//! use fibreloom::Dispatchers;
//! use std::time::Duration;
//!
//! let dispatcher = Dispatchers::virtual_threads();
//! let tasks: Vec<_> = (0..10_000u64)
//!     .map(|n| {
//!         dispatcher.spawn(move || {
//!             std::thread::sleep(Duration::from_millis(100));
//!             n
//!         })
//!     })
//!     .collect();
//! let sum: u64 = fibreloom::join_all(tasks)?.into_iter().sum();
//! assert_eq!(sum, 49_995_000);
//! # Ok::<(), fibreloom::JoinError>(())
//! ```
//!
//! # Two kinds of waiting
//!
//! | | suspending: [`delay`], `join`, [`channel`]s, [`yield_now`], [`with_context`] | blocking: `thread::sleep`, sockets, `std` locks, any libc wait |
//! |---|---|---|
//! | [`Dispatchers::default`], [`Dispatchers::io`] | frees the OS thread | blocks the OS thread |
//! | [`Dispatchers::virtual_threads`] | frees the OS thread | frees the OS thread |
//! | a [`limited_parallelism`](Dispatcher::limited_parallelism) slot | is freed | is kept |
//! | cancellation | returns [`Cancelled`] | is ignored, except inside [`interruptible`] |
//!
//! Every suspending function also works on a plain thread, where it blocks.
//!
//! Fibres need Linux with glibc. Anywhere else each task is an OS thread, and the same program runs
//! with fewer tasks at once: see [platforms](manual::platforms).
//!
//! # The one exception to soundness
//!
//! Tasks on a confined dispatcher, such as [`run_blocking`] or Main, share one thread's
//! thread-locals. A crate that lends a stack reference through a thread-local, as `scoped-tls`
//! does, expects those loans to nest. If such a task suspends inside one, safe code can be left
//! with a dangling reference. Virtual threads, Default and IO are not affected.
//!
//! # Where to look
//!
//! - The [`manual`], which starts with the [concepts](manual::concepts) and a
//!   [guide](manual::guide).
//! - Where tasks run: [`Dispatchers`], [`Dispatcher`], [`with_context`], [`run_blocking`].
//! - Tasks that belong together: [`scope`], [`try_scope`], [`OwnedScope`].
//! - Deadlines: [`try_with_timeout`], [`try_with_context`], [`interruptible`], [`abandonable`].
//! - Passing values: [`channel`], [`flow`], [`TaskLocal`]. Locks to hold across a suspension: [`sync`].
//! - Code that starts its own threads: [`with_virtual_threads`].
//! - Code that needs one OS thread: [`pin_to_os_thread`].
//! - Beside async code: [`JoinHandle`] is a future, and [`block_on`] waits for one.
//! - Running it: [`Settings`], [`backend`], [`diagnostics`], [`testing`], [`CarrierAlloc`].

// These keep effects in statements, where a reader looks for them.
#![cfg_attr(not(test), warn(clippy::disallowed_methods, clippy::needless_for_each))]
#![warn(clippy::mixed_read_write_in_expression, clippy::match_bool)]
#![cfg_attr(
    not(fibres),
    allow(dead_code, unused_imports, reason = "only the shims use much of the scheduler")
)]

// Each layer uses only those above it. `fibres` is set for a target that can have them.
#[cfg_attr(all(fibres, target_arch = "x86_64"), path = "../arch/x86_64.rs")]
#[cfg_attr(all(fibres, target_arch = "aarch64"), path = "../arch/aarch64.rs")]
#[cfg_attr(not(fibres), path = "../arch/portable.rs")]
mod arch;

mod start_error;

mod settings;

mod sys;

#[cfg_attr(not(fibres), path = "thread_state/portable.rs")]
mod thread_state;

#[cfg_attr(not(fibres), path = "fibre/portable.rs")]
mod fibre;

#[cfg_attr(not(fibres), path = "signal/portable.rs")]
mod signal;

mod continuation;

mod scheduler;

mod dispatcher;

mod task;

#[cfg(fibres)]
mod shims;

pub mod channel;

pub mod sync;

pub mod flow;

pub mod diagnostics;

pub mod testing;

#[cfg(feature = "tracing")]
pub mod tracing;

pub use dispatcher::{Dispatcher, Dispatchers, Executor, Job, MainGuard, backend, start};
pub use fibre::CarrierAlloc;
pub use settings::{Backend, Guards, Settings};
pub use start_error::{StartError, StartErrorKind};
pub use task::{
    Builder, CancelHandle, Cancelled, JoinError, JoinHandle, MissingTaskLocal, OwnedScope, Restore,
    Scope, ScopedJoinHandle, TaskId, TaskInfo, TaskLocal, TimedOut, TryScope, WaitError,
    abandonable, add_context_hook, as_completed, block_on, current_task, delay, ensure_active,
    interruptible, is_cancelled, join_all, non_cancellable, pin_to_os_thread, race, race_ok,
    run_blocking, run_main, scope, spawn, supervisor_scope, try_join_all, try_scope,
    try_with_context, try_with_deadline, try_with_timeout, with_carrier_locals, with_context,
    with_deadline, with_os_threads, with_timeout, with_virtual_threads, yield_now,
};

/// Tells the runtime that it is in a library that was loaded with the program. It is for
/// `fibreloom-run` alone.
///
/// # Safety
/// That must be so, since only then are its thread-locals at a fixed place in each thread.
#[doc(hidden)]
#[cfg(fibres)]
pub unsafe fn __note_preloaded() {
    sys::real::note_preloaded();
}

/// Pins the caller, which is about to make an io_uring through `call`, and returns false if it
/// cannot. It is for `fibreloom-run` alone.
#[doc(hidden)]
#[cfg(fibres)]
pub fn __pin_for_ring(call: &'static str) -> bool {
    shims::pin_for_ring(call).is_ok()
}

/// The counts that `--stats` prints. It is for `fibreloom-run` alone.
#[doc(hidden)]
#[cfg(fibres)]
pub fn __counts() -> [u64; 5] {
    diagnostics::launchers_counts()
}

/// Has `observer` called whenever those counts may have changed. It is for `fibreloom-run` alone.
#[doc(hidden)]
#[cfg(fibres)]
pub fn __observe_counts(observer: fn()) {
    sys::observer::OBSERVER.get_or_init(|| observer);
}

#[cfg(any(doc, doctest))]
pub mod manual;
