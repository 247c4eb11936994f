//! The calls that are in flight on each descriptor.
//!
//! A blocked thread holds on to its *file*, whatever becomes of the descriptor's number. A call on a
//! virtual thread does the same: whoever closes the number first gives its calls a duplicate to go on
//! with. `tests/models` compiles this file as it is.
//!
//! Where a call is listed, which changes under its entry's lock:
//!
//! ```text
//!  nowhere --hold--> awake <--event-- waiting
//!     ^                | '-----arm-----^ |
//!     '---------- close, or drop --------'
//! ```
//!
//! Its `Claim` on the number decides the race between its attempts and a close, without that lock:
//!
//! ```text
//!  Attempting <--the call--> Free --whoever closes, or finds it closed--> Evicted
//!                             ^----the call, once it has taken its successor----'
//! ```

use super::trust::Trust;
use crate::sys::Errno;
use crate::sys::list::{List, Node};
use crate::sys::sync::{AtomicBool, AtomicU8, AtomicU32, Lock, Ordering};
use std::cell::Cell;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr::NonNull;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
    /// Urgent data, or else only errors and hang-ups.
    Priority,
}

/// One flag for each direction.
pub(crate) type Interests = [bool; 3];

/// Names a registration. The kernel keeps one for as long as its file is open under any number, so
/// the generation tells the events of a number's present file from those of its earlier ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Token {
    pub(crate) fd: RawFd,
    pub(crate) generation: u32,
}

