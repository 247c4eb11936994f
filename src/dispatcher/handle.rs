//! The public handle to a dispatcher, and the ways to make one.

use super::executor::{self, Executor};
use super::limited::{Limited, Relabelled};
use super::start::ensure_started;
use super::{builtin, event_loop, immediate, in_place, installed_main, thread_group};
use crate::scheduler::{self, Dispatch, Route, UserValue, current};
use crate::settings::config;
use std::sync::Arc;
use std::{fmt, io};

/// Decides which threads run a task, and how many tasks run at once.
///
/// Get one from [`Dispatchers`], and narrow it with [`limited_parallelism`]. It is a cheap handle,
/// and needs no closing. Two handles are equal if they lead to the same dispatcher.
///
/// [`Dispatchers`]: crate::Dispatchers
/// [`limited_parallelism`]: Self::limited_parallelism
#[derive(Clone, PartialEq)]
pub struct Dispatcher(pub(super) Target);

#[derive(Clone, PartialEq)]
pub(super) enum Target {
    Fixed(Route),
    /// Whatever is installed as Main when it is used.
    Main {
        immediate: bool,
    },
}

impl Eq for Dispatcher {}

impl Dispatcher {
    pub(crate) fn from_route(route: Route) -> Self {
        Self(Target::Fixed(route))
    }

    pub(crate) fn new(dispatch: impl Dispatch) -> Self {
        Self::from_route(Route::Shared(Arc::new(dispatch)))
    }

    /// # Panics
    /// If this is Main and none is installed.
    #[inline]
    #[track_caller]
    pub(crate) fn route(&self) -> Route {
        match &self.0 {
            Target::Fixed(route) => route.clone(),
            Target::Main { immediate } => installed_main::route(*immediate),
        }
    }

    /// The dispatcher of the calling task, or `None` on a plain thread.
    pub fn current() -> Option<Self> {
        let route = current::task()?.with_route(Route::clone);
        Some(Self(
            installed_main::is_immediate_main(&route)
                .map_or(Target::Fixed(route), |immediate| Target::Main { immediate }),
        ))
    }

    /// A view of this dispatcher that runs at most `limit` tasks at once.
    ///
    /// A task holds its slot while it runs or *blocks*, and frees it when it *suspends*. So the
    /// limit caps the blocking calls in flight, and a limit of 1 is not a lock. A view owns no
    /// threads, and a task in its queue holds no stack.
    ///
    /// A view stays within its parent's own limit, except on
    /// [`Dispatchers::io`](crate::Dispatchers::io), where it is an independent limit that may be
    /// higher. If the parent's limit is already as low, the parent itself is returned.
    ///
    /// ```
    /// let database = fibreloom::Dispatchers::virtual_threads().limited_parallelism(10);
    /// let rows = database.spawn(|| 42).join()?;
    /// # Ok::<(), fibreloom::JoinError>(())
    /// ```
    ///
    /// # Panics
    /// If `limit` is 0, on [`Dispatchers::unconfined`](crate::Dispatchers::unconfined), and on Main
    /// when none is installed.
    #[must_use]
    #[track_caller]
    pub fn limited_parallelism(&self, limit: usize) -> Self {
        self.view(limit, None)
    }

    /// Like [`limited_parallelism`](Self::limited_parallelism), with a name to show in its place.
    ///
    /// # Panics
    /// In the same cases.
    #[must_use]
    #[track_caller]
    pub fn limited_parallelism_named(&self, limit: usize, name: impl Into<String>) -> Self {
        self.view(limit, Some(name.into()))
    }

