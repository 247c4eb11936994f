//! The pool's threads, which are called workers, and the tasks that wait for one.
//!
//! A worker is *searching* if it will look at the queue before it does anything else. The pool
//! wakes or starts a worker only for a task that no searching worker will take.
//!
//! Two limits apply to a task. Its dispatcher gives it a *slot*, such as one of IO's 64, before it
//! gets here. Then the pool's [quota](crate::scheduler::quota) gives a thread to the task's
//! *client*, which is the kind of work that it is. A worker counts itself as searching *before* it
//! frees its last task's slot. Otherwise the task that gets that slot would start another thread,
//! and the threads would outnumber the slots.

use super::queue::PoolQueue;
use crate::scheduler::raw_task::{Placement, Runnable, TaskQueue};
use crate::scheduler::{quota::Client, tick};
use crate::settings::config;
use crate::signal;
use crate::sys::host::host_local;
use crate::sys::lock::LockGuard;
use crate::sys::moment::Moment;
use crate::sys::parker::ThreadParker;
use crate::sys::{Lock, gate, kernel};
use crate::thread_state::{baseline, pinned};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

struct Worker {
    parker: ThreadParker,
    /// Whoever takes the worker from the idle list sets this, under the pool's lock.
    assignment: Lock<Option<Assignment>>,
}

#[derive(Clone, Copy)]
enum Assignment {
    RunTasks,
    /// Call a function that is not a task, such as a carrier's loop.
    Job {
        client: Client,
        function: fn(usize),
        argument: usize,
    },
}

pub(crate) struct Pool(Lock<State>);

struct State {
    tasks: PoolQueue,
    /// The most recently idle worker is last and is used first, so that the others can retire.
    idle: VecDeque<Arc<Worker>>,
    /// A worker that is kept for the [spare carrier](Client::SpareCarrier), since the OS may refuse
    /// a new thread by then. There is none until an Unconfined task has run.
    spare: Option<Arc<Worker>>,
    wants_spare: bool,
    threads: usize,
    searching: usize,
}

type Locked = LockGuard<'static, State>;

host_local! {
    /// The client whose quota this thread's job counts against.
    static JOB_CLIENT: Option<Client> = None;
}

/// Whether there is a spare worker. It is written under the pool's lock.
static HAS_SPARE: AtomicBool = AtomicBool::new(false);
static HAS_RINGS: AtomicBool = AtomicBool::new(false);

/// Notes that the program uses io_uring.
pub(crate) fn note_ring() {
    HAS_RINGS.store(true, Ordering::Relaxed);
}

/// Whether a task may have left something with this thread that its exit would end. A child can ask
/// for a signal when the thread that forked it exits (`PR_SET_PDEATHSIG`). io_uring cancels the
/// requests of a thread that exits, and liburing submits them where no shim sees it.
fn may_own_something() -> bool {
    HAS_RINGS.load(Ordering::Relaxed) || kernel::has_own_children()
}

impl State {
    fn needs_worker(&self) -> bool {
        self.tasks.admits_more_than(self.searching)
    }

    /// Counts a worker that has finished its work for `client` as searching.
    fn finish(&mut self, client: Client) {
        self.tasks.quota.release(client);
        self.searching += 1;
    }
}

/// Whether queued tasks lack threads.
#[derive(PartialEq, Eq)]
pub(in crate::scheduler) enum Shortage {
    /// Each task has a searching worker, or waits for the quota.
    None,
    /// The OS refuses more threads, but the workers that exist will get to the tasks.
    Partial,
    /// No worker is running tasks, and the OS refuses to start one.
    Total,
}

impl Pool {
    pub(in crate::scheduler) fn new() -> Self {
        Self(Lock::new(State {
            tasks: PoolQueue::new(),
            idle: VecDeque::new(),
            spare: None,
            wants_spare: false,
            threads: 0,
            searching: 0,
        }))
    }

    /// Runs the task on a worker.
    pub(in crate::scheduler) fn submit(&'static self, task: Runnable, client: Client) {
        let mut state = self.0.lock();
        state.tasks.push(task, client);
        self.ensure_worker(state);
    }

    /// Starts a job at once. It returns false if the quota or the OS refuses a thread.
    pub(in crate::scheduler) fn spawn(
        &'static self,
        client: Client,
        function: fn(usize),
        argument: usize,
    ) -> bool {
        let mut state = self.0.lock();
        if !state.tasks.quota.acquire(client) {
            return false;
        }
        let has_started = self.start_worker(state, Assignment::Job { client, function, argument });
        if !has_started {
            let mut state = self.0.lock();
            state.tasks.quota.release(client);
            self.ensure_worker(state);
        }
        has_started
    }

