//! The entry of each descriptor number, and the duplicates that calls go on with after a close.

use super::held::{Direction, Entry, Held, Interests, Registration, System, Token};
use super::trust::Trust;
use super::{aside, epoll};
use crate::scheduler::raw_task::{Placement, Waker};
use crate::scheduler::runtime;
use crate::scheduler::tick;
use crate::sys::memory::Mapping;
use crate::sys::moment::Moment;
use crate::sys::{Errno, fork, gate, kernel, syscall};
use std::ops::RangeInclusive;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};
use std::time::Duration;

const CHUNK_ENTRIES: usize = 1 << 8;
const LONGEST_ATTEMPT: Duration = Duration::from_millis(250);

static CHUNKS: [AtomicPtr<Entry<Linux>>; 1 << 16] = [const { AtomicPtr::new(ptr::null_mut()) }; _];
/// One more than the index of the last chunk that exists.
static CHUNKS_END: AtomicUsize = AtomicUsize::new(0);
/// Whether a call may be presuming on a descriptor of that chunk.
static NEEDS_SWEEP: [AtomicBool; CHUNKS.len()] = [const { AtomicBool::new(false) }; _];

#[inline]
fn existing_entry(fd: RawFd) -> Option<&'static Entry<Linux>> {
    let chunk = CHUNKS.get(usize::try_from(fd).ok()? / CHUNK_ENTRIES)?.load(Ordering::Acquire);
    // SAFETY: a chunk is filled before it is published, and is never unmapped.
    (!chunk.is_null()).then(|| unsafe { &*chunk.add(fd as usize % CHUNK_ENTRIES) })
}

#[cold]
fn new_entry(fd: RawFd) -> Result<&'static Entry<Linux>, Errno> {
    let slot = CHUNKS.get(fd as usize / CHUNK_ENTRIES).ok_or(Errno::BADF)?;
    let chunk = Mapping::new(CHUNK_ENTRIES * size_of::<Entry<Linux>>())?;
    let start = chunk.start() as *mut Entry<Linux>;
    // SAFETY: the mapping is ours, and has room for that many.
    (0..CHUNK_ENTRIES).for_each(|index| unsafe { start.add(index).write(Entry::new()) });
    CHUNKS_END.fetch_max(fd as usize / CHUNK_ENTRIES + 1, Ordering::SeqCst);
    if slot.compare_exchange(ptr::null_mut(), start, Ordering::AcqRel, Ordering::Acquire).is_ok() {
        chunk.leak();
    }
    existing_entry(fd).ok_or(Errno::NOMEM)
}

struct Duplicate {
    fd: RawFd,
    is_ours: AtomicBool,
}

impl AsRawFd for Duplicate {
    fn as_raw_fd(&self) -> RawFd {
        self.fd
    }
}

impl Drop for Duplicate {
    fn drop(&mut self) {
        if *self.is_ours.get_mut() {
            // SAFETY: the descriptor was made for this value.
            let _ = unsafe { syscall!(SYS_close, self.fd) };
        }
    }
}

struct Linux;

impl System for Linux {
    type Waker = Waker;
    type Duplicate = Arc<Duplicate>;

    #[inline]
    fn entry(fd: RawFd) -> Result<&'static Entry<Self>, Errno> {
        if fork::is_child() {
            // Its lock may be held by a thread that the child does not have.
            return Err(Errno::BADF);
        }
        existing_entry(fd).map_or_else(|| new_entry(fd), Ok)
    }

    fn register(token: Token, interests: Interests) -> Result<Registration, Errno> {
        epoll::register(token, interests)
    }

    fn wake(waker: Waker) {
        // These wakers only queue a virtual thread or rouse an OS thread.
        waker.wake();
    }

    fn disown(duplicate: &Arc<Duplicate>) {
        duplicate.is_ours.store(false, Ordering::Relaxed);
    }

    fn await_attempts(mut are_over: impl FnMut() -> bool) {
        let mut limit = None;
        while !are_over()
            && !limit.get_or_insert_with(|| Moment::after(LONGEST_ATTEMPT)).has_passed()
        {
            kernel::yield_cpu();
        }
    }
}

/// A call's hold on an open file, which lasts though the file's number is closed or reused.
pub(crate) struct HeldFile(Held<Linux>);

/// Runs a call with a hold on the file that `fd` names now.
#[inline]
pub(crate) fn holding<R>(fd: RawFd, call: impl FnOnce(&HeldFile) -> R) -> R {
    let file = HeldFile(Held::new(fd));
    // SAFETY: the hold stays here until it is dropped.
    unsafe { file.0.hold() };
    call(&file)
}

/// Like [`holding`], for any number of files.
pub(crate) fn holding_all<R>(
    fds: impl Iterator<Item = RawFd>,
    call: impl FnOnce(&[HeldFile]) -> R,
) -> R {
    let files = Vec::from_iter(fds.map(|fd| HeldFile(Held::new(fd))));
    // SAFETY: the holds stay in the vector until it is dropped.
    files.iter().for_each(|file| unsafe { file.0.hold() });
    call(&files)
}

impl HeldFile {
    /// See [`Held::with_fd`].
    #[inline]
    pub(crate) fn with_fd<R>(&self, attempt: impl FnOnce(RawFd) -> R) -> R {
        self.0.with_fd(attempt)
    }

    /// See [`Held::arm`].
    pub(crate) fn arm(&self, direction: Direction, waker: Waker) -> Result<(), Errno> {
        self.0.arm(direction, waker, epoll::register)?;
        if !runtime::is_on_carrier() && !runtime::get().processors.has_poller() {
            runtime::get().processors.wake_carrier();
        }
        Ok(())
    }

