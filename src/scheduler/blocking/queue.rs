//! The queues of blocking jobs.
//!
//! Each kind of job has a queue of its own, so that slow name look-ups never hold up file I/O. A
//! queue starts few helpers. The monitor adds more only while jobs are waiting behind slow ones,
//! and a helper goes back to the pool when its queue is empty.

use crate::scheduler::{quota::Client, raw_task::PendingWake, runtime, tick};
use crate::sys::list::{List, Node};
use crate::sys::lock::{Lock, LockGuard};
use crate::sys::moment::Moment;
use std::collections::VecDeque;
use std::ptr::NonNull;
use std::time::Duration;

/// This many helpers keep a disk busy. More are started only if none of them gets anywhere, as on a
/// file system that has stopped answering.
const FILE_HELPERS: usize = 32;
const SLOW_JOB: Duration = Duration::from_millis(2);
/// The monitor starts at most this many helpers in one tick, because it has other things to watch.
const MOST_AT_A_TIME: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockingQueue {
    Files,
    Names,
    /// Runs Unconfined tasks whose waker cannot run them in place.
    Unconfined,
    /// Waits for the thread of a finished task to exit. Its thread-locals may take any time to
    /// destroy.
    ThreadExits,
    /// The same for a pinned fibre's thread, which has nothing left to destroy.
    PinnedExits,
    /// Calls into users' code. Virtual threads normally run these, and helpers stand in when they
    /// cannot.
    UserCode,
    /// Calls that may never return, such as a wait for a file lock. Each gets a helper at once, or
    /// is not queued.
    Waits,
    /// The loop that watches child processes.
    ExitWatcher,
}

/// How the number of a queue's helpers grows.
struct Growth {
    client: Client,
    /// Up to this many are started as soon as there are jobs.
    at_once: usize,
    /// The monitor starts more only while there are fewer than this.
    most: usize,
    /// It does so when no job has been taken for this long.
    stall: Duration,
    /// Whether it then doubles them, as suits jobs that only wait. Otherwise it adds one.
    doubles: bool,
}

/// A job that lives on the stack of the task that waits for it, so that queueing it allocates
/// nothing.
pub(super) struct BorrowedJob {
    pub(super) function: NonNull<dyn FnMut()>,
    pub(super) done: PendingWake,
}

struct State {
    borrowed: List<BorrowedJob>,
    owned: VecDeque<Box<dyn FnOnce() + Send>>,
    len: usize,
    helpers: usize,
    /// How many of the helpers have not looked at the queue yet.
    starting: usize,
    last_progress: Moment,
    /// How many jobs in a row have been slow.
    slow_jobs: usize,
}

static STATES: [Lock<State>; BlockingQueue::ALL.len()] = [const {
    Lock::new(State {
        borrowed: List::new(),
        owned: VecDeque::new(),
        len: 0,
        helpers: 0,
        starting: 0,
        last_progress: Moment(0),
        slow_jobs: 0,
    })
}; _];

impl State {
    fn count_job(&mut self) {
        if self.len == 0 {
            self.last_progress = tick::coarse_now();
        }
        self.len += 1;
    }

    fn count_helper(&mut self) {
        self.helpers += 1;
        self.starting += 1;
    }
}

impl BlockingQueue {
    const ALL: [Self; 8] = [
        Self::Files,
        Self::Names,
        Self::Unconfined,
        Self::ThreadExits,
        Self::PinnedExits,
        Self::UserCode,
        Self::Waits,
        Self::ExitWatcher,
    ];

    /// How the queue grows while it has this many helpers.
    fn growth(self, helpers: usize) -> Growth {
        let (client, at_once, most, stall_millis, doubles) = match self {
            Self::Files if helpers < FILE_HELPERS => (Client::Files, 2, usize::MAX, 5, false),
            Self::Files => (Client::Files, 2, usize::MAX, 50, true),
            Self::Names => (Client::Names, 2, 4096, 2, true),
            Self::Unconfined => (Client::Unconfined, 4, usize::MAX, 5, true),
            Self::ThreadExits => (Client::ThreadExits, 1, usize::MAX, 10, true),
            Self::PinnedExits => (Client::ThreadExits, 1, 2, 2, false),
            Self::UserCode => (Client::UserCode, 0, usize::MAX, 20, true),
            Self::Waits | Self::ExitWatcher => (Client::Waits, 0, 0, 0, false),
        };
        Growth { client, at_once, most, stall: Duration::from_millis(stall_millis), doubles }
    }

