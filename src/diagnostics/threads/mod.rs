//! What the OS threads are doing: the program's own, and those that are running a task.
//!
//! Read this file first. [`kernel`] says which call a thread is blocked in, and [`request`] gets
//! its stack.

mod kernel;
mod request;

use super::seen::{Call, SeenThread};
use crate::scheduler::Awaited;
use crate::scheduler::current::{self, Current};
use crate::sys::{self, callers, futex, gate, loader::MUTEX_OWNER, moment::Moment, real::Next};
use kernel::State;
use request::Request;
use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;

/// How long a thread may take to answer. It may have to wait for a CPU first.
const PATIENCE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_micros(200);
/// How often a thread that keeps blocking before its timer fires is asked again.
const MOST_ATTEMPTS: u32 = 3;
const RUNTIME_THREADS: [&str; 6] = ["pool", "mon", "dump", "rescu", "timer", "exit"];
/// Where glibc's descriptor of a thread is, at the most, from its thread pointer.
const DESCRIPTOR_REACH: usize = 4096;

/// A blocked thread, its thread pointer, and how often it had blocked when it was seen.
#[derive(Clone)]
struct Sighting {
    thread: SeenThread,
    thread_pointer: usize,
    times_blocked: Option<u64>,
}

/// What the last look saw. A thread that has not run since is not asked again, because each
/// question restarts a call's relative timeout. The lock also lets one dump ask at a time.
static LAST_SEEN: Mutex<BTreeMap<u32, Sighting>> = Mutex::new(BTreeMap::new());

static MUTEX_LOCK: Next = Next::new("pthread_mutex_lock\0");

/// Looks the function up before `main`, since `dlsym` needs a lock that a stuck task may hold.
#[used]
#[unsafe(link_section = ".init_array")]
static RESOLVE: extern "C" fn() = {
    extern "C" fn resolve() {
        MUTEX_LOCK.resolve();
    }
    resolve
};

/// Sees each thread but those of the runtime's that are not among `with_tasks`.
pub(super) fn look(with_tasks: &HashSet<u32>) -> Vec<SeenThread> {
    let _closed = gate::close();
    let Some(mut last_seen) = lock_last_seen() else { return Vec::new() };
    // SAFETY: requests exist only during a look, and we hold the lock.
    unsafe { request::free_late_answers() };
    let (own, can_ask) = (sys::kernel::thread_id(), kernel::shows_calls() && request::prepare());
    let is_runtimes = |name: &str| {
        name.strip_prefix("fibreloom-").is_some_and(|name| RUNTIME_THREADS.contains(&name))
    };
    let (mut seen, mut to_ask) = (BTreeMap::new(), Vec::new());
    for (id, name) in kernel::threads() {
        let mut thread = SeenThread { id, name, ..SeenThread::default() };
        let is_unchanged = |last: &Sighting| {
            last.times_blocked.is_some() && times_blocked(&last.thread) == last.times_blocked
        };
        if let Some(mut last) = last_seen.remove(&id).filter(is_unchanged) {
            last.thread.name = thread.name;
            seen.insert(id, last);
            continue;
        } else if is_runtimes(&thread.name) && !with_tasks.contains(&id) {
            continue;
        } else if id == own {
            let id = |task: Current| task.identity().id;
            (thread.task, thread.owner) = (current::innermost().map(id), current::owner().map(id));
            thread.addresses = callers::return_addresses();
        } else if can_ask {
            to_ask.push(id);
        }
        let thread_pointer = if id == own { home_pointer() } else { 0 };
        seen.insert(id, Sighting { thread, thread_pointer, times_blocked: None });
    }
    ask(&to_ask, &mut seen);
    let deadline = Moment::after(PATIENCE);
    let awaited = Vec::from_iter(seen.values().map(|it| awaited_in_glibc(&it.thread, &seen)));
    for (sighting, awaited) in seen.values_mut().zip(awaited) {
        sighting.thread.awaited = awaited;
    }
    for id in to_ask {
        let sighting = seen.get_mut(&id).expect("it was asked");
        if sighting.thread.call.is_some() && !sighting.thread.addresses.is_empty() {
            // It has answered from its handler, and is on its way back into the call.
            while kernel::state(id) == State::Running && !deadline.has_passed() {
                futex::sleep(PAUSE);
            }
            sighting.times_blocked = times_blocked(&sighting.thread);
        }
    }
    *last_seen = seen;
    let is_wanted = |thread: &SeenThread| thread.task.is_some() || !is_runtimes(&thread.name);
    last_seen.values().map(|it| it.thread.clone()).filter(is_wanted).collect()
}