    /// What is remembered of the file. Only a carrier gets it, since then somebody is sure to poll.
    #[inline]
    pub(crate) fn trust(&self) -> Option<&'static Trust> {
        self.0.trust().filter(|_| runtime::is_on_carrier())
    }

    /// See [`Held::presume`].
    #[inline]
    pub(crate) fn presume(&self, waker: Waker) {
        if let Some(flag) =
            self.0.presume(waker).map(|fd| &NEEDS_SWEEP[fd as usize / CHUNK_ENTRIES])
            && !flag.load(Ordering::SeqCst)
        {
            flag.store(true, Ordering::SeqCst);
            tick::ensure_ticking();
        }
    }

    /// Like [`arm`](Self::arm) for reading, with a thread in `ppoll` in place of our epoll. The
    /// call must [`disarm`](Self::disarm) at its end.
    pub(crate) fn arm_aside(&self, waker: Waker) -> Result<(), Errno> {
        let report = |token| wake_ready(token, [true, false, false]);
        self.0.arm(Direction::Read, waker, |token, _| {
            aside::register(token, report).map(|()| Registration::Aside)
        })
    }

    /// Takes the file out of our epoll, unless other calls are in flight on it.
    pub(crate) fn disarm(&self) {
        self.0.disarm(|fd| _ = (aside::deregister(fd), epoll::deregister(fd)));
    }

    #[inline]
    pub(crate) fn has_event(&self) -> bool {
        self.0.has_event()
    }

    #[inline]
    pub(crate) fn has_moved(&self) -> bool {
        self.0.has_moved()
    }
}

pub(super) fn wake_ready(token: Token, ready: Interests) {
    if let Some(entry) = existing_entry(token.fd) {
        let wakers = entry.take_event(token, ready);
        wakers.iter().flatten().for_each(|waker| waker.wake_to(Placement::Ready));
    }
}

/// When the mode, the time limit or the state of the connection has changed.
#[inline]
pub(crate) fn forget(fd: RawFd) {
    existing_entry(fd).into_iter().for_each(|entry| entry.trust.forget());
}

/// The chunks in which calls may be presuming.
pub(super) fn chunks_to_sweep() -> impl Iterator<Item = usize> {
    (0..CHUNKS_END.load(Ordering::SeqCst))
        .filter(|&chunk| NEEDS_SWEEP[chunk].load(Ordering::SeqCst))
}

/// Wakes the calls that have presumed since the last sweep, or all that do.
pub(super) fn sweep(chunk: usize, all_are_due: bool) {
    NEEDS_SWEEP[chunk].store(false, Ordering::SeqCst);
    let numbers = chunk * CHUNK_ENTRIES..(chunk + 1) * CHUNK_ENTRIES;
    let mut any_is_left = false;
    for entry in numbers.filter_map(|fd| existing_entry(fd as RawFd)) {
        match entry.trust.sweep(all_are_due) {
            Some(true) => entry.rouse_readers(),
            Some(false) => any_is_left = true,
            None => {}
        }
    }
    if any_is_left {
        NEEDS_SWEEP[chunk].store(true, Ordering::SeqCst);
    }
}

/// Before `fd` is closed or replaced: gives the calls in flight a duplicate to go on with. If none
/// can be made, they fail with `EBADF`.
#[inline]
pub(crate) fn hand_over_on_close(fd: RawFd) {
    hand_over(fd, &(fd as u32..=fd as u32));
}

#[inline]
fn hand_over(fd: RawFd, closing: &RangeInclusive<u32>) {
    if let Some(entry) = existing_entry(fd).inspect(|entry| entry.trust.reset())
        && entry.has_calls()
        && !gate::in_signal_handler()
        && !fork::is_any_child()
    {
        let duplicate = |least: u32| {
            // SAFETY: the call takes no pointers.
            let copy = unsafe { syscall!(SYS_fcntl, fd, libc::F_DUPFD_CLOEXEC, least) }.ok()?;
            let copy = Duplicate { fd: copy as RawFd, is_ours: AtomicBool::new(true) };
            (!closing.contains(&(copy.fd as u32))).then(|| Arc::new(copy))
        };
        // At best above the numbers that programs expect `open` to give them next.
        let numbers = [closing.end().saturating_add(1).max(512), 3];
        entry.hand_over(|| {
            aside::deregister(fd);
            numbers.into_iter().filter(|_| !may_have_record_locks(fd)).find_map(duplicate)
        });
    }
}

static USES_RECORD_LOCKS: AtomicBool = AtomicBool::new(false);

/// Closing a duplicate would release all the POSIX record locks that the process has on its file by
/// then.
pub(crate) fn note_record_locks() {
    USES_RECORD_LOCKS.store(true, Ordering::Relaxed);
}

fn may_have_record_locks(fd: RawFd) -> bool {
    // SAFETY: zeroes are a valid `stat`, whose layout is the kernel's on both targets.
    USES_RECORD_LOCKS.load(Ordering::Relaxed)
        && unsafe {
            let mut stat: libc::stat = std::mem::zeroed();
            syscall!(SYS_fstat, fd, &raw mut stat).is_ok()
                && stat.st_mode & libc::S_IFMT == libc::S_IFREG
        }
}

/// Like [`hand_over_on_close`], for a range of descriptors.
pub(crate) fn hand_over_range(closing: RangeInclusive<u32>) {
    let used =
        CHUNKS.iter().enumerate().filter(|(_, chunk)| !chunk.load(Ordering::Relaxed).is_null());
    used.flat_map(|(index, _)| index * CHUNK_ENTRIES..(index + 1) * CHUNK_ENTRIES)
        .filter(|&fd| closing.contains(&(fd as u32)))
        .for_each(|fd| hand_over(fd as RawFd, &closing));
}
