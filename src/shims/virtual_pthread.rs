//! What is kept about each *virtual pthread*, a thread from `pthread_create` that runs as a task,
//! and how its `pthread_t` leads to it.

use crate::scheduler::{Task, wait_table};
use crate::sys::{Lock, fork, futex, gate, glibc};
use libc::{c_int, c_void, pthread_t};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering, fence};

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
    /// What `gettid` gives it.
    pub(crate) made_up_id: AtomicU32,
    pub(crate) float_mode: u64,
    pub(crate) routine: AtomicPtr<c_void>,
    /// The routine's argument, and then its result.
    pub(crate) value: AtomicPtr<c_void>,
    /// Whether `value` is what the thread has given to `pthread_exit`.
    pub(crate) has_exit_value: AtomicBool,
    /// Counts the changes that a joiner must look at.
    pub(crate) changes: AtomicU32,
    /// Whether its joiner waits for those in the kernel.
    pub(crate) has_blocked_joiner: AtomicBool,
    /// Set under the lock, once its thread-locals are destroyed.
    pub(crate) has_ended: AtomicBool,
    pub(crate) state: Lock<State>,
}

pub(crate) struct State {
    pub(crate) join_state: JoinState,

    pub(crate) stack: (Range<usize>, usize),

    pub(crate) pinned: Option<Pinned>,
}

/// What other threads need to know of a thread that has been pinned.
pub(crate) struct Pinned {
    pub(crate) kernel_id: u32,
    /// Whether the kernel may end its OS thread at any moment, as a seccomp filter can.
    pub(crate) may_vanish: bool,
}

impl Thread {
    pub(crate) fn pinned_thread_id(&self) -> Option<u32> {
        self.state.lock().pinned.as_ref().map(|pinned| pinned.kernel_id)
    }

    /// Wakes whoever waits to join the thread.
    pub(crate) fn wake_joiner(&self) {
        self.changes.fetch_add(1, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        wait_table::wake(self.changes.as_ptr().addr(), wait_table::ANY, usize::MAX);
        if self.has_blocked_joiner.load(Ordering::SeqCst) {
            futex::wake_one(&self.changes);
        }
    }
}

impl State {
    pub(crate) fn is_detached(&self) -> bool {
        self.join_state == JoinState::Detached
    }
}

pub(crate) type ThreadRef = Arc<Task<Thread>>;

/// The virtual pthreads that are running, or have ended and wait to be joined.
struct Threads {
    by_handle: BTreeMap<pthread_t, ThreadRef>,
    /// An id goes to a new thread as soon as the old one has ended.
    by_id: BTreeMap<u32, pthread_t>,
}

static THREADS: Lock<Threads> =
    Lock::new(Threads { by_handle: BTreeMap::new(), by_id: BTreeMap::new() });
static ANY_HAS_STARTED: AtomicBool = AtomicBool::new(false);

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
    ANY_HAS_STARTED.store(true, Ordering::Relaxed);
    THREADS.lock().by_handle.insert(thread.work.handle, thread.clone());
}

pub(crate) fn any_has_started() -> bool {
    ANY_HAS_STARTED.load(Ordering::Relaxed)
}

pub(crate) fn forget(handle: pthread_t) {
    let mut threads = THREADS.lock();
    let Some(thread) = threads.by_handle.remove(&handle) else { return };
    let id = thread.work.made_up_id.load(Ordering::Relaxed);
    if threads.by_id.get(&id) == Some(&handle) {
        threads.by_id.remove(&id);
    }
    // The record is freed after the lock is released.
    drop(threads);
}

/// Finds a thread that has not ended, by what `gettid` gives it.
pub(crate) fn find_by_id(id: u32) -> Option<ThreadRef> {
    let handle = (!fork::is_child()).then(|| THREADS.lock().by_id.get(&id).copied())??;
    find(handle).filter(|thread| !thread.work.has_ended.load(Ordering::Acquire))
}

/// If the caller is a virtual pthread that is pinned, has its joiner look from time to time whether
/// its OS thread is still there.
pub(crate) fn note_that_kernel_may_end_thread() {
    let Some(thread) = current().filter(|_| !gate::is_closed() && !fork::is_child()) else {
        return;
    };
    if let Some(pinned) = &mut thread.state.lock().pinned {
        pinned.may_vanish = true;
    }
    thread.wake_joiner();
}

/// Finds a thread by its handle. In a forked child it finds none, because the other threads were
/// not copied.
pub(crate) fn find(handle: pthread_t) -> Option<ThreadRef> {
    (!fork::is_child()).then(|| THREADS.lock().by_handle.get(&handle).cloned())?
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
    let id = glibc::get().own_thread_id();
    thread.made_up_id.store(id, Ordering::Relaxed);
    THREADS.lock().by_id.insert(id, thread.handle);
    CURRENT.set(thread);
}
