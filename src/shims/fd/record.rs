//! The record of each descriptor number. A `close` that passes through our shims clears it.
//!
//! Only what belongs to one *number* is kept here. What belongs to a socket, a device or an inode
//! is shared by duplicates and outlives a `close`, so it is keyed by that identity beside the code
//! that uses it.

use super::calls::{Calls, System};
use super::duplicate::Duplicate;
use super::known_kind::KnownKind;
use crate::scheduler::reactor::{EventKey, Interests, Registration};
use crate::scheduler::{Placement, Waker, runtime};
use crate::signal;
use crate::sys::{Errno, fork, futex, gate, kernel, memory::Mapping};
use crate::thread_state::rights;
use std::os::fd::RawFd;
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

pub(crate) struct Record {
    /// The calls that are in flight on the descriptor, and its cached readiness.
    pub(super) calls: Calls<Linux>,
    pub(crate) kind: KnownKind,
    /// Set once the number has been registered with our epoll.
    is_registered: AtomicBool,
    /// Set for an epoll instance of the program's that stays nested in ours between waits.
    stays_nested: AtomicBool,
    /// The pipe's inode, if `std` has been seen to read a child's output from it. Otherwise zero.
    pub(crate) child_output: AtomicU32,
}

/// How many records have `stays_nested` set.
static NESTED: AtomicUsize = AtomicUsize::new(0);

impl Record {
    /// Lets this epoll instance stay nested in ours, unless `most` others do. It says whether this
    /// one may.
    pub(crate) fn stay_nested(&self, most: usize) -> bool {
        if NESTED.load(Ordering::Relaxed) < most && !self.stays_nested.swap(true, Ordering::Relaxed)
        {
            NESTED.fetch_add(1, Ordering::Relaxed);
        }
        self.stays_nested.load(Ordering::Relaxed)
    }

    /// Takes `fd` out of our epoll, before it is closed. A poller holds each ready file for a moment,
    /// so otherwise the file could outlive its `close`. Only a virtual thread does this, since
    /// another thread may be in a sandbox that forbids the call.
    pub(super) fn deregister(&self, fd: RawFd) {
        if gate::parks() && self.is_registered.load(Ordering::Relaxed) {
            let _closed = gate::close();
            self.is_registered.store(false, Ordering::Relaxed);
            runtime::get().reactor.deregister(fd);
        }
    }

    /// Forgets what is known about the file, because the number is about to be closed.
    pub(super) fn clear(&self) {
        self.calls.cache.clear();
        self.kind.forget();
        let is_marked = self.stays_nested.load(Ordering::Relaxed)
            || self.child_output.load(Ordering::Relaxed) != 0;
        // A `vfork` child shares this memory, but closes only its own copy of the descriptor.
        if is_marked && describes_caller() {
            self.child_output.store(0, Ordering::Relaxed);
            if self.stays_nested.swap(false, Ordering::Relaxed) {
                NESTED.fetch_sub(1, Ordering::Relaxed);
            }
        }
    }
}

/// The records are mapped in chunks, as their numbers come into use.
pub(super) const CHUNK_RECORDS: usize = 1 << 8;
pub(super) const MOST_CHUNKS: usize = 1 << 16;
static CHUNKS: [AtomicPtr<Record>; MOST_CHUNKS] = [const { AtomicPtr::new(ptr::null_mut()) }; _];
static CHUNKS_END: AtomicUsize = AtomicUsize::new(0);

/// One more than the index of the last chunk that exists.
pub(super) fn chunks_end() -> usize {
    CHUNKS_END.load(Ordering::SeqCst)
}

/// Whether the caller's descriptors are those that the records describe. A child process has its
/// own, and so has a thread that has called `unshare` for them.
pub(super) fn describes_caller() -> bool {
    !rights::own().has_own_descriptors && !fork::is_any_child()
}

