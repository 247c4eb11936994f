//! The public names of the dispatchers that every process has.

use super::builtin::{DEFAULT, IO, UNCONFINED};
use super::handle::{Dispatcher, Target};
use super::installed_main::{self, MainGuard};
use super::start::ensure_started;
use crate::scheduler::{Route, backend::VIRTUAL_THREADS};

/// The built-in dispatchers.
///
/// | for | use |
/// |---|---|
/// | code that waits on sockets, locks and sleeps, in any number | [`virtual_threads`](Self::virtual_threads) |
/// | computation | [`default`](Self::default) |
/// | blocking that cannot be intercepted | [`io`](Self::io) |
/// | code that needs one OS thread throughout | [`Dispatcher::single_thread`] |
/// | a user interface | [`main`](Self::main) |
///
/// # Panics
/// These functions start the runtime, and panic if it cannot start. [`start`](crate::start) gives
/// that as an error instead.
#[derive(Debug)]
pub enum Dispatchers {}

impl Dispatchers {
    /// Runs each task as a virtual thread: a blocking call parks it, and its OS thread goes on.
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let dispatcher = fibreloom::Dispatchers::virtual_threads();
    /// let sleep = || std::thread::sleep(Duration::from_millis(10));
    /// let tasks: Vec<_> = (0..1000).map(|_| dispatcher.spawn(sleep)).collect();
    /// fibreloom::join_all(tasks)?;
    /// # Ok::<(), fibreloom::JoinError>(())
    /// ```
    #[inline]
    #[track_caller]
    pub fn virtual_threads() -> Dispatcher {
        ensure_started();
        Dispatcher::from_route(Route::Static(&VIRTUAL_THREADS))
    }

    /// Runs as many tasks at once as there are cores, and at least 2, on OS threads.
    #[inline]
    #[track_caller]
    #[expect(clippy::should_implement_trait, reason = "it is Kotlin's name for this dispatcher")]
    pub fn default() -> Dispatcher {
        ensure_started();
        Dispatcher::from_route(Route::Static(&*DEFAULT))
    }

    /// Runs 64 tasks at once, or one for each core if that is more, on OS threads that they may
    /// block. It shares its threads with [`default`](Self::default), but not its limit.
    #[inline]
    #[track_caller]
    pub fn io() -> Dispatcher {
        ensure_started();
        Dispatcher::from_route(Route::Static(&*IO))
    }

    /// Starts a task on the caller's thread, and continues it on whichever thread resumes it.
    ///
    /// A start or resume inside another unconfined task waits until that one suspends or ends, so
    /// stacks stay shallow. After a timer, the task continues on a pool thread. It also goes there
    /// from the last carrier that `FIBRELOOM_MAX_THREADS` allows, which it must not block.
    #[track_caller]
    pub fn unconfined() -> Dispatcher {
        ensure_started();
        Dispatcher::from_route(Route::Static(&UNCONFINED))
    }

    /// The application's main thread, where tasks always queue, in order.
    ///
    /// It stands for whatever [`run_main`](crate::run_main) or [`set_main`](Self::set_main) has
    /// installed when it is used. Using it with none installed panics.
    pub fn main() -> Dispatcher {
        Dispatcher(Target::Main { immediate: false })
    }

    /// Like [`main`](Self::main), but on the main thread a task runs at once instead of queueing.
    pub fn main_immediate() -> Dispatcher {
        Dispatcher(Target::Main { immediate: true })
    }

    /// Makes `dispatcher` the Main dispatcher until the guard is dropped.
    ///
    /// Over a GUI's loop, pass the one that [`Dispatcher::hosted`] gives. Tests that run in
    /// parallel use [`testing::replace_main`](crate::testing::replace_main).
    ///
    /// # Panics
    /// If `dispatcher` is Main itself.
    #[track_caller]
    pub fn set_main(dispatcher: &Dispatcher) -> MainGuard {
        match &dispatcher.0 {
            Target::Fixed(route) => installed_main::install(route.clone()),
            Target::Main { .. } => panic!("Dispatchers.Main cannot be installed as itself"),
        }
    }
}
