//! Tests with virtual time and a repeatable order.
//!
//! ```
//! use fibreloom::testing::TestDispatcher;
//! use std::time::Duration;
//!
//! const HOUR: Duration = Duration::from_secs(3600);
//! TestDispatcher::new().run(|test| {
//!     fibreloom::delay(HOUR).unwrap();
//!     assert_eq!(test.now(), HOUR);
//! });
//! ```

// Read `timeline.rs` first. This folder may use `dispatcher`, `task` and the scheduler.
mod deadlock;
mod real_work;
mod timeline;

use crate::dispatcher::{ensure_started, in_place};
use crate::sys::moment::Moment;
use crate::{Builder, Dispatcher, Dispatchers, MainGuard, OwnedScope};
use parking_lot::{ReentrantMutex, ReentrantMutexGuard};
use scopeguard::defer;
use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;
use timeline::{Mode, Timeline};

/// Runs its tasks one at a time, on the thread that drives it, with a clock that jumps to the next
/// sleeper whenever nothing is ready.
///
/// Its tasks are virtual threads: `delay`, `with_timeout` and `std::thread::sleep` take virtual
/// time. `Instant`, and the time limits of sockets and `std`'s locks, stay real, and so does that
/// sleep on a [platform without shims](crate::manual::platforms). Clones share one clock, and each
/// `#[test]` makes its own.
#[derive(Clone)]
pub struct TestDispatcher {
    timeline: Arc<Timeline>,
    standard: Dispatcher,
    background: Arc<OwnedScope>,
    grace: Duration,
    limit: Duration,
}

impl TestDispatcher {
    /// A dispatcher at time zero. If this thread has [replaced Main](replace_main) with a test
    /// dispatcher, the two share a clock.
    ///
    /// # Panics
    /// If the runtime cannot start.
    #[track_caller]
    pub fn new() -> Self {
        ensure_started();
        let timeline = MAIN_TIMELINE.with_borrow(Clone::clone).unwrap_or_default();
        Self {
            standard: Mode::Standard.on(&timeline),
            background: Arc::new(OwnedScope::new(Mode::Background.on(&timeline))),
            timeline,
            grace: Duration::from_secs(1),
            limit: Duration::from_secs(60),
        }
    }

    /// How long, in real time, tasks may all wait for each other before [`run`](Self::run) calls it
    /// a deadlock. A plain thread might still wake one. It is also the longest that `run` holds the
    /// clock for one piece of work on another dispatcher. By default 1 s.
    #[must_use]
    pub fn deadlock_grace(self, grace: Duration) -> Self {
        Self { grace, ..self }
    }

    /// How long, in real time, [`run`](Self::run) goes on at most. By default 60 s.
    #[must_use]
    pub fn real_time_limit(self, limit: Duration) -> Self {
        Self { limit, ..self }
    }

    /// The dispatcher to inject into the code under test. A new task queues until it is driven.
    pub fn dispatcher(&self) -> Dispatcher {
        self.standard.clone()
    }

    /// A dispatcher on the same clock that runs a task at once, on the thread that starts or
    /// resumes it.
    pub fn unconfined(&self) -> Dispatcher {
        Mode::Eager.on(&self.timeline)
    }

    /// A scope for tasks that never end by themselves. Nothing waits for them, and
    /// [`run`](Self::run) cancels them at its end.
    pub fn background(&self) -> &OwnedScope {
        &self.background
    }

    /// The virtual time.
    pub fn now(&self) -> Duration {
        self.timeline.now()
    }

    /// Runs the tasks that are ready now.
    pub fn run_current(&self) {
        in_place::pausing(|| while self.timeline.run_ready() {});
        self.raise_failures_outside_run();
    }

    /// Moves the clock on, and runs what is due before the new time. What is due exactly then is
    /// left for [`run_current`](Self::run_current).
    pub fn advance_time_by(&self, time: Duration) {
        let target = self.now().saturating_add(time);
        while self.now() < target {
            self.run_current();
            self.timeline.advance(Some(target));
        }
    }

    /// Runs tasks and moves the clock on until only background work is left.
    pub fn advance_until_idle(&self) {
        in_place::pausing(|| while self.timeline.has_foreground_work() && self.timeline.step() {});
        self.raise_failures_outside_run();
    }

    fn raise_failures_outside_run(&self) {
        if crate::current_task().is_none() {
            self.timeline.raise_failures();
        }
    }

    /// Runs `body` as a task, and drives the dispatcher until every task but the background ones
    /// has ended. Then it cancels those, and waits for them.
    ///
    /// `body` cannot borrow, since after a deadlock `run` panics while tasks remain. Make the
    /// test's data inside it, and lend that to the children of a [`scope`](crate::scope).
    ///
    /// # Panics
    /// If `body` does, or any task whose panic nobody has joined. On a deadlock or at the real-time
    /// limit, with the list of waiting tasks.
    #[track_caller]
    pub fn run<T: Send + 'static>(&self, body: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        let (this, deadline) = (self.clone(), Moment::after(self.limit));
        let body = Builder::new().name("test body").spawn(&self.standard, move || {
            defer! {
                if std::thread::panicking() {
                    this.timeline.cancel_all();
                }
            }
            body(&this)
        });
        let drive = |with_background| {
            let is_done = || body.is_finished() && !self.timeline.has_tasks(with_background);
            in_place::pausing(|| deadlock::drive(&self.timeline, self.grace, deadline, is_done))
        };
        let driven = drive(false).and_then(|()| {
            self.background.cancel();
            drive(true)
        });
        match (driven, body.is_finished().then(|| body.join_regardless())) {
            (_, Some(Err(failure))) => failure.raise(),
            (driven, value) => {
                self.timeline.raise_failures();
                driven.unwrap_or_else(|report| panic!("{report}"));
                value.and_then(Result::ok).expect("the body has ended")
            }
        }
    }
}

impl Default for TestDispatcher {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for TestDispatcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestDispatcher").field("now", &self.now()).finish_non_exhaustive()
    }
}

thread_local! {
    static MAIN_TIMELINE: RefCell<Option<Arc<Timeline>>> = const { RefCell::new(None) };
}

/// Keeps Main replaced, and other tests from replacing it, until it is dropped.
#[must_use = "Main is restored when this is dropped"]
pub struct MainReplacement {
    main: MainGuard,
    outer_timeline: Option<Arc<Timeline>>,
    _turn: ReentrantMutexGuard<'static, ()>,
}

/// Makes `dispatcher` the Main dispatcher for one test.
///
/// There is one Main in a process, so tests that call this take turns.
///
/// # Panics
/// If `dispatcher` is Main itself.
#[track_caller]
pub fn replace_main(dispatcher: &Dispatcher) -> MainReplacement {
    static TURN: ReentrantMutex<()> = ReentrantMutex::new(());
    let turn = TURN.lock();
    let main = Dispatchers::set_main(dispatcher);
    MainReplacement {
        main,
        outer_timeline: MAIN_TIMELINE.replace(Timeline::behind(dispatcher)),
        _turn: turn,
    }
}

impl Drop for MainReplacement {
    fn drop(&mut self) {
        MAIN_TIMELINE.set(self.outer_timeline.take());
    }
}

impl fmt::Debug for MainReplacement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MainReplacement").field(&self.main).finish()
    }
}
