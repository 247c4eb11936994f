//! The pool's threads, and the tasks that wait for one.
//!
//! A thread is started only for a task that no thread is on its way to. So a worker counts itself as
//! coming back *before* its task's slots are released, and the threads never outnumber the slots.

use super::queue::Admission;
use crate::scheduler::quota::Client;
use crate::scheduler::raw_task::{Placement, Runnable, TaskQueue};
use crate::scheduler::tick;
use crate::settings::config;
use crate::sys::host::host_local;
use crate::sys::lock::LockGuard;
use crate::sys::moment::Moment;
use crate::sys::parker::ThreadParker;
use crate::sys::{Lock, gate, kernel};
use crate::thread_state::{baseline, main_mask};
use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

struct Worker {
    parker: ThreadParker,
    /// Set under the pool's lock, by whoever takes the worker from the idle list.
    orders: Lock<Option<Orders>>,
}

#[derive(Clone, Copy)]
enum Orders {
    RunTasks,
    Errand { client: Client, function: fn(usize), argument: usize },
}

struct Pool {
    tasks: Admission,
    /// Most recently idle last, so that the others can retire.
    idle: VecDeque<Arc<Worker>>,
    threads: usize,
    /// Workers that will look at the queues before they do anything else.
    coming: usize,
}

type Locked = LockGuard<'static, Pool>;

static POOL: OnceLock<Lock<Pool>> = OnceLock::new();

host_local! {
    /// The client whose quota this thread's errand counts against.
    static ERRAND_FOR: Option<Client> = None;
}

pub(in crate::scheduler) fn prepare() {
    POOL.get_or_init(|| {
        Lock::new(Pool { tasks: Admission::new(), idle: VecDeque::new(), threads: 0, coming: 0 })
    });
}

#[inline]
fn lock() -> Locked {
    POOL.get().expect("the runtime has started").lock()
}

impl Pool {
    #[inline]
    fn needs_worker(&self) -> bool {
        self.tasks.admits_more_than(self.coming)
    }

    /// Counts a worker that has finished its work for `client`.
    fn come_back(&mut self, client: Client) {
        self.tasks.quota.release(client);
        self.coming += 1;
    }
}

/// Runs the task on a pool thread.
pub(in crate::scheduler) fn submit(task: Runnable, client: Client) {
    let mut pool = lock();
    pool.tasks.push(task, client);
    supply(pool);
}

#[inline]
fn supply(mut pool: Locked) {
    if pool.needs_worker() {
        pool.coming += 1;
        if !engage(pool, Orders::RunTasks) {
            lock().coming -= 1;
            tick::poke();
        }
    }
}

/// Starts an errand at once. False if the quota or the OS refuses a thread.
pub(crate) fn lend(client: Client, function: fn(usize), argument: usize) -> bool {
    let mut pool = lock();
    if !pool.tasks.quota.acquire(client) {
        return false;
    }
    let started = engage(pool, Orders::Errand { client, function, argument });
    if !started {
        let mut pool = lock();
        pool.tasks.quota.release(client);
        supply(pool);
    }
    started
}

/// False only for a [spare carrier](Client::SpareCarrier), and only until there is room to make it an ordinary one.
#[inline]
pub(crate) fn may_run_in_place() -> bool {
    ERRAND_FOR.get() != Some(Client::SpareCarrier) || make_ordinary_carrier()
}

#[cold]
fn make_ordinary_carrier() -> bool {
    let mut pool = lock();
    let has_room = pool.tasks.quota.acquire(Client::Carriers);
    if has_room {
        pool.tasks.quota.release(Client::SpareCarrier);
        ERRAND_FOR.replace(Some(Client::Carriers));
        supply(pool);
    }
    has_room
}

/// Gives the orders to an idle thread or a new one. False if the OS refuses.
fn engage(mut pool: Locked, orders: Orders) -> bool {
    if let Some(worker) = pool.idle.pop_back() {
        *worker.orders.lock() = Some(orders);
        drop(pool);
        worker.parker.unpark();
        return true;
    }
    if !baseline::can_start_threads() {
        // The monitor will.
        return false;
    }
    pool.threads += 1;
    drop(pool);
    let started = baseline::spawn_thread(c"fibreloom-pool", move || work(orders)).is_ok();
    if !started {
        lock().threads -= 1;
    }
    started
}