    /// Unlocks the pool, and starts a worker if a queued task needs one.
    fn ensure_worker(&'static self, state: Locked) {
        if state.needs_worker() && !self.start_searching_worker(state) {
            tick::wake_monitor();
        }
    }

    fn start_searching_worker(&'static self, mut state: Locked) -> bool {
        state.searching += 1;
        let has_started = self.start_worker(state, Assignment::RunTasks);
        if !has_started {
            self.0.lock().searching -= 1;
        }
        has_started
    }

    /// Gives the assignment to an idle worker or to a new one. It returns false if no thread can be
    /// started.
    fn start_worker(&'static self, mut state: Locked, assignment: Assignment) -> bool {
        // The spare worker is kept only until there is a spare carrier, which may be this job.
        let is_free = state.tasks.quota.busy(Client::SpareCarrier) > 0;
        if let Some(worker) = state.idle.pop_back().or_else(|| state.spare.take_if(|_| is_free)) {
            HAS_SPARE.store(state.spare.is_some(), Ordering::Relaxed);
            *worker.assignment.lock() = Some(assignment);
            drop(state);
            worker.parker.unpark();
            return true;
        }
        if !baseline::can_start_threads() {
            // A new thread would inherit the caller's rights or priority. The monitor starts one.
            return false;
        }
        state.threads += 1;
        drop(state);
        let has_started =
            baseline::spawn_thread(c"fibreloom-pool", move || self.work(assignment)).is_ok();
        if !has_started {
            self.0.lock().threads -= 1;
        }
        has_started
    }

    /// A worker's whole life.
    fn work(&'static self, first: Assignment) {
        signal::host::serve_tasks();
        let worker = Arc::new(Worker { parker: ThreadParker::new(), assignment: Lock::new(None) });
        let mut next = Some(first);
        while let Some(assignment) = next {
            let mut state = match assignment {
                Assignment::RunTasks => self.0.lock(),
                Assignment::Job { client, function, argument } => {
                    JOB_CLIENT.replace(Some(client));
                    signal::host::serve_tasks();
                    function(argument);
                    let mut state = self.0.lock();
                    state.finish(JOB_CLIENT.replace(None).unwrap_or(client));
                    state
                }
            };
            state.searching -= 1;
            while let Some((task, client)) = state.tasks.pop() {
                // Another task may have counted on this worker, and now needs one of its own.
                self.ensure_worker(state);
                self.run_task(task, client);
                state = self.0.lock();
                state.searching -= 1;
            }
            if state.wants_spare && state.spare.is_none() {
                state.spare = Some(worker.clone());
                HAS_SPARE.store(true, Ordering::Relaxed);
            } else {
                state.idle.push_back(worker.clone());
            }
            drop(state);
            next = self.await_assignment(&worker);
        }
    }

    /// Runs one turn of a task. If the task then moves to another dispatcher that also uses the
    /// pool, this runs its next turn too. The worker is searching afterwards.
    fn run_task(&'static self, mut task: Runnable, mut client: Client) {
        loop {
            let (moving, old_route) = match task.run_turn().into_move() {
                Ok(moving) => moving,
                Err(ended) => {
                    self.0.lock().finish(client);
                    return ended.conclude();
                }
            };
            // The task takes its new slots before it frees the old ones. In the other order, the
            // task that gets the old slots could claim this worker first.
            let admitted = moving.schedule_from_pool();
            let mut state = self.0.lock();
            state.tasks.quota.release(client);
            let stays =
                admitted.as_ref().is_some_and(|&(_, client)| state.tasks.quota.acquire(client));
            state.searching += usize::from(!stays);
            self.ensure_worker(state);
            old_route.release_slots();
            match admitted {
                None => return,
                Some((task, _)) if !stays => return task.requeue(Placement::Next),
                Some((task, Client::Unconfined)) => {
                    // Unconfined runs a task on the calling thread, unless the caller is runtime
                    // code. It tells that from `sys::gate`, a thread-local flag that is closed
                    // inside runtime code. This worker is free to run the task, so it opens the
                    // gate.
                    gate::opened(|| task.requeue(Placement::Next));
                    return self.0.lock().finish(Client::Unconfined);
                }
                Some(next) => (task, client) = next,
            }
        }
    }

