//! The calls that are in flight on one descriptor.
//!
//! A blocked thread holds on to its *file*, whatever becomes of the descriptor's *number*, the
//! `int` that named the file. A call on a virtual thread must do the same. So whoever closes the
//! number first *evicts* its calls, and gives them a duplicate of the descriptor to go on with.
//!
//! The calls are in plain lists and not in a `WaitQueue`, because a `close` must also find those
//! that are not waiting. A call changes its list only under the lock of its [`Calls`]:
//!
//! ```text
//!  in no list --hold--> awake <--event-- waiting
//!      ^                 | '-----arm-----^ |
//!      '---------- close, or drop ---------'
//! ```
//!
//! An event wakes the first call that waits in each direction. If more are waiting, the descriptor
//! is registered again, so that the kernel reports it again if it is still ready. And a call that
//! leaves its file ready wakes two more, so that a crowd is woken in a few steps.
//!
//! A call that begins while its number is being closed takes a duplicate for itself. Whichever file
//! that gives it, a thread's call could have had the same.
//!
//! An *attempt* is one system call, which as a rule does not block. It runs without the lock, and
//! the call's [`Access`] decides the race between an attempt and a close:
//!
//! ```text
//!  Attempting <--with_fd--> Free --evict--> Evicted
//!                            ^--switch_to_duplicate--'
//! ```
//!
//! `tests/models` compiles this file as it is.

use super::readiness::CachedReadiness;
use crate::scheduler::reactor::{Direction, EventKey, Interests, Registration};
use crate::sys::Errno;
use crate::sys::list::{List, Node};
use crate::sys::sync::{AtomicBool, AtomicU8, AtomicU32, Lock, Ordering};
use std::cell::Cell;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr::NonNull;

/// The kernel and the scheduler, as this file sees them.
pub(crate) trait System: Sized + 'static {
    type Waker;
    /// A descriptor of ours, which is closed with its last clone.
    type Duplicate: AsRawFd + Clone;

    fn calls(fd: RawFd) -> Result<&'static Calls<Self>, Errno>;

    fn register(key: EventKey, interests: Interests) -> Result<Registration, Errno>;

    /// This may be called with the lock of a [`Calls`] held.
    fn wake(waker: Self::Waker);

    /// Notes that the program has closed the duplicate's number, so we must not close it again.
    fn disown(duplicate: &Self::Duplicate);

    /// False if the caller has a table of descriptors of its own, as the child of a `vfork` has.
    fn describes_caller() -> bool;

    /// Makes a duplicate for a call that has begun while its number is being closed.
    fn duplicate(fd: RawFd) -> Option<Self::Duplicate>;

    /// The id of the calling OS thread.
    fn thread_id() -> u32;

    /// Gives the attempts of other threads time to end. `earlier` counts the pauses so far.
    fn pause(earlier: u32);

    /// Whether a thread whose attempt has outlasted so many pauses must be blocked in the kernel.
    fn is_blocked(thread: u32, pauses: u32) -> bool;
}

#[derive(Clone, Copy)]
enum Access {
    Free,
    Attempting,
    Evicted,
}

/// The index of the list of calls that are not waiting. Lists 0 to 2 hold the calls that wait, one
/// list for each [`Direction`].
const AWAKE: usize = 3;

pub(crate) struct Calls<S: System> {
    /// How many calls are in the lists. It is written under the lock.
    listed: AtomicU32,
    pub(crate) cache: CachedReadiness,
    locked: Lock<Locked<S>>,
}

struct Locked<S: System> {
    lists: [List<Call<S>>; AWAKE + 1],
    generation: u32,
    /// How many events have come.
    events: u32,
    /// How many threads are closing the number.
    closers: u32,
}

/// While a call is in a list, its cells belong to the holder of that list's lock.
struct Call<S: System> {
    list: Cell<Option<usize>>,
    waker: Cell<Option<S::Waker>>,
    /// Whether the call has registered this number with our epoll.
    has_registered: Cell<bool>,
    /// Whether its wait relies on cached readiness.
    uses_cache: Cell<bool>,
    /// The duplicate that replaces the call's original number. If it is `None` after an eviction,
    /// the file is lost.
    duplicate: Cell<Option<S::Duplicate>>,
    /// The list that it has last waited in, and the count of events when it left that.
    last_wait: Cell<Option<(usize, u32)>>,
    has_event: AtomicBool,
    access: AtomicU8,
    /// The OS thread of its latest attempt.
    thread: AtomicU32,
}