impl Token {
    pub(crate) fn next(self) -> Self {
        Self { generation: self.generation.wrapping_add(1), ..self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Registration {
    Renewed,
    /// The kernel knew nothing of the file under this number, and now has the [next](Token::next) token.
    Added,
    /// Something other than our epoll watches the file.
    Aside,
}

/// The kernel and the scheduler, as this file sees them.
pub(crate) trait System: Sized + 'static {
    type Waker;
    /// A descriptor of ours, which is closed with its last clone.
    type Duplicate: AsRawFd + Clone;

    fn entry(fd: RawFd) -> Result<&'static Entry<Self>, Errno>;

    fn register(token: Token, interests: Interests) -> Result<Registration, Errno>;

    /// It may be called with an entry's lock held.
    fn wake(waker: Self::Waker);

    /// Notes that a stranger has closed the duplicate.
    fn disown(duplicate: &Self::Duplicate);

    /// Repeats `are_over` until it is true, or until the attempts must be inside the kernel.
    fn await_attempts(are_over: impl FnMut() -> bool);
}

#[derive(Clone, Copy)]
enum Claim {
    Free,
    Attempting,
    Evicted,
}

/// The index of the list of calls that are not waiting. Each direction has one before it.
const AWAKE: usize = 3;

pub(crate) struct Entry<S: System> {
    /// Written under the lock, which it lets `close` skip.
    listed: AtomicU32,
    pub(crate) trust: Trust,
    locked: Lock<Locked<S>>,
}

struct Locked<S: System> {
    lists: [List<Call<S>>; AWAKE + 1],
    generation: u32,
}

/// While a call is listed, its cells belong to the holder of the entry's lock.
struct Call<S: System> {
    list: Cell<Option<usize>>,
    waker: Cell<Option<S::Waker>>,
    has_registered: Cell<bool>,
    has_presumed: Cell<bool>,
    /// What stands for the number that the call was given. After an eviction, `None` means nothing.
    duplicate: Cell<Option<S::Duplicate>>,
    has_event: AtomicBool,
    claim: AtomicU8,
}

impl<S: System> Call<S> {
    fn take_event(&self) -> Option<S::Waker> {
        self.has_event.store(true, Ordering::Release);
        self.waker.take()
    }

    #[inline]
    fn shift(&self, from: Claim, to: Claim) -> bool {
        let (from, to) = (from as u8, to as u8);
        self.claim.compare_exchange(from, to, Ordering::AcqRel, Ordering::Acquire).is_ok()
    }
}

impl<S: System> Locked<S> {
    fn interests(&self) -> Interests {
        std::array::from_fn(|list| !self.lists[list].is_empty())
    }
}

impl<S: System> Entry<S> {
    pub(crate) fn new() -> Self {
        let locked = Locked { lists: Default::default(), generation: 0 };
        Self { listed: AtomicU32::new(0), trust: Trust::default(), locked: Lock::new(locked) }
    }

    #[inline]
    pub(crate) fn has_calls(&self) -> bool {
        self.listed.load(Ordering::Relaxed) > 0
    }

    /// Moves a call to a list of this entry, or to none.
    ///
    /// # Safety
    /// It must be in no other entry, and stay in place until it is in none.
    #[inline]
    unsafe fn relist(&self, locked: &mut Locked<S>, call: &Node<Call<S>>, to: Option<usize>) {
        let from = call.list.replace(to);
        // SAFETY: `list` names the list that the call is in. The rest is the caller's promise.
        unsafe {
            from.into_iter().for_each(|from| locked.lists[from].remove(call));
            to.into_iter().for_each(|to| locked.lists[to].push(call));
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
        // SAFETY: a call's owner takes this entry's lock before it lets go of it.
        unsafe {
            let call = NonNull::from(locked.lists[from].iter().next()?).as_ref();
            self.relist(locked, call, to);
            Some(f(call))
        }
    }

    /// Sends away the calls that `picks`, to go on with `successor`, or to fail if there is none.
    fn evict(
        &self,
        locked: &mut Locked<S>,
        picks: impl Fn(&Call<S>) -> bool,
        successor: Option<S::Duplicate>,
    ) {
        // An attempt is brief, unless it has blocked. By then the kernel has looked the number up.
        let is_out = |call: &Node<Call<S>>| {
            call.claim.load(Ordering::Relaxed) == Claim::Evicted as u8
                || call.shift(Claim::Free, Claim::Evicted)
        };
        let picked = || locked.lists.iter().flat_map(List::iter).filter(|call| picks(call));
        S::await_attempts(|| picked().filter(|call| !is_out(call)).count() == 0);
        let evict = |call: &Call<S>| {
            call.duplicate.replace(successor.clone()).iter().for_each(S::disown);
            call.claim.store(Claim::Evicted as u8, Ordering::Release);
            call.waker.take().into_iter().for_each(S::wake);
        };
        for list in 0..=AWAKE {
            for _ in 0..locked.lists[list].iter().count() {
                let stays = locked.lists[list].iter().next().is_some_and(|call| !picks(call));
                self.move_first(locked, (list, stays.then_some(list)), |call| {
                    (!stays).then(|| evict(call))
                });
            }
        }
    }

    /// Before the number is closed or replaced: gives the calls in flight a duplicate to go on with.
    pub(crate) fn hand_over(&self, duplicate: impl FnOnce() -> Option<S::Duplicate>) {
        let mut locked = self.locked.lock();
        if self.has_calls() {
            locked.generation = locked.generation.wrapping_add(1);
            self.evict(&mut locked, |_| true, duplicate());
        }
    }

    fn register(
        &self,
        locked: &mut Locked<S>,
        fd: RawFd,
        interests: Interests,
        register: impl FnOnce(Token, Interests) -> Result<Registration, Errno>,
    ) -> Result<Registration, Errno> {
        let token = Token { fd, generation: locked.generation };
        let registration = register(token, interests)?;
        if registration != Registration::Renewed || !interests[Direction::Read as usize] {
            self.trust.forget();
        }
        if registration == Registration::Added {
            locked.generation = token.next().generation;
            // For those that have registered before, the number was closed unseen.
            self.evict(locked, |call| call.has_registered.get(), None);
        }
        Ok(registration)
    }

    /// Wakes every call that waits to read, as if by an event.
    pub(crate) fn rouse_readers(&self) {
        self.rouse_readers_locked(&mut self.locked.lock());
    }

    fn rouse_readers_locked(&self, locked: &mut Locked<S>) {
        let reading = (Direction::Read as usize, Some(AWAKE));
        std::iter::from_fn(|| self.move_first(locked, reading, Call::take_event))
            .flatten()
            .for_each(S::wake);
    }

    /// Takes an event, and gives the wakers of the first call that waits for each direction.
    pub(crate) fn take_event(&self, token: Token, ready: Interests) -> [Option<S::Waker>; 3] {
        let mut locked = self.locked.lock();
        let is_current = token.generation == locked.generation;
        if is_current && ready[Direction::Read as usize] {
            self.trust.note_event();
        }
        let wakers: [_; 3] = std::array::from_fn(|list| {
            (is_current && ready[list])
                .then(|| self.move_first(&mut locked, (list, Some(AWAKE)), Call::take_event)?)?
        });
        let interests = locked.interests();
        if wakers.iter().any(Option::is_some)
            && interests.contains(&true)
            && self.register(&mut locked, token.fd, interests, S::register).is_err()
        {
            self.evict(&mut locked, |call| call.has_registered.get(), None);
            // Those that are left wait aside, and have to ask again.
            self.rouse_readers_locked(&mut locked);
        }
        wakers
    }
}

/// One call's hold on an open file.
pub(crate) struct Held<S: System> {
    fd: Cell<RawFd>,
    /// The entry that the call is listed in, or has been evicted from.
    entry: Cell<Option<&'static Entry<S>>>,
    call: Node<Call<S>>,
}

/// A number that no file has, for a call that has lost its own.
const NO_FILE: RawFd = -1;

impl<S: System> Held<S> {
    #[inline]
    pub(crate) fn new(fd: RawFd) -> Self {
        let call = Node::new(Call {
            list: Cell::new(None),
            waker: Cell::new(None),
            has_registered: Cell::new(false),
            has_presumed: Cell::new(false),
            duplicate: Cell::new(None),
            has_event: AtomicBool::new(false),
            claim: AtomicU8::new(Claim::Free as u8),
        });
        Self { fd: Cell::new(fd), entry: Cell::new(None), call }
    }

    /// Lists the call. A number that can have no entry is simply passed on, for the kernel to refuse.
    ///
    /// # Safety
    /// Call it once, before any other method, and do not move or leak `self` afterwards.
    #[inline]
    pub(crate) unsafe fn hold(&self) {
        self.entry.set(S::entry(self.fd.get()).ok());
        if let Some(entry) = self.entry.get() {
            // SAFETY: the caller's promise, and `drop` unlists the call.
            unsafe { entry.relist(&mut entry.locked.lock(), &self.call, Some(AWAKE)) };
        }
    }

    #[inline]
    fn unlist(&self) {
        if let Some(entry) = self.entry.take() {
            // SAFETY: the call is in this entry or in none.
            unsafe { entry.relist(&mut entry.locked.lock(), &self.call, None) };
        }
    }

    /// After an eviction: goes on under the duplicate's number.
    #[cold]
    fn follow(&self) {
        self.unlist();
        let duplicate = self.call.duplicate.take();
        self.fd.set(duplicate.as_ref().map_or(NO_FILE, AsRawFd::as_raw_fd));
        self.call.duplicate.set(duplicate);
        self.call.has_registered.set(false);
        self.call.claim.store(Claim::Free as u8, Ordering::Relaxed);
        // SAFETY: the call is in no entry, and only one that has been held is ever evicted.
        unsafe { self.hold() };
    }

    /// Shows `attempt` a number of the file, which nobody can close meanwhile. It must not park, nor
    /// use this `Held` again.
    #[inline]
    pub(crate) fn with_fd<R>(&self, attempt: impl FnOnce(RawFd) -> R) -> R {
        while !self.call.shift(Claim::Free, Claim::Attempting) {
            self.follow();
        }
        let result = attempt(self.fd.get());
        self.call.shift(Claim::Attempting, Claim::Free);
        result
    }

    /// Asks for a wake when the file may be ready, or has [moved](Self::has_moved). It fails for a file
    /// that cannot be polled, and with `EBADF` for one that is lost.
    pub(crate) fn arm(
        &self,
        direction: Direction,
        waker: S::Waker,
        register: impl Fn(Token, Interests) -> Result<Registration, Errno>,
    ) -> Result<(), Errno> {
        self.call.has_event.store(false, Ordering::Relaxed);
        loop {
            let entry = self.entry.get().ok_or(Errno::BADF)?;
            let mut locked = entry.locked.lock();
            let mut registration = None;
            if !self.has_moved() {
                let mut interests = locked.interests();
                interests[direction as usize] = true;
                self.call.has_presumed.set(false);
                registration =
                    Some(entry.register(&mut locked, self.fd.get(), interests, &register)?);
                if registration == Some(Registration::Added) && direction == Direction::Read {
                    // The number was closed unseen. A second reader shows that the first has begun before that.
                    entry.evict(&mut locked, |call| call.has_presumed.get(), None);
                }
            }
            if self.has_moved() {
                drop(locked);
                self.follow();
                continue;
            }
            self.call.has_registered.set(registration != Some(Registration::Aside));
            self.call.has_event.store(false, Ordering::Relaxed);
            self.call.waker.set(Some(waker));
            // SAFETY: the call is in this entry, under the promise of `hold`.
            unsafe { entry.relist(&mut locked, &self.call, Some(direction as usize)) };
            return Ok(());
        }
    }

    #[inline]
    pub(crate) fn trust(&self) -> Option<&'static Trust> {
        self.entry.get().map(|entry| &entry.trust)
    }

    /// Like [`arm`](Self::arm) for reading, on the registration that an earlier call has left. Gives the number that must
    /// be swept. If the call had better try again, it gets an event at once.
    #[inline]
    pub(crate) fn presume(&self, waker: S::Waker) -> Option<RawFd> {
        self.call.has_event.store(true, Ordering::Relaxed);
        let (entry, reading) = (self.entry.get()?, Direction::Read as usize);
        let mut locked = entry.locked.lock();
        let Entry { trust, .. } = entry;
        if self.has_moved()
            || !trust.is_trusted()
            || trust.has_news()
            || !locked.lists[reading].is_empty()
        {
            return None;
        }
        trust.presume();
        self.call.has_presumed.set(true);
        self.call.has_event.store(false, Ordering::Relaxed);
        self.call.waker.set(Some(waker));
        // SAFETY: the call is in this entry, under the promise of `hold`.
        unsafe { entry.relist(&mut locked, &self.call, Some(reading)) };
        Some(self.fd.get())
    }

    /// Shows `deregister` the number, unless other calls may need its registration.
    pub(crate) fn disarm(&self, deregister: impl FnOnce(RawFd)) {
        let Some(entry) = self.entry.get() else { return };
        let _locked = entry.locked.lock();
        if !self.has_moved() && entry.listed.load(Ordering::Relaxed) == 1 {
            self.call.has_registered.set(false);
            entry.trust.forget();
            deregister(self.fd.get());
        }
    }

    #[inline]
    pub(crate) fn has_event(&self) -> bool {
        self.call.has_event.load(Ordering::Acquire)
    }

    /// Whether the number has been closed since the file was last used or armed.
    #[inline]
    pub(crate) fn has_moved(&self) -> bool {
        self.call.claim.load(Ordering::Acquire) == Claim::Evicted as u8
    }
}

impl<S: System> Drop for Held<S> {
    #[inline]
    fn drop(&mut self) {
        self.unlist();
    }
}
