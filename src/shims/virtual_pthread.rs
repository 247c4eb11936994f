//! What is kept about each *virtual pthread*, a thread from `pthread_create` that runs as a task,
//! and how its `pthread_t` leads to it.

use crate::scheduler::Task;
use crate::sys::{Lock, fork};
use libc::{c_int, c_void, pthread_t};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr};

/// Set in each handle of ours. The rest is the task's id, aligned as programs expect of a
/// `pthread_t`.
const TAG: pthread_t = 1 << 62;
const ALIGNMENT_BITS: u32 = 6;

/// ```text
///  Joinable <--a join begins, or gives up--> Joining
///      '--pthread_detach--> Detached
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum JoinState {
    Joinable,
    Joining,
    Detached,
}

pub(crate) struct Thread {
    pub(crate) handle: pthread_t,
    pub(crate) routine: AtomicPtr<c_void>,
    /// The routine's argument, and then its result.
    pub(crate) value: AtomicPtr<c_void>,
    pub(crate) is_cancelled: AtomicBool,
    /// Set under the lock, once its thread-locals are destroyed.
    pub(crate) has_ended: AtomicBool,
    pub(crate) state: Lock<State>,
}

pub(crate) struct State {
    pub(crate) join_state: JoinState,

    pub(crate) stack: (Range<usize>, usize),

    /// The signals that the thread has blocked, apart from any that it waits for in `sigwait`.
    pub(crate) refused: u64,
    pub(crate) pending: u64,
    /// The OS thread that is running it.
    pub(crate) host: Option<u32>,
    /// The signals that have been sent to that OS thread.
    pub(crate) sent_to_host: u64,
}

impl State {
    pub(crate) fn is_detached(&self) -> bool {
        self.join_state == JoinState::Detached
    }
}

pub(crate) type ThreadRef = Arc<Task<Thread>>;

/// The virtual pthreads that are running, or have ended and wait to be joined.
static THREADS: Lock<BTreeMap<pthread_t, ThreadRef>> = Lock::new(BTreeMap::new());

thread_local!(static CURRENT: Cell<*const Thread> = const { Cell::new(std::ptr::null()) });

pub(crate) fn handle_of(task: u64) -> pthread_t {
    TAG | task << ALIGNMENT_BITS
}

pub(crate) fn task_id_of(handle: pthread_t) -> u64 {
    (handle & !TAG) >> ALIGNMENT_BITS
}

pub(crate) fn is_handle(thread: pthread_t) -> bool {
    thread >> 62 == TAG >> 62
}

pub(crate) fn register(thread: &ThreadRef) {
    THREADS.lock().insert(thread.work.handle, thread.clone());
}

pub(crate) fn forget(handle: pthread_t) {
    let record = THREADS.lock().remove(&handle);
    drop(record);
}

/// Finds a thread by its handle. In a forked child it finds none, because the other threads were
/// not copied.
pub(crate) fn find(handle: pthread_t) -> Option<ThreadRef> {
    (!fork::is_child()).then(|| THREADS.lock().get(&handle).cloned())?
}

/// Shows `f` the thread's state, and gives its status, or `ESRCH`.
pub(crate) fn with_state(handle: pthread_t, f: impl FnOnce(&mut State) -> c_int) -> c_int {
    match current().filter(|own| own.handle == handle) {
        Some(own) => f(&mut own.state.lock()),
        None => find(handle).map_or(libc::ESRCH, |thread| f(&mut thread.work.state.lock())),
    }
}

pub(crate) fn own_handle() -> Option<pthread_t> {
    current().map(|thread| thread.handle)
}

/// The calling virtual pthread. The reference must not be passed to another thread, which could
/// outlive it.
pub(crate) fn current() -> Option<&'static Thread> {
    // SAFETY: a task outlives the use of its TLS block.
    unsafe { CURRENT.get().as_ref() }
}

/// # Safety
/// The caller must be that thread's task.
pub(crate) unsafe fn become_current(thread: &Thread) {
    CURRENT.set(thread);
}