impl<S: System> Call<S> {
    fn deliver_event(&self) -> Option<S::Waker> {
        self.has_event.store(true, Ordering::Release);
        self.waker.take()
    }

    /// Changes `access` from one state to another, and returns false if it was not in the first.
    fn try_change_access(&self, from: Access, to: Access) -> bool {
        let (from, to) = (from as u8, to as u8);
        self.access.compare_exchange(from, to, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }
}

impl<S: System> Locked<S> {
    fn interests(&self) -> Interests {
        std::array::from_fn(|list| !self.lists[list].is_empty())
    }
}

impl<S: System> Calls<S> {
    pub(crate) fn new() -> Self {
        let locked = Locked { lists: Default::default(), generation: 0, events: 0, closers: 0 };
        Self {
            listed: AtomicU32::new(0),
            cache: CachedReadiness::default(),
            locked: Lock::new(locked),
        }
    }

    pub(crate) fn has_calls(&self) -> bool {
        self.listed.load(Ordering::Relaxed) > 0
    }

    /// Moves a call to one of this descriptor's lists, or out of them all.
    ///
    /// # Safety
    /// The call must be in no other descriptor's list, and must stay in place while it is in one of
    /// these.
    unsafe fn relist(&self, locked: &mut Locked<S>, call: &Node<Call<S>>, to: Option<usize>) {
        let from = call.list.replace(to);
        // SAFETY: `list` names the list that the call is in. It stays in place while it is in the
        // new one.
        unsafe {
            if let Some(from) = from {
                locked.lists[from].remove(call);
            }
            if let Some(to) = to {
                locked.lists[to].push(call);
            }
        }
        let listed = self.listed.load(Ordering::Relaxed) + u32::from(to.is_some());
        self.listed.store(listed - u32::from(from.is_some()), Ordering::Relaxed);
    }

    /// Moves the first call of a list to another, or to none, and shows it to `f`.
    fn move_first<R>(
        &self,
        locked: &mut Locked<S>,
        (from, to): (usize, Option<usize>),
        f: impl FnOnce(&Call<S>) -> R,
    ) -> Option<R> {
        // SAFETY: we hold the lock, and a call's owner takes that lock before it drops the call.
        unsafe {
            let call = NonNull::from(locked.lists[from].iter().next()?).as_ref();
            self.relist(locked, call, to);
            Some(f(call))
        }
    }

    /// Takes out the calls that `picks` chooses, and wakes them. They go on with `successor`, or
    /// fail if there is none.
    fn evict(
        &self,
        locked: &mut Locked<S>,
        picks: impl Fn(&Call<S>) -> bool,
        successor: Option<S::Duplicate>,
    ) {
        let evict = |call: &Call<S>| {
            if let Some(closed) = call.duplicate.replace(successor.clone()) {
                S::disown(&closed);
            }
            call.access.store(Access::Evicted as u8, Ordering::Release);
            if let Some(waker) = call.waker.take() {
                S::wake(waker);
            }
        };
        // Go once round each list. A call that stays moves to the back, which keeps the order.
        for list in 0..=AWAKE {
            for _ in 0..locked.lists[list].iter().count() {
                let stays = locked.lists[list].iter().next().is_some_and(|call| !picks(call));
                self.move_first(locked, (list, stays.then_some(list)), |call| {
                    if !stays {
                        evict(call);
                    }
                });
            }
        }
    }

    /// Evicts every call, because the number is about to be closed or replaced. The caller must
    /// call [`end_close`](Self::end_close) when it has been.
    ///
    /// The number must stay open until each attempt that is using it has reached the kernel. An
    /// attempt is brief unless it has blocked, and one that has blocked has its file already.
    pub(crate) fn begin_close(&self, duplicate: impl FnOnce() -> Option<S::Duplicate>) {
        let mut locked = self.locked.lock();
        locked.closers += 1;
        if !self.has_calls() || !S::describes_caller() {
            return;
        }
        let successor = duplicate();
        for pauses in 0.. {
            let can_go = |call: &Call<S>| {
                call.try_change_access(Access::Free, Access::Evicted)
                    || S::is_blocked(call.thread.load(Ordering::Relaxed), pauses)
            };
            locked.generation = locked.generation.wrapping_add(1);
            self.evict(&mut locked, can_go, successor.clone());
            if !self.has_calls() {
                break;
            }
            // The poller needs this lock too.
            drop(locked);
            S::pause(pauses);
            locked = self.locked.lock();
        }
        // If the duplicate has no user left it is closed now, which may take long.
        drop(locked);
    }

