//! Running tasks that are OS threads.
//!
//! A task gets its thread only once it has all its slots, which are then just permits. At the end of a turn the thread
//! passes its own task on. If the OS refuses a thread, the task keeps its slots and waits for another to exit.

use crate::scheduler::admission::Admission;
use crate::scheduler::pool::helpers::Helpers;
use crate::scheduler::quota::Client;
use crate::scheduler::task::{Placement, Runnable, TaskQueue};
use crate::scheduler::tick;
use crate::settings::{StartError, config};
use crate::sys::moment::Moment;
use crate::sys::{Lock, gate, neutral};
use std::collections::VecDeque;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// Whose quota a turn counts against. A virtual thread's counts against none.
type Permit = Option<Client>;

struct Shortage {
    /// The tasks that have no thread yet, oldest first.
    waiting: VecDeque<(Runnable, Permit)>,
    /// Since when no thread could be started, and why.
    refusal: Option<(Moment, StartError)>,
}

static POOL: LazyLock<Lock<Admission>> = LazyLock::new(|| Lock::new(Admission::new()));
static SHORTAGE: Lock<Shortage> = Lock::new(Shortage { waiting: VecDeque::new(), refusal: None });
static VIRTUAL_THREADS_RUNNING: AtomicUsize = AtomicUsize::new(0);

#[inline(never)]
pub(super) fn submit(task: Runnable, placement: Placement) {
    if placement == Placement::Back {
        std::thread::yield_now();
    }
    run(task, None);
}

#[inline(never)]
pub(super) fn submit_to_pool(task: Runnable, client: Client) {
    let mut pool = POOL.lock();
    pool.push(task, client);
    let admitted = pool.pop();
    drop(pool);
    admitted.into_iter().for_each(|(task, client)| run(task, Some(client)));
}

fn release(client: Client) {
    let mut pool = POOL.lock();
    pool.quota.release(client);
    let admitted = pool.pop();
    drop(pool);
    admitted.into_iter().for_each(|(task, client)| run(task, Some(client)));
}

fn run(task: Runnable, permit: Permit) {
    if task.has_started() {
        return let_go(task, permit);
    }
    // The caller's priority would be the new thread's, so then the monitor starts it.
    if SHORTAGE.lock().waiting.is_empty() && neutral::can_start_threads() {
        start(task, permit);
    } else {
        SHORTAGE.lock().waiting.push_back((task, permit));
        tick::notice_activity();
    }
}

/// False if the OS refuses, which leaves the task first among those that wait.
fn start(mut task: Runnable, permit: Permit) -> bool {
    let outcome = task.reserve_stack();
    let mut shortage = SHORTAGE.lock();
    match outcome {
        Ok(()) => {
            shortage.refusal = None;
            drop(shortage);
            let_go(task, permit);
        }
        // It must not hold up those that ask for less. Running it tries once more, and fails it.
        Err(_) if task.stack_size() > config().stack_size => {
            drop(shortage);
            Helpers::Exits.post(move || {
                permit.into_iter().for_each(release);
                gate::opened(|| task.run());
            });
        }
        Err(error) => {
            shortage.refusal.get_or_insert((Moment::now(), error));
            shortage.waiting.push_front((task, permit));
            drop(shortage);
            tick::notice_activity();
            return false;
        }
    }
    true
}

fn let_go(task: Runnable, permit: Permit) {
    let weight = usize::from(permit.is_none());
    VIRTUAL_THREADS_RUNNING.fetch_add(weight, Ordering::Relaxed);
    task.let_go(move |mut departure| {
        let has_finished = departure.has_finished();
        let pass_on = move || {
            departure.free_stack();
            VIRTUAL_THREADS_RUNNING.fetch_sub(weight, Ordering::Relaxed);
            permit.into_iter().for_each(release);
            departure.pass_on();
            has_finished.then(start_waiting);
        };
        if has_finished { Helpers::Exits.post(pass_on) } else { pass_on() }
    });
}

/// Starts the tasks that wait for a thread, for as long as the OS allows. True if any is left.
pub(in crate::scheduler) fn start_waiting() -> bool {
    loop {
        let Some((task, permit)) = SHORTAGE.lock().waiting.pop_front() else { return false };
        if !start(task, permit) {
            return true;
        }
    }
}

/// If no thread could be started for so long, takes out the tasks that wait for one, and says why.
pub(in crate::scheduler) fn take_refused(patience: Duration) -> Option<(TaskQueue, StartError)> {
    let mut shortage = SHORTAGE.lock();
    let (_, error) =
        shortage.refusal.clone().filter(|(since, _)| since.plus(patience).has_passed())?;
    let waiting = std::mem::take(&mut shortage.waiting);
    drop(shortage);
    waiting.iter().filter_map(|&(_, permit)| permit).for_each(release);
    Some((waiting.into_iter().map(|(task, _)| task).collect(), error))
}

/// The virtual threads that are running, those that wait for a thread, and the pool's tasks that do.
pub(super) fn census() -> (usize, usize, usize) {
    let queued = POOL.lock().len();
    let Shortage { waiting, .. } = &*SHORTAGE.lock();
    let of_pool = waiting.iter().filter(|(_, permit)| permit.is_some()).count();
    (VIRTUAL_THREADS_RUNNING.load(Ordering::Relaxed), waiting.len() - of_pool, queued + of_pool)
}