fn work(first: Orders) {
    main_mask::refresh_signal_mask();
    let worker = Arc::new(Worker { parker: ThreadParker::new(), orders: Lock::new(None) });
    let mut next = Some(first);
    while let Some(orders) = next {
        let mut pool = match orders {
            Orders::RunTasks => lock(),
            Orders::Errand { client, function, argument } => {
                ERRAND_FOR.replace(Some(client));
                function(argument);
                let mut pool = lock();
                pool.come_back(ERRAND_FOR.replace(None).unwrap_or(client));
                pool
            }
        };
        pool.coming -= 1;
        while let Some((task, client)) = pool.tasks.pop() {
            // What we have taken may not be what we were counted on for.
            supply(pool);
            main_mask::refresh_signal_mask();
            run_task(task, client);
            pool = lock();
            pool.coming -= 1;
        }
        pool.idle.push_back(worker.clone());
        drop(pool);
        next = await_orders(&worker);
    }
}

/// Runs a task for as long as it stays on this thread, which is coming back afterwards.
fn run_task(mut task: Runnable, mut client: Client) {
    loop {
        let (moving, left) = match task.run_turn().into_move() {
            Ok(moving) => moving,
            Err(ended) => {
                lock().come_back(client);
                return ended.conclude();
            }
        };
        // In this order the thread is still free to take the task itself.
        let admitted = moving.schedule_from_pool();
        let mut pool = lock();
        pool.tasks.quota.release(client);
        let keeps = admitted.as_ref().is_some_and(|&(_, client)| pool.tasks.quota.acquire(client));
        pool.coming += usize::from(!keeps);
        supply(pool);
        left.release();
        match admitted {
            None => return,
            Some((task, _)) if !keeps => return task.requeue(Placement::Next),
            Some((task, Client::Unconfined)) => {
                // Its dispatcher runs it in place, on a thread that is like a user's.
                gate::opened(|| task.requeue(Placement::Next));
                return lock().come_back(Client::Unconfined);
            }
            Some(kept) => (task, client) = kept,
        }
    }
}

/// `None` once the worker has retired.
fn await_orders(worker: &Arc<Worker>) -> Option<Orders> {
    let mut retirement = Moment::after(config().keep_alive);
    loop {
        worker.parker.park(retirement);
        main_mask::refresh_signal_mask();
        if let Some(orders) = worker.orders.lock().take() {
            return Some(orders);
        }
        // A child can ask for a signal when its parent dies, and to the kernel that is this thread.
        if retirement.has_passed() && kernel::has_own_children() {
            retirement = Moment::after(config().keep_alive.max(Duration::from_secs(1)));
        } else if retirement.has_passed() {
            let mut pool = lock();
            if let Some(place) = pool.idle.iter().position(|idle| Arc::ptr_eq(idle, worker)) {
                pool.idle.remove(place);
                pool.threads -= 1;
                return None;
            }
        }
    }
}

/// How queued tasks stand for threads.
#[derive(PartialEq, Eq)]
pub(in crate::scheduler) enum Supply {
    /// Each has a thread on its way, or waits for the quota.
    Adequate,
    /// The OS refuses more, and it is worth asking again.
    Short,
    /// No thread is running tasks, and none can be had.
    None,
}

/// Tries again to find threads for the tasks that have none.
pub(in crate::scheduler) fn replenish() -> Supply {
    loop {
        let mut pool = lock();
        if !pool.needs_worker() {
            return Supply::Adequate;
        }
        let is_served = pool.coming > 0
            || Client::DISPATCHERS.iter().any(|&client| pool.tasks.quota.busy(client) > 0);
        pool.coming += 1;
        if !engage(pool, Orders::RunTasks) {
            lock().coming -= 1;
            return if is_served { Supply::Short } else { Supply::None };
        }
    }
}

/// Wakes each idle thread for a moment, and says how many are idle or between two tasks.
pub(in crate::scheduler) fn rouse_free() -> usize {
    let pool = lock();
    pool.idle.iter().map(|worker| worker.parker.unpark()).count() + pool.coming
}

/// Takes out the queued tasks that have not started.
pub(in crate::scheduler) fn take_unstarted() -> [TaskQueue; 3] {
    lock().tasks.take_unstarted()
}

/// The pool's threads, how many of them are idle, and how many tasks wait for one.
pub(in crate::scheduler) fn census() -> (usize, usize, usize) {
    let pool = lock();
    (pool.threads, pool.idle.len(), pool.tasks.len())
}