    pub(crate) fn end_close(&self) {
        self.locked.lock().closers -= 1;
    }

    fn register(
        &self,
        locked: &mut Locked<S>,
        fd: RawFd,
        interests: Interests,
        register: impl FnOnce(EventKey, Interests) -> Result<Registration, Errno>,
    ) -> Result<Registration, Errno> {
        let key = EventKey { fd, generation: locked.generation };
        let registration = register(key, interests)?;
        if registration != Registration::Renewed || !interests[Direction::Read as usize] {
            self.cache.invalidate();
        }
        if registration == Registration::Added {
            locked.generation = key.next().generation;
            // epoll took this as a new registration, so the descriptor was closed without our
            // `close` shim and its number was reused. Calls that registered earlier are waiting for
            // the old file.
            self.evict(locked, |call| call.has_registered.get(), None);
        }
        Ok(registration)
    }

    /// Wakes every call that waits to read, as if by an event.
    pub(crate) fn wake_readers(&self) {
        self.wake_readers_locked(&mut self.locked.lock());
    }

    fn wake_readers_locked(&self, locked: &mut Locked<S>) {
        let reading = (Direction::Read as usize, Some(AWAKE));
        while let Some(waker) = self.move_first(locked, reading, Call::deliver_event) {
            if let Some(waker) = waker {
                S::wake(waker);
            }
        }
    }

    /// Takes an event, and returns the wakers of the first call that waits for each direction.
    pub(crate) fn deliver_event(&self, key: EventKey, ready: Interests) -> [Option<S::Waker>; 3] {
        let mut locked = self.locked.lock();
        let is_current = key.generation == locked.generation;
        let events = locked.events.wrapping_add(1);
        locked.events = events;
        if is_current && ready[Direction::Read as usize] {
            self.cache.note_event();
        }
        let wakers: [_; 3] = std::array::from_fn(|list| {
            if !(is_current && ready[list]) {
                return None;
            }
            let deliver = |call: &Call<S>| {
                call.last_wait.set(Some((list, events)));
                call.deliver_event()
            };
            self.move_first(&mut locked, (list, Some(AWAKE)), deliver).flatten()
        });
        let interests = locked.interests();
        if wakers.iter().any(Option::is_some)
            && interests.contains(&true)
            && self.register(&mut locked, key.fd, interests, S::register).is_err()
        {
            self.evict(&mut locked, |call| call.has_registered.get(), None);
            // The calls that are left never registered with epoll. Wake them, so that they find out
            // for themselves what has become of the file.
            self.wake_readers_locked(&mut locked);
        }
        wakers
    }
}

/// One call's hold on an open file.
pub(crate) struct Held<S: System> {
    fd: Cell<RawFd>,
    /// The lists that the call is in, or has been evicted from.
    calls: Cell<Option<&'static Calls<S>>>,
    call: Node<Call<S>>,
}

/// A number that no file has, for a call that has lost its own.
const NO_FILE: RawFd = -1;

impl<S: System> Held<S> {
    pub(crate) fn new(fd: RawFd) -> Self {
        let call = Node::new(Call {
            list: Cell::new(None),
            waker: Cell::new(None),
            has_registered: Cell::new(false),
            uses_cache: Cell::new(false),
            duplicate: Cell::new(None),
            last_wait: Cell::new(None),
            has_event: AtomicBool::new(false),
            access: AtomicU8::new(Access::Free as u8),
            thread: AtomicU32::new(0),
        });
        Self { fd: Cell::new(fd), calls: Cell::new(None), call }
    }

