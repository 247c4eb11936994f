//! Running tasks that are OS threads.
//!
//! A task gets its thread only once it has all its slots, which are then just permits. At the end of a turn the thread
//! passes its own task on. If the OS refuses a thread, the task waits for another to exit. It frees its slots
//! meanwhile, since the tasks that have threads may need those in order to end.

use crate::scheduler::pool::helpers::Helpers;
use crate::scheduler::pool::queue::Admission;
use crate::scheduler::quota::Client;
use crate::scheduler::raw_task::{Placement, Runnable, TaskQueue};
use crate::scheduler::tick;
use crate::settings::{StartError, config};
use crate::sys::Lock;
use crate::sys::moment::Moment;
use crate::thread_state::baseline;
use std::collections::VecDeque;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// Whose quota a turn counts against. A virtual thread's counts against none.
type Permit = Option<Client>;

struct Shortage {
    /// The tasks that have no thread yet and still have their slots, oldest first.
    waiting: VecDeque<(Runnable, Permit)>,
    /// Older ones, which have freed theirs.
    set_aside: VecDeque<Runnable>,
    /// Since when no thread could be started, and why.
    refusal: Option<(Moment, StartError)>,
}

static POOL: LazyLock<Lock<Admission>> = LazyLock::new(|| Lock::new(Admission::new()));
static SHORTAGE: Lock<Shortage> =
    Lock::new(Shortage { waiting: VecDeque::new(), set_aside: VecDeque::new(), refusal: None });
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
    POOL.lock().push(task, client);
    run_admitted();
}

fn release(permit: Permit) {
    if let Some(client) = permit {
        POOL.lock().quota.release(client);
        run_admitted();
    }
}

fn run_admitted() {
    let admit = || POOL.lock().pop();
    std::iter::from_fn(admit).for_each(|(task, client)| run(task, Some(client)));
}

fn run(mut task: Runnable, permit: Permit) {
    // A new thread would have the caller's priority, so then the monitor starts it.
    let may_start = || SHORTAGE.lock().is_empty() && baseline::can_start_threads();
    if task.has_started() || may_start() && find_thread(&mut task).is_ok() {
        return let_go(task, permit);
    }
    SHORTAGE.lock().waiting.push_back((task, permit));
    tick::notice_activity();
}

impl Shortage {
    fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.set_aside.is_empty()
    }
}

fn find_thread(task: &mut Runnable) -> Result<(), StartError> {
    let outcome = task.reserve_stack();
    match (&outcome, &mut SHORTAGE.lock().refusal) {
        (Ok(()), refusal) => *refusal = None,
        (Err(error), refusal @ None) if !is_greedy(task) => {
            *refusal = Some((Moment::now(), error.clone()))
        }
        (Err(_), _) => {}
    }
    outcome
}

/// Such a task fails where others wait, so that it does not hold up those that ask for less.
fn is_greedy(task: &Runnable) -> bool {
    task.stack_size() > config().stack_size
}

fn let_go(task: Runnable, permit: Permit) {
    let weight = usize::from(permit.is_none());
    VIRTUAL_THREADS_RUNNING.fetch_add(weight, Ordering::Relaxed);
    task.let_go(move |mut ended| {
        let has_finished = ended.has_finished();
        let conclude = move || {
            ended.free_stack();
            VIRTUAL_THREADS_RUNNING.fetch_sub(weight, Ordering::Relaxed);
            release(permit);
            ended.conclude();
            has_finished.then(start_set_aside);
        };
        if has_finished { Helpers::Exits.post(conclude) } else { conclude() }
    });
}

/// Goes on for a tick at most. What is left then is the monitor's.
fn start_set_aside() {
    let until = Moment::after(tick::PERIOD);
    let oldest = || SHORTAGE.lock().set_aside.pop_front_if(|_| !until.has_passed());
    while let Some(mut task) = oldest() {
        if find_thread(&mut task).is_err() {
            SHORTAGE.lock().set_aside.push_front(task);
            return tick::notice_activity();
        }
        task.schedule(Placement::Next);
    }
}

/// By the monitor: starts the tasks that wait for a thread, for as long as the OS allows, and sets the rest aside or has
/// `abandon` fail them. True if any is left.
pub(in crate::scheduler) fn start_waiting(abandon: fn(Runnable, StartError)) -> bool {
    // Spawns can keep either list from ever being empty, and the monitor has other jobs.
    start_set_aside();
    let until = Moment::after(tick::PERIOD);
    let next = || SHORTAGE.lock().waiting.pop_front_if(|_| !until.has_passed());
    while let Some((mut task, permit)) = next() {
        let is_its_turn = is_greedy(&task) || SHORTAGE.lock().set_aside.is_empty();
        match is_its_turn.then(|| find_thread(&mut task)) {
            Some(Ok(())) => let_go(task, permit),
            Some(Err(error)) if is_greedy(&task) => {
                release(permit);
                abandon(task, error);
            }
            _ => {
                release(permit);
                task.route().release();
                SHORTAGE.lock().set_aside.push_back(task);
            }
        }
    }
    !SHORTAGE.lock().is_empty()
}

/// Whether no thread could be started for so long.
pub(in crate::scheduler) fn is_refused(patience: Duration) -> bool {
    SHORTAGE.lock().refusal.as_ref().is_some_and(|(since, _)| since.plus(patience).has_passed())
}

/// If no thread could be started for so long, takes out the tasks that wait for one and have no slots, and says why.
pub(in crate::scheduler) fn take_refused(patience: Duration) -> Option<(TaskQueue, StartError)> {
    let mut shortage = SHORTAGE.lock();
    let (_, error) =
        shortage.refusal.clone().filter(|(since, _)| since.plus(patience).has_passed())?;
    Some((shortage.set_aside.drain(..).collect(), error))
}

/// The virtual threads that are running, the tasks that wait for a thread, and those that wait for the pool's quota.
pub(super) fn census() -> (usize, usize, usize) {
    let queued = POOL.lock().len();
    let shortage = SHORTAGE.lock();
    (
        VIRTUAL_THREADS_RUNNING.load(Ordering::Relaxed),
        shortage.waiting.len() + shortage.set_aside.len(),
        queued,
    )
}