    fn lock(self) -> LockGuard<'static, State> {
        STATES[self as usize].lock()
    }

    /// Queues a job, which must not unwind.
    pub(crate) fn spawn(self, job: impl FnOnce() + Send + 'static) {
        let job = Box::new(job);
        let mut state = self.lock();
        state.owned.push_back(job);
        state.count_job();
        self.ensure_helper(state);
    }

    /// Sees to it that a watcher's loop runs after this call, on the queue's one helper. The loop
    /// may return whenever it has nothing to watch. This returns false if no helper can be had.
    pub(crate) fn spawn_watcher(self, watch: impl FnOnce() + Send + 'static) -> bool {
        let mut state = self.lock();
        if state.len == 0 {
            state.owned.push_back(Box::new(watch));
            state.count_job();
        }
        // The helper starts under the lock. Otherwise a second caller could count on a helper that
        // then fails to start.
        if state.helpers == 0 && self.borrow_thread() {
            state.count_helper();
        }
        state.helpers > 0
    }

    /// Starts a helper for a loop that only waits. It returns false if no thread can be had.
    pub(crate) fn spawn_waiter(wait: fn(usize), argument: usize) -> bool {
        runtime::get().pool.spawn(Client::Waits, wait, argument)
    }

    /// Queues a job without allocating. This returns false if the queue has no helper and cannot
    /// get one.
    ///
    /// # Safety
    /// The job's wake must be pending, and the job must stay in place while it is. Its function
    /// must be fit to call on any thread, and must not unwind.
    pub(super) unsafe fn push(self, job: &Node<BorrowedJob>) -> bool {
        let mut state = self.lock();
        // SAFETY: the job stays in place until a helper has taken it out and run it.
        unsafe { state.borrowed.push(job) };
        state.count_job();
        self.ensure_helper(state)
    }

    /// Starts one more helper and queues the job for it. If there are `most` helpers already, or no
    /// thread can be had, this does neither and returns false.
    ///
    /// # Safety
    /// As for [`push`](Self::push).
    pub(super) unsafe fn push_with_helper(self, job: &Node<BorrowedJob>, most: usize) -> bool {
        // The lock keeps the new helper from looking at the queue before the job is in it.
        let mut state = self.lock();
        let has_helper = state.helpers < most && self.borrow_thread();
        if has_helper {
            state.count_helper();
            // SAFETY: the job stays in place until a helper has taken it out and run it.
            unsafe { state.borrowed.push(job) };
            state.count_job();
        }
        has_helper
    }

    /// Starts a helper if the queue has few, and says whether it has any.
    fn ensure_helper(self, state: LockGuard<'_, State>) -> bool {
        let is_served = if state.helpers < self.growth(0).at_once {
            self.start_helper(state) || self.lock().helpers > 0
        } else {
            drop(state);
            true
        };
        tick::ensure_ticking();
        is_served
    }

    fn start_helper(self, mut state: LockGuard<'_, State>) -> bool {
        state.count_helper();
        drop(state);
        let has_started = self.borrow_thread();
        if !has_started {
            let mut state = self.lock();
            state.helpers -= 1;
            state.starting -= 1;
        }
        has_started
    }

    fn borrow_thread(self) -> bool {
        let serve = |index: usize| Self::ALL[index].serve();
        runtime::get().pool.spawn(self.growth(0).client, serve, self as usize)
    }

    /// A helper's loop.
    fn serve(self) {
        let mut last_job_began = None;
        loop {
            let (mut state, now) = (self.lock(), Moment::now());
            match last_job_began.replace(now) {
                None => state.starting -= 1,
                Some(began) if now.since(began) >= SLOW_JOB => state.slow_jobs += 1,
                Some(_) => state.slow_jobs = 0,
            }
            if state.len == 0 {
                state.helpers -= 1;
                return;
            }
            run_first(state, now);
        }
    }

    /// Runs the first job on the calling thread, and returns false if there is none.
    pub(in crate::scheduler) fn run_one(self) -> bool {
        let state = self.lock();
        let has_job = state.len > 0;
        if has_job {
            run_first(state, tick::coarse_now());
        }
        has_job
    }

    /// Whether the queue has jobs and no helper.
    pub(in crate::scheduler) fn is_unserved(self) -> bool {
        let state = self.lock();
        state.len > 0 && state.helpers == 0
    }

    /// The monitor calls this to give each stalled queue more helpers. It returns true if jobs are
    /// waiting that more helpers could take.
    pub(in crate::scheduler) fn grow_stalled(now: Moment) -> bool {
        Self::ALL.map(|queue| queue.grow_if_stalled(now)).contains(&true)
    }

    fn grow_if_stalled(self, now: Moment) -> bool {
        let mut state = self.lock();
        let Growth { most, stall, doubles, .. } = self.growth(state.helpers);
        if state.len == 0 || state.helpers >= most {
            return false;
        }
        // Jobs that compute are slow too, and more threads only make those slower. So slowness
        // alone adds only so many helpers, except for name look-ups, which never compute.
        let may_grow = match self {
            Self::Names => true,
            Self::Files => state.helpers < FILE_HELPERS,
            _ => state.helpers < MOST_AT_A_TIME,
        };
        let is_slow = may_grow && state.slow_jobs >= 2 * state.helpers.clamp(1, 32);
        if is_slow || now.since(state.last_progress) >= stall {
            (state.last_progress, state.slow_jobs) = (now, 0);
            let step = if doubles { state.helpers.clamp(1, MOST_AT_A_TIME) } else { 1 };
            // On a busy machine, the helpers of the last step may still be waiting for a CPU.
            let more = step.min(state.len.saturating_sub(state.starting));
            drop(state);
            for _ in 0..more {
                if !self.start_helper(self.lock()) {
                    break;
                }
            }
        }
        true
    }
}

/// Takes the first job out of a queue that has one, unlocks the queue, and runs the job.
fn run_first(mut state: LockGuard<'_, State>, now: Moment) {
    (state.len, state.last_progress) = (state.len - 1, now);
    let Some(job) = state.borrowed.pop() else {
        let job = state.owned.pop_front().expect("a job is queued");
        drop(state);
        return job();
    };
    drop(state);
    // SAFETY: a borrowed job stays in place while its wake is pending, and its function may run on
    // any thread. We have taken it out of the queue, so no other helper has it.
    let waker = unsafe {
        (*job.as_ref().function.as_ptr())();
        PendingWake::take(&raw const job.as_ref().done)
    };
    if let Some(waker) = waker {
        waker.wake();
    }
}