    /// Adds the call to its descriptor's list. If the number is out of range and so has no record,
    /// attempts simply pass it on to the kernel.
    ///
    /// # Safety
    /// Call this once, before any other method, and do not move or leak `self` afterwards.
    pub(crate) unsafe fn hold(&self) {
        // SAFETY: the caller keeps `self` in place.
        unsafe { self.enlist(true) }
    }

    /// # Safety
    /// The call must be in no list, and must stay in place.
    unsafe fn enlist(&self, is_new: bool) {
        self.calls.set(S::calls(self.fd.get()).ok());
        let Some(calls) = self.calls.get() else { return };
        let mut locked = calls.locked.lock();
        if is_new
            && locked.closers > 0
            && S::describes_caller()
            && let Some(duplicate) = S::duplicate(self.fd.get())
        {
            self.call.duplicate.set(Some(duplicate));
            self.call.access.store(Access::Evicted as u8, Ordering::Relaxed);
            return;
        }
        // SAFETY: `self` stays in place, and `drop` takes the call out of the list.
        unsafe { calls.relist(&mut locked, &self.call, Some(AWAKE)) };
    }

    fn unlist(&self) {
        if let Some(calls) = self.calls.take() {
            // SAFETY: the call is in one of this descriptor's lists, or in none.
            unsafe { calls.relist(&mut calls.locked.lock(), &self.call, None) };
        }
    }

    /// Moves an evicted call to its duplicate's number.
    #[cold]
    fn switch_to_duplicate(&self) {
        self.unlist();
        let duplicate = self.call.duplicate.take();
        self.fd.set(duplicate.as_ref().map_or(NO_FILE, AsRawFd::as_raw_fd));
        self.call.duplicate.set(duplicate);
        self.call.has_registered.set(false);
        self.call.last_wait.set(None);
        self.call.access.store(Access::Free as u8, Ordering::Relaxed);
        // SAFETY: the call is in no list. It has been evicted, so it was held, and it stays in
        // place.
        unsafe { self.enlist(false) };
    }

    /// Passes `attempt` a number for the file. A `close` of that number waits until `attempt`
    /// returns, so `attempt` must not park, nor use this `Held` again.
    pub(crate) fn with_fd<R>(&self, attempt: impl FnOnce(RawFd) -> R) -> R {
        self.call.thread.store(S::thread_id(), Ordering::Relaxed);
        while !self.call.try_change_access(Access::Free, Access::Attempting) {
            self.switch_to_duplicate();
        }
        let result = attempt(self.fd.get());
        self.call.try_change_access(Access::Attempting, Access::Free);
        result
    }

    /// Asks for a wake when the file may be ready, or has been [evicted](Self::is_evicted). It
    /// fails for a file that cannot be polled, and with `EBADF` for one that is lost.
    pub(crate) fn arm_with(
        &self,
        direction: Direction,
        waker: S::Waker,
        register: impl Fn(EventKey, Interests) -> Result<Registration, Errno>,
    ) -> Result<(), Errno> {
        self.call.has_event.store(false, Ordering::Relaxed);
        loop {
            let calls = self.calls.get().ok_or(Errno::BADF)?;
            let mut locked = calls.locked.lock();
            let mut registration = None;
            if !self.is_evicted() {
                let mut interests = locked.interests();
                interests[direction as usize] = true;
                self.call.uses_cache.set(false);
                registration =
                    Some(calls.register(&mut locked, self.fd.get(), interests, &register)?);
                if registration == Some(Registration::Added) && direction == Direction::Read {
                    // The number has been closed without our shim, and reused. A reader that relies
                    // on the cache began its wait before that, so it is waiting for the old file.
                    calls.evict(&mut locked, |call| call.uses_cache.get(), None);
                }
            }
            if self.is_evicted() {
                drop(locked);
                self.switch_to_duplicate();
                continue;
            }
            self.call.has_registered.set(registration != Some(Registration::Elsewhere));
            self.call.has_event.store(false, Ordering::Relaxed);
            self.call.waker.set(Some(waker));
            // SAFETY: the call is in this descriptor's lists, and `hold` requires it to stay in
            // place.
            unsafe { calls.relist(&mut locked, &self.call, Some(direction as usize)) };
            return Ok(());
        }
    }

