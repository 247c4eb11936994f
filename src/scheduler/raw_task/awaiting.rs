//! How a wait tells a dump what it is for.

use super::current::{self, Current};
use super::party::{Awaited, Party};
use crate::sys::{Lock, fork, gate, host::host_local, kernel};
use slab::Slab;

/// The wait of a thread that is no task. No two have the same number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ThreadWait {
    pub(crate) thread: Party,
    pub(crate) awaited: Awaited,
    number: u64,
}

/// The waits under way, and how many there have been.
static THREAD_WAITS: Lock<(Slab<ThreadWait>, u64)> = Lock::new((Slab::new(), 0));

#[inline]
fn calling_task() -> Option<Current> {
    current::task().or_else(current::virtual_thread)
}

/// The OS thread that runs the caller, or zero where threads have no ids.
pub(super) fn thread_id() -> u32 {
    host_local! {
        static ID: u32 = 0;
    }
    if ID.get() == 0 {
        let _stays_on_thread = gate::close();
        ID.replace(kernel::thread_id());
    }
    ID.get()
}

/// The party that the caller is.
#[inline]
pub(crate) fn caller() -> Option<Party> {
    match calling_task() {
        Some(task) => Some(Party::Task(task.identity().id)),
        None => calling_thread(),
    }
}

/// A task that may not park is still not its thread, which goes on to run others.
fn calling_thread() -> Option<Party> {
    Party::thread(thread_id()).filter(|_| current::owner().is_none())
}

/// Notes the address that the next wait of `task` is for. See `Reason::has_address`.
#[inline]
pub(crate) fn note_address(task: Option<Current>, address: usize) {
    if let Some(task) = task {
        task.header().waited_address.set(address);
    }
}

/// Notes the address of the `sync` lock that the caller is about to wait for.
pub(crate) fn note_own_lock<T>(lock: &T) {
    note_address(calling_task(), std::ptr::from_ref(lock).addr());
}

/// Says what the caller awaits, for as long as it lives. Meanwhile the caller must release nothing
/// that others wait for, and any memory that the `Awaited` names must stay valid.
#[must_use = "the wait is forgotten when this is dropped"]
pub(crate) struct Awaiting(Place);

enum Place {
    Task(Current, u64),
    Thread(usize),
    Nowhere,
}

impl Awaiting {
    #[inline]
    pub(crate) fn new(awaited: Awaited) -> Self {
        calling_task().map_or_else(|| Self::by_thread(awaited), |task| Self::by(task, awaited))
    }

    /// For a wait that blocks, and so parks the virtual thread even from inside a confined task.
    pub(crate) fn blocking(awaited: Awaited) -> Self {
        match current::owner() {
            Some(task) => Self::by(task, awaited),
            None => Self::by_thread(awaited),
        }
    }

    #[inline]
    fn by(task: Current, awaited: Awaited) -> Self {
        Self(Place::Task(task, task.header().awaited.set(awaited)))
    }

    fn by_thread(awaited: Awaited) -> Self {
        // In a forked child the list's lock may belong to a thread that is gone.
        let may_list = !fork::is_child() && !gate::in_signal_handler();
        let Some(thread) = calling_thread().filter(|_| may_list) else {
            return Self(Place::Nowhere);
        };
        let (waits, count) = &mut *THREAD_WAITS.lock();
        *count += 1;
        Self(Place::Thread(waits.insert(ThreadWait { thread, awaited, number: *count })))
    }
}

impl Drop for Awaiting {
    #[inline]
    fn drop(&mut self) {
        match self.0 {
            Place::Task(task, before) => task.header().awaited.restore(before),
            Place::Thread(key) => _ = THREAD_WAITS.lock().0.remove(key),
            Place::Nowhere => {}
        }
    }
}

/// Shows each wait of a thread's. The wait cannot end meanwhile, so `visit` must be brief.
pub(crate) fn for_each_thread_wait(mut visit: impl FnMut(&ThreadWait)) {
    for (_, wait) in &THREAD_WAITS.lock().0 {
        visit(wait);
    }
}