    #[track_caller]
    fn view(&self, limit: usize, name: Option<String>) -> Self {
        let labelled = self.route();
        let route = Relabelled::strip(&labelled);
        assert!(
            route.downcast::<in_place::Unconfined>().is_none(),
            "limited_parallelism is not supported on Dispatchers.Unconfined, which has no queue"
        );
        assert!(limit > 0, "limited_parallelism needs a limit of at least 1, and was given 0");
        let label =
            || name.clone().unwrap_or_else(|| format!("{self}.limitedParallelism({limit})"));
        let existing = if builtin::is_elastic(route) {
            let pool = builtin::unbounded_pool();
            if limit < config().max_threads {
                return Self::from_route(Limited::share(pool, limit, label()));
            }
            Self::from_route(pool)
        } else if matches!(self.0, Target::Main { .. })
            || route.downcast::<event_loop::EventLoop>().is_some()
            || route.downcast::<immediate::Immediate>().is_some()
            || route.downcast::<Limited>().is_some_and(|parent| parent.limit() <= limit)
        {
            self.clone()
        } else {
            return Self::from_route(Limited::share(route.clone(), limit, label()));
        };
        match name {
            Some(name) => Self::new(Relabelled { inner: existing.route(), name }),
            None => existing,
        }
    }

    /// A dispatcher confined to one new thread with this name.
    ///
    /// Its tasks see that thread's thread-locals, and a blocking call blocks them all. The thread
    /// exits once every handle is dropped and every task has ended.
    ///
    /// # Errors
    /// If the thread or the runtime cannot start.
    pub fn single_thread(name: impl Into<String>) -> io::Result<Self> {
        Self::fixed_pool(1, name)
    }

    /// Like [`single_thread`](Self::single_thread), with several threads. Each task stays on the
    /// one that starts it.
    ///
    /// # Errors
    /// If `threads` is 0, or if a thread or the runtime cannot start.
    pub fn fixed_pool(threads: usize, name: impl Into<String>) -> io::Result<Self> {
        scheduler::start().map_err(io::Error::other)?;
        thread_group::ThreadGroup::start(threads, name.into()).map(Self::new)
    }

    /// A dispatcher over a foreign thread pool.
    ///
    /// The pool may use any thread for any job, and end its threads when it likes, so each task has
    /// thread-locals of its own. For tasks that see one thread's, use [`hosted`](Self::hosted).
    ///
    /// # Panics
    /// If the runtime cannot start.
    #[track_caller]
    pub fn from_executor(name: impl Into<String>, executor: impl Executor) -> Self {
        ensure_started();
        Self::new(executor::OverExecutor {
            name: name.into(),
            executor: UserValue::new(Box::new(executor)),
        })
    }

    /// Calls `run_loop` with a dispatcher confined to this thread, over a foreign event loop.
    ///
    /// `run_loop` runs that loop, and `executor` posts jobs to it from any thread. Tasks see this
    /// thread's thread-locals, so they must not outlive the call: when `run_loop` returns, those
    /// that remain are cancelled and run to their end.
    ///
    /// ```
    /// use fibreloom::{Dispatcher, Job};
    ///
    /// let (post, jobs) = std::sync::mpsc::channel::<Job>();
    /// Dispatcher::hosted("ui", move |job| drop(post.send(job)), |ui| {
    ///     let task = ui.spawn(|| std::thread::current().id());
    ///     while !task.is_finished() {
    ///         jobs.recv().unwrap().run();
    ///     }
    ///     assert_eq!(task.join().unwrap(), std::thread::current().id());
    /// });
    /// ```
    ///
    /// # Panics
    /// If the runtime cannot start.
    #[track_caller]
    pub fn hosted<R>(
        name: impl Into<String>,
        executor: impl Executor,
        run_loop: impl FnOnce(&Self) -> R,
    ) -> R {
        ensure_started();
        let leftovers = event_loop::Leftovers::Cancel;
        event_loop::EventLoop::open(
            name.into(),
            Some(Box::new(executor)),
            leftovers,
            |event_loop| run_loop(&Self::from_route(event_loop.route())),
        )
    }
}

impl fmt::Display for Dispatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Target::Fixed(route) => f.pad(&route.to_string()),
            Target::Main { immediate: false } => f.pad("Dispatchers.Main"),
            Target::Main { immediate: true } => f.pad("Dispatchers.Main.immediate"),
        }
    }
}

impl fmt::Debug for Dispatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::panic::UnwindSafe for Dispatcher {}
impl std::panic::RefUnwindSafe for Dispatcher {}