    /// Waits on, after an event that has brought nothing, but only for a new event. To register
    /// again would have the kernel repeat the old one. This may miss an event, so the caller must
    /// not wait for long.
    pub(crate) fn listen(&self, waker: S::Waker) {
        let Some(calls) = self.calls.get() else { return };
        let mut locked = calls.locked.lock();
        self.call.has_event.store(false, Ordering::Relaxed);
        if self.call.list.get() != Some(AWAKE) {
            return;
        }
        match self.call.last_wait.take() {
            // Two calls that listened would keep waking each other.
            Some((list, _)) if !locked.lists[list].is_empty() => {}
            Some((list, events)) if events != locked.events => {
                self.call.last_wait.set(Some((list, locked.events)));
                self.call.has_event.store(true, Ordering::Relaxed);
            }
            Some((list, _)) => {
                self.call.waker.set(Some(waker));
                // SAFETY: the call is in this descriptor's lists, and stays in place.
                unsafe { calls.relist(&mut locked, &self.call, Some(list)) };
            }
            None => {}
        }
    }

    /// Call this when the call is over. If an event has woken it, and the file `is_ready` still,
    /// this wakes the next two calls that wait for the same.
    #[inline]
    pub(crate) fn pass_event_on(&self, is_ready: impl FnOnce(RawFd, Direction) -> bool) {
        let Some(calls) = self.calls.get() else { return };
        if calls.listed.load(Ordering::Relaxed) < 2 || !self.has_event() {
            return;
        }
        let locked = calls.locked.lock();
        let Some((list, events)) = self.call.last_wait.get() else { return };
        if locked.lists[list].is_empty() {
            return;
        }
        drop(locked);
        if self.with_fd(|fd| is_ready(fd, Direction::ALL[list])) {
            let deliver = |call: &Call<S>| {
                call.last_wait.set(Some((list, events)));
                call.deliver_event()
            };
            for _ in 0..2 {
                let next = calls.move_first(&mut calls.locked.lock(), (list, Some(AWAKE)), deliver);
                if let Some(waker) = next.flatten() {
                    S::wake(waker);
                }
            }
        }
    }

    pub(crate) fn cache(&self) -> Option<&'static CachedReadiness> {
        self.calls.get().map(|calls| &calls.cache)
    }

    /// Like [`arm_with`](Self::arm_with) for reading, but relies on the registration that an
    /// earlier call has left. It returns the number that the monitor must recheck. If the cache
    /// cannot be relied on, it returns `None`, and pretends that an [event](Self::has_event) has
    /// come, so that the caller tries again at once.
    pub(crate) fn wait_on_cache(&self, waker: S::Waker) -> Option<RawFd> {
        self.call.has_event.store(true, Ordering::Relaxed);
        let (calls, reading) = (self.calls.get()?, Direction::Read as usize);
        let mut locked = calls.locked.lock();
        let cache = &calls.cache;
        if self.is_evicted()
            || !cache.is_usable()
            || cache.has_new_event()
            || !locked.lists[reading].is_empty()
        {
            return None;
        }
        cache.begin_wait();
        self.call.uses_cache.set(true);
        self.call.has_event.store(false, Ordering::Relaxed);
        self.call.waker.set(Some(waker));
        // SAFETY: the call is in this descriptor's lists, and `hold` requires it to stay in place.
        unsafe { calls.relist(&mut locked, &self.call, Some(reading)) };
        Some(self.fd.get())
    }

    /// Passes the number to `deregister`, unless other calls may need its registration.
    pub(crate) fn disarm_with(&self, deregister: impl FnOnce(RawFd)) {
        let Some(calls) = self.calls.get() else { return };
        let _locked = calls.locked.lock();
        if !self.is_evicted() && calls.listed.load(Ordering::Relaxed) == 1 {
            self.call.has_registered.set(false);
            calls.cache.invalidate();
            deregister(self.fd.get());
        }
    }

    pub(crate) fn has_event(&self) -> bool {
        self.call.has_event.load(Ordering::Acquire)
    }

    /// Whether the number has been closed since the file was last used or armed.
    pub(crate) fn is_evicted(&self) -> bool {
        self.call.access.load(Ordering::Acquire) == Access::Evicted as u8
    }
}

impl<S: System> Drop for Held<S> {
    fn drop(&mut self) {
        self.unlist();
    }
}
