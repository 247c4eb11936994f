//! The thread back end, where each task is an OS thread. Pinned tasks take this way too.
//!
//! A task gets its thread only once it has all its slots. At the end of a turn, that thread passes
//! its own task on, as a carrier would.
//!
//! If the OS refuses a thread, the task waits for another thread to exit. It frees its slots
//! meanwhile, because the tasks that have threads may need those slots in order to finish.

use crate::scheduler::raw_task::{Placement, Runnable, TaskQueue};
use crate::scheduler::{BlockingQueue, quota::Client, runtime, tick};
use crate::settings::config;
use crate::start_error::StartError;
use crate::sys::{Lock, gate, moment::Moment};
use crate::thread_state::baseline;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// Whose quota a turn counts against. A virtual thread's counts against none.
type Permit = Option<Client>;

struct Backlog {
    /// The tasks that have no thread yet and still have their slots, oldest first.
    waiting: VecDeque<(Runnable, Permit)>,
    /// Older tasks that have no thread, and have freed their slots.
    without_slots: VecDeque<Runnable>,
    /// Since when no thread could be started, and why.
    refusal: Option<(Moment, StartError)>,
}

static BACKLOG: Lock<Backlog> =
    Lock::new(Backlog { waiting: VecDeque::new(), without_slots: VecDeque::new(), refusal: None });
static VIRTUAL_THREADS_RUNNING: AtomicUsize = AtomicUsize::new(0);

#[inline(never)]
pub(super) fn submit(task: Runnable, placement: Placement) {
    if placement == Placement::Back {
        let _closed = gate::close();
        std::thread::yield_now();
    }
    run(task, None);
}

#[inline(never)]
pub(super) fn submit_to_pool(task: Runnable, client: Client) {
    runtime::get().own_thread_queue.lock().push(task, client);
    run_admitted();
}

fn release(permit: Permit) {
    if let Some(client) = permit {
        runtime::get().own_thread_queue.lock().quota.release(client);
        run_admitted();
    }
}

fn run_admitted() {
    let admit = || runtime::get().own_thread_queue.lock().pop();
    while let Some((task, client)) = admit() {
        run(task, Some(client));
    }
}

fn run(mut task: Runnable, permit: Permit) {
    // A new thread would have the caller's priority, so then the monitor starts it.
    let may_start = || BACKLOG.lock().is_empty() && baseline::can_start_threads();
    if task.has_started() || may_start() && find_thread(&mut task).is_ok() {
        return resume_on_own_thread(task, permit);
    }
    BACKLOG.lock().waiting.push_back((task, permit));
    tick::ensure_ticking();
}

impl Backlog {
    fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.without_slots.is_empty()
    }
}

fn find_thread(task: &mut Runnable) -> Result<(), StartError> {
    let outcome = task.reserve_stack();
    match (&outcome, &mut BACKLOG.lock().refusal) {
        (Ok(()), refusal) => *refusal = None,
        (Err(error), refusal @ None) if !wants_large_stack(task) => {
            *refusal = Some((Moment::now(), error.clone()))
        }
        (Err(_), _) => {}
    }
    outcome
}

/// If the OS refuses such a task a thread, it fails at once. Waiting would hold up the tasks behind
/// it, which ask for less.
fn wants_large_stack(task: &Runnable) -> bool {
    task.stack_size() > config().stack_size
}

fn resume_on_own_thread(task: Runnable, permit: Permit) {
    let weight = usize::from(permit.is_none());
    VIRTUAL_THREADS_RUNNING.fetch_add(weight, Ordering::Relaxed);
    let is_pinned = task.header().pinned_thread().is_some();
    let exits = if is_pinned { BlockingQueue::PinnedExits } else { BlockingQueue::ThreadExits };
    task.resume_on_own_thread(move |mut ended| {
        let has_finished = ended.has_finished();
        let conclude = move || {
            ended.free_stack();
            VIRTUAL_THREADS_RUNNING.fetch_sub(weight, Ordering::Relaxed);
            release(permit);
            ended.conclude();
            if has_finished {
                start_those_without_slots();
            }
        };
        if has_finished { exits.spawn(conclude) } else { conclude() }
    });
}

/// Starts tasks that have freed their slots, for one tick at most. It leaves the rest to the
/// monitor.
fn start_those_without_slots() {
    let until = Moment::after(tick::PERIOD);
    let oldest = || BACKLOG.lock().without_slots.pop_front_if(|_| !until.has_passed());
    while let Some(mut task) = oldest() {
        if find_thread(&mut task).is_err() {
            BACKLOG.lock().without_slots.push_front(task);
            return tick::ensure_ticking();
        }
        task.schedule(Placement::Next);
    }
}

/// The monitor calls this to start the tasks that wait for a thread. Each that the OS refuses frees
/// its slots, or is passed to `abandon` if it wants a large stack. This returns true if any task
/// still waits.
pub(in crate::scheduler) fn start_waiting(abandon: fn(Runnable, StartError)) -> bool {
    // Spawns can keep either list from ever being empty, and the monitor has other jobs.
    start_those_without_slots();
    let until = Moment::after(tick::PERIOD);
    let next = || BACKLOG.lock().waiting.pop_front_if(|_| !until.has_passed());
    while let Some((mut task, permit)) = next() {
        let is_its_turn = wants_large_stack(&task) || BACKLOG.lock().without_slots.is_empty();
        match is_its_turn.then(|| find_thread(&mut task)) {
            Some(Ok(())) => resume_on_own_thread(task, permit),
            Some(Err(error)) if wants_large_stack(&task) => {
                release(permit);
                abandon(task, error);
            }
            _ => {
                release(permit);
                task.route().release_slots();
                BACKLOG.lock().without_slots.push_back(task);
            }
        }
    }
    !BACKLOG.lock().is_empty()
}

/// Whether the OS has refused every thread for longer than `limit`.
pub(in crate::scheduler) fn is_refused(limit: Duration) -> bool {
    BACKLOG.lock().refusal.as_ref().is_some_and(|(since, _)| since.plus(limit).has_passed())
}

/// If the OS has refused every thread for longer than `limit`, gives the waiting tasks that have no
/// slots, and the error.
pub(in crate::scheduler) fn take_refused(limit: Duration) -> Option<(TaskQueue, StartError)> {
    let mut backlog = BACKLOG.lock();
    let (_, error) = backlog.refusal.clone().filter(|(since, _)| since.plus(limit).has_passed())?;
    Some((backlog.without_slots.drain(..).collect(), error))
}

/// The virtual threads that are running, the tasks that wait for a thread, and those that wait for
/// the pool's quota.
pub(super) fn stats() -> (usize, usize, usize) {
    let queued = runtime::get().own_thread_queue.lock().len();
    let backlog = BACKLOG.lock();
    (
        VIRTUAL_THREADS_RUNNING.load(Ordering::Relaxed),
        backlog.waiting.len() + backlog.without_slots.len(),
        queued,
    )
}