/// The number's record, if its chunk exists.
pub(crate) fn existing(fd: RawFd) -> Option<&'static Record> {
    let index = usize::try_from(fd).ok()?;
    let chunk = CHUNKS.get(index / CHUNK_RECORDS)?.load(Ordering::Acquire);
    // SAFETY: a chunk is filled before it is published, and is never unmapped.
    (!chunk.is_null()).then(|| unsafe { &*chunk.add(index % CHUNK_RECORDS) })
}

/// The number's record. It fails for a number that is out of range, and in a forked child, where a
/// thread that was not copied may hold the record's lock.
pub(crate) fn get(fd: RawFd) -> Result<&'static Record, Errno> {
    if fork::is_child() {
        return Err(Errno::BADF);
    }
    existing(fd).map_or_else(|| add_chunk(fd), Ok)
}

#[cold]
fn add_chunk(fd: RawFd) -> Result<&'static Record, Errno> {
    let place = CHUNKS.get(fd as usize / CHUNK_RECORDS).ok_or(Errno::BADF)?;
    let chunk = Mapping::new(CHUNK_RECORDS * size_of::<Record>())?;
    let start = chunk.start() as *mut Record;
    for index in 0..CHUNK_RECORDS {
        let record = Record {
            calls: Calls::new(),
            kind: KnownKind::default(),
            is_registered: false.into(),
            stays_nested: false.into(),
            child_output: 0.into(),
        };
        // SAFETY: the mapping is ours, and has room for this many records.
        unsafe { start.add(index).write(record) };
    }
    CHUNKS_END.fetch_max(fd as usize / CHUNK_RECORDS + 1, Ordering::SeqCst);
    if place.compare_exchange(ptr::null_mut(), start, Ordering::AcqRel, Ordering::Acquire).is_ok() {
        chunk.leak();
    }
    existing(fd).ok_or(Errno::NOMEM)
}

/// Call this when a descriptor's blocking mode, its time limit or the state of its connection
/// changes.
pub(crate) fn invalidate_readiness(fd: RawFd) {
    if let Some(record) = existing(fd) {
        record.calls.cache.invalidate();
        record.kind.forget();
    }
}

/// Wakes the first call that waits for each direction that is `ready`.
pub(super) fn wake_ready(key: EventKey, ready: Interests) {
    let Some(record) = existing(key.fd) else { return };
    for waker in record.calls.deliver_event(key, ready).iter().flatten() {
        waker.wake_to(Placement::Ready);
    }
}

/// The real [`System`].
pub(crate) struct Linux;

impl System for Linux {
    type Waker = Waker;
    type Duplicate = Arc<Duplicate>;

    fn calls(fd: RawFd) -> Result<&'static Calls<Self>, Errno> {
        Ok(&get(fd)?.calls)
    }

    fn register(key: EventKey, interests: Interests) -> Result<Registration, Errno> {
        get(key.fd)?.is_registered.store(true, Ordering::Relaxed);
        runtime::get().reactor.register(key, interests)
    }

    fn wake(waker: Waker) {
        // A blocking call's waker only queues a virtual thread or unparks an OS thread. It runs no
        // task in place, so a lock may be held.
        waker.wake();
    }

    fn disown(duplicate: &Arc<Duplicate>) {
        duplicate.is_ours.store(false, Ordering::Relaxed);
    }

    fn duplicate(fd: RawFd) -> Option<Arc<Duplicate>> {
        Duplicate::of(fd, &(fd as u32..=fd as u32))
    }

    fn describes_caller() -> bool {
        describes_caller()
    }

    fn thread_id() -> u32 {
        signal::host::thread_id()
    }

    fn pause(earlier: u32) {
        if earlier < BRIEF_PAUSES {
            kernel::yield_cpu();
        } else {
            futex::sleep(Duration::from_millis(1));
        }
    }

    fn is_blocked(thread: u32, pauses: u32) -> bool {
        // A thread that only waits for a CPU may have yet to use the number.
        pauses > BRIEF_PAUSES + 20 && kernel::is_runnable(thread) != Some(true)
    }
}

/// How often a `close` only yields to an attempt, before it begins to sleep.
const BRIEF_PAUSES: u32 = 100;
