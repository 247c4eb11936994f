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

// Read `timeline.rs` first. This folder may use `diagnostics`, `dispatcher`, `task` and the scheduler.
mod deadlock;
mod origins;
mod real_work;
mod shuffle;
mod timeline;

use crate::dispatcher::{ensure_started, in_place};
use crate::sys::moment::Moment;
use crate::{Backend, Builder, Dispatcher, Dispatchers, MainGuard, OwnedScope};
use parking_lot::{ReentrantMutex, ReentrantMutexGuard};
use real_work::Patience;
use scopeguard::defer;
use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;
use timeline::{Mode, Timeline};

const DEFAULT_GRACE: Duration = Duration::from_secs(1);

/// With a virtual clock a deadlock is certain, unless a thread outside the test holds a lock on the
/// heap that the test needs, such as an allocator's. This is time enough to release that.
const BRIEF_GRACE: Duration = Duration::from_millis(25);

/// Runs its tasks one at a time, on the thread that drives it, with a clock that jumps to the next
/// sleeper whenever nothing is ready.
///
/// Its tasks are virtual threads: `delay`, `with_timeout` and `std::thread::sleep` take virtual
/// time, though that sleep stays real on a [platform without shims](crate::manual::platforms).
/// `Instant`, and the time limits of sockets and `std`'s locks, stay real unless you ask for
/// [`virtual_clock`](Self::virtual_clock). Clones share one clock, and each `#[test]` makes its
/// own.
#[derive(Clone)]
pub struct TestDispatcher {
    timeline: Arc<Timeline>,
    standard: Dispatcher,
    background: Arc<OwnedScope>,
    _threads: Arc<ReleaseThreads>,
    grace: Option<Duration>,
    io_grace: Option<Duration>,
    limit: Duration,
    seed: Option<u64>,
}

/// Releases the threads of a test that is stepped by hand, when its last handle is dropped.
struct ReleaseThreads(Arc<Timeline>);

impl Drop for ReleaseThreads {
    fn drop(&mut self) {
        self.0.release_threads();
    }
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
            _threads: Arc::new(ReleaseThreads(timeline.clone())),
            timeline,
            grace: None,
            io_grace: None,
            limit: Duration::from_secs(60),
            seed: None,
        }
    }

    /// Puts ordinary code on virtual time too. In the test's tasks, `Instant`, `SystemTime`, C's
    /// clocks and every timed wait follow the test's clock, and new threads join the test. Call it
    /// before you spawn anything. The [manual](crate::manual::testing) has the details.
    ///
    /// ```
    /// use fibreloom::testing::TestDispatcher;
    /// use std::time::{Duration, Instant};
    ///
    /// # if fibreloom::backend() != fibreloom::Backend::Fibres { return }
    /// TestDispatcher::new().virtual_clock().run(|_| {
    ///     let (start, hour) = (Instant::now(), Duration::from_secs(3600));
    ///     std::thread::spawn(move || std::thread::park_timeout(hour)).join().unwrap();
    ///     assert_eq!(start.elapsed(), hour);
    /// });
    /// ```
    ///
    /// # Panics
    /// Unless the [back end](crate::backend) is fibres.
    #[must_use]
    #[track_caller]
    pub fn virtual_clock(self) -> Self {
        assert!(
            crate::backend() == Backend::Fibres,
            "TestDispatcher::virtual_clock needs fibres, and tasks here run on OS threads"
        );
        self.timeline.replace_system_clocks();
        self
    }

    /// Picks each task to run at random from those that are ready. The same seed gives the same
    /// order again, as long as nothing outside the test wakes a task. If [`run`](Self::run) fails,
    /// it prints the seed.
    #[must_use]
    pub fn seed(self, seed: u64) -> Self {
        self.timeline.shuffle(seed);
        Self { seed: Some(seed), ..self }
    }

    /// How long, in real time, tasks may all wait for each other before [`run`](Self::run) calls it
    /// a deadlock. A plain thread might still wake one. It is also the longest that `run` holds the
    /// clock for one piece of work on another dispatcher. By default 1 s.
    ///
    /// With a [`virtual_clock`](Self::virtual_clock), a deadlock is reported at once unless you set
    /// this, or the test is known to depend on something outside it.
    #[must_use]
    pub fn deadlock_grace(self, grace: Duration) -> Self {
        Self { grace: Some(grace), ..self }
    }

    /// How long, in real time, [`run`](Self::run) holds the clock for each wait on a socket or a
    /// pipe, so that an answer from outside the test can come first. Zero suits a test with a
    /// [`virtual_clock`](Self::virtual_clock) that has both ends. By default it is a tenth of the
    /// [`deadlock_grace`](Self::deadlock_grace).
    #[must_use]
    pub fn io_grace(self, grace: Duration) -> Self {
        Self { io_grace: Some(grace), ..self }
    }

    fn patience(&self) -> Patience {
        let work = self.grace.unwrap_or(DEFAULT_GRACE);
        let is_brief = self.grace.is_none() && self.timeline.replaces_system_clocks();
        Patience {
            work,
            io: self.io_grace.unwrap_or(Patience::share_of(work)),
            deadlock: if is_brief { BRIEF_GRACE } else { work },
        }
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
    /// has ended. Then it cancels those, and waits for them. Threads that have joined the test and
    /// are still running go on in real time.
    ///
    /// `body` cannot borrow, since after a deadlock `run` panics while tasks remain. Make the
    /// test's data inside it, and lend that to the children of a [`scope`](crate::scope).
    ///
    /// # Panics
    /// If `body` does, or any task whose panic nobody has joined. On a deadlock or at the real-time
    /// limit, with the list of waiting tasks.
    #[track_caller]
    pub fn run<T: Send + 'static>(&self, body: impl FnOnce(&Self) -> T + Send + 'static) -> T {
        defer! {
            self.timeline.release_threads();
            if let Some(seed) = self.seed.filter(|_| std::thread::panicking()) {
                eprintln!("to replay this order of tasks, use TestDispatcher::seed({seed})");
            }
        }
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
            in_place::pausing(|| {
                deadlock::drive(&self.timeline, self.patience(), deadline, is_done)
            })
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