    /// Parks an idle worker until it has an assignment. It returns `None` if the worker has
    /// retired.
    fn await_assignment(&self, worker: &Arc<Worker>) -> Option<Assignment> {
        let mut retirement = Moment::after(config().keep_alive);
        loop {
            signal::host::before_sleep();
            worker.parker.park(retirement);
            if let Some(assignment) = worker.assignment.lock().take() {
                return Some(assignment);
            }
            if retirement.has_passed() && may_own_something() {
                retirement = Moment::after(config().keep_alive.max(Duration::from_secs(1)));
            } else if retirement.has_passed() {
                let mut state = self.0.lock();
                if let Some(place) = state.idle.iter().position(|idle| Arc::ptr_eq(idle, worker)) {
                    state.idle.remove(place);
                    state.threads -= 1;
                    return None;
                }
                // This is the spare worker, or its assignment is on its way.
                retirement = Moment::NEVER;
            }
        }
    }

    /// Whether the calling thread may run an Unconfined task itself. A pinned task's thread may not.
    /// Nor may a [spare carrier](Client::SpareCarrier), unless there is another spare thread, and
    /// the quota now has room to count this one as an ordinary carrier.
    pub(crate) fn may_run_in_place(&'static self) -> bool {
        let has_spare = HAS_SPARE.load(Ordering::Relaxed) || self.find_spare();
        !pinned::is_on_pinned_thread()
            && (JOB_CLIENT.get() != Some(Client::SpareCarrier)
                || has_spare && self.change_client(Client::Carriers))
    }

    /// Makes an idle worker the spare one. If none is idle, it asks for a new worker and returns
    /// false.
    #[cold]
    fn find_spare(&'static self) -> bool {
        let mut state = self.0.lock();
        let is_first_call = !std::mem::replace(&mut state.wants_spare, true);
        if state.spare.is_none() {
            state.spare = state.idle.pop_front();
        }
        let has_spare = state.spare.is_some();
        HAS_SPARE.store(has_spare, Ordering::Relaxed);
        let is_spare_carrier = JOB_CLIENT.get() == Some(Client::SpareCarrier);
        if !has_spare
            && (is_first_call || is_spare_carrier && state.searching == 0)
            && state.tasks.quota.below_cap() > 0
        {
            self.start_searching_worker(state);
        }
        has_spare
    }

    /// Counts the calling job against another client's quota from now on, if that has room.
    #[cold]
    pub(in crate::scheduler) fn change_client(&'static self, client: Client) -> bool {
        let mut state = self.0.lock();
        let has_room = state.tasks.quota.acquire(client);
        if has_room && let Some(before) = JOB_CLIENT.replace(Some(client)) {
            state.tasks.quota.release(before);
            self.ensure_worker(state);
        }
        has_room
    }

    /// The monitor calls this to start the workers that could not be started earlier.
    pub(in crate::scheduler) fn start_missing_workers(&'static self) -> Shortage {
        loop {
            let state = self.0.lock();
            if !state.needs_worker() {
                return Shortage::None;
            }
            let is_busy = |&client: &Client| state.tasks.quota.busy(client) > 0;
            let is_served = state.searching > 0 || Client::DISPATCHERS.iter().any(is_busy);
            if self.start_searching_worker(state) {
                continue;
            }
            if is_served {
                return Shortage::Partial;
            }
            // Tasks that have no thread at all need the spare worker more than the carriers do.
            let mut state = self.0.lock();
            let Some(spare) = state.spare.take() else { return Shortage::Total };
            HAS_SPARE.store(false, Ordering::Relaxed);
            state.idle.push_back(spare);
        }
    }

    /// Wakes each idle worker, so that it blocks the signals that are now contested, and says how
    /// many workers are idle or searching.
    pub(in crate::scheduler) fn unpark_idle(&self) -> usize {
        let state = self.0.lock();
        for worker in state.idle.iter().chain(&state.spare) {
            worker.parker.unpark();
        }
        state.idle.len() + usize::from(state.spare.is_some()) + state.searching
    }

    /// Takes out the queued tasks that have not started.
    pub(in crate::scheduler) fn take_unstarted(&self) -> [TaskQueue; 3] {
        self.0.lock().tasks.take_unstarted()
    }

    /// Counts the workers, those of them that are idle, and the tasks that wait for one.
    pub(in crate::scheduler) fn stats(&self) -> (usize, usize, usize) {
        let state = self.0.lock();
        (state.threads, state.idle.len() + usize::from(state.spare.is_some()), state.tasks.len())
    }
}