/// It gives `None` in a child that was forked during a look, where the lock stays locked for good.
fn lock_last_seen() -> Option<MutexGuard<'static, BTreeMap<u32, Sighting>>> {
    static LAST_LOCKER: AtomicU32 = AtomicU32::new(0);
    let process = std::process::id();
    let is_inherited = ![0, process].contains(&LAST_LOCKER.load(Ordering::Relaxed));
    if is_inherited && matches!(LAST_SEEN.try_lock(), Err(TryLockError::WouldBlock)) {
        return None;
    }
    LAST_LOCKER.store(process, Ordering::Relaxed);
    Some(LAST_SEEN.lock().unwrap_or_else(PoisonError::into_inner))
}

fn home_pointer() -> usize {
    sys::host::home().unwrap_or_else(crate::arch::thread_pointer).addr()
}

/// Fills in what these threads answer.
fn ask(threads: &[u32], seen: &mut BTreeMap<u32, Sighting>) {
    for batch in threads.chunks(request::SLOTS) {
        let deadline = Moment::after(PATIENCE);
        let mut open = Vec::from_iter(batch.iter().map(|&id| (id, None::<Request>, 0)));
        loop {
            // The last look comes after the deadline, since we may have had no CPU ourselves.
            let is_late = deadline.has_passed();
            open.retain_mut(|(id, request, attempts)| {
                let sighting = seen.get_mut(id).expect("it has been listed");
                follow_up(sighting, request, attempts)
            });
            if open.is_empty() || is_late {
                break;
            }
            futex::sleep(PAUSE);
        }
    }
}

/// Takes the thread's answer, or asks in the way that suits its state now. It returns whether an
/// answer may still come.
fn follow_up(sighting: &mut Sighting, request: &mut Option<Request>, attempts: &mut u32) -> bool {
    let thread = &mut sighting.thread;
    if let Some(answer) = request.as_ref().and_then(Request::answer) {
        (thread.task, thread.owner) = (answer.task, answer.owner);
        thread.addresses = answer.return_addresses();
        thread.call = thread.call.filter(|_| answer.was_in_call);
        sighting.thread_pointer = answer.thread_pointer;
        return false;
    }
    let call = match (kernel::state(thread.id), &*request) {
        (State::Running, Some(_)) => return true,
        (State::Blocked(_), Some(request)) if !request.needs_thread_to_run() => return true,
        (State::Running, None) => None,
        (State::Blocked(call), _) => Some(call),
        (State::Unknown, _) => {
            let is_alive = sys::kernel::is_runnable(thread.id).is_some();
            return is_alive && request.is_some();
        }
    };
    (thread.call, *request, *attempts) = (call, None, *attempts + 1);
    if *attempts <= MOST_ATTEMPTS && call.is_none_or(|call| call.reason.is_some()) {
        *request = Request::new(thread.id, call);
    }
    request.is_some()
}

/// What the thread waits for with no time limit, if it is in glibc's own `pthread_mutex_lock` or
/// `pthread_join`.
fn awaited_in_glibc(thread: &SeenThread, all: &BTreeMap<u32, Sighting>) -> Option<Awaited> {
    let call: Call = thread.call?;
    let (address, [_, operation, value, timeout, ..]) = (call.futex_address()?, call.arguments);
    let is_mutex_lock =
        |&address: &usize| callers::function_at(address) == MUTEX_LOCK.address().addr();
    if timeout != 0 {
        None
    } else if operation as i32 & libc::FUTEX_PRIVATE_FLAG != 0 {
        thread.addresses.iter().take(2).any(is_mutex_lock).then_some(Awaited::PthreadMutex(address))
    } else {
        // A join waits for the kernel to clear the id in the other thread's descriptor.
        let other = all.get(&(value as u32))?;
        let is_join = other.thread_pointer.abs_diff(address) < DESCRIPTOR_REACH;
        is_join.then_some(Awaited::Thread(other.thread.id))
    }
}

/// How often the thread has blocked, if it is still in the call that it was seen in.
pub(super) fn times_blocked(thread: &SeenThread) -> Option<u64> {
    kernel::times_blocked(thread.id, thread.call?)
}

/// The id that a `pthread_mutex_t` has for its owner. The mutex may have been freed.
pub(super) fn mutex_owner(address: usize) -> Option<u32> {
    kernel::peek(address + MUTEX_OWNER * size_of::<u32>())
}
