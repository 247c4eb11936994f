//! The runtime's one epoll instance, and registering descriptors with it.

use super::event::{EventKey, Interests, Registration};
use crate::scheduler::run_queue::LOCAL_CAPACITY;
use crate::sys::{
    Errno, Lock, gate, kernel, lock::LockGuard, moment::Moment, own_fd::OwnFd, syscall,
};
use mio::{Events, Interest, Poll, Registry, unix::SourceFd};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU64, Ordering};
use std::{io, mem};

pub(super) const INTERRUPTION: mio::Token = mio::Token(usize::MAX);
pub(super) const SIGNALS: mio::Token = mio::Token(usize::MAX - 1);
/// A carrier whose turns are short runs more tasks than this between two polls, so it keeps up.
pub(super) const EVENTS_PER_POLL: usize = LOCAL_CAPACITY * 3 / 4;

/// The layer that knows who waits for each descriptor. Neither method may block.
pub(crate) trait Listener: Sync {
    /// A registered file is ready. If it `is_closing`, it has failed or its peer has shut it down.
    fn on_event(&self, key: EventKey, ready: Interests, is_closing: bool);

    /// The monitor calls this at each tick, and keeps ticking while it returns true. `is_quiet`
    /// says that no carrier has had work since the last tick.
    fn on_tick(&self, now: Moment, is_quiet: bool) -> bool;
}

pub(crate) struct Reactor {
    /// Holding this lock is the sole right to take events.
    pub(super) polling: Lock<(Poll, Events)>,
    /// Asks the carriers to leave `polling` alone for a moment.
    pub(super) is_wanted: AtomicBool,
    /// The descriptor of `polling`, for those who do not hold its lock.
    number: AtomicI32,
    /// A registry that is replaced is leaked, because another thread may still be using it.
    registry: AtomicPtr<Registry>,
    interrupter: OwnFd,
    signals: OwnFd,
    pub(super) on_signal: OnceLock<fn()>,
    /// Until this or `on_signal` is set no descriptor is registered, and busy carriers need not poll.
    pub(super) listener: OnceLock<&'static dyn Listener>,
    pub(super) last_polled: AtomicU64,
    pub(super) last_wait_ran_out: AtomicBool,
}

impl Reactor {
    pub(in crate::scheduler) fn new() -> io::Result<Self> {
        let (poll, interrupter) = (kernel::sparing_standard_streams(Poll::new)?, OwnFd::new());
        let registry = poll.registry().try_clone()?;
        registry.register(
            &mut SourceFd(&interrupter.open_for_events()?),
            INTERRUPTION,
            Interest::READABLE,
        )?;
        Ok(Self {
            number: poll.as_raw_fd().into(),
            polling: Lock::new((poll, Events::with_capacity(EVENTS_PER_POLL))),
            is_wanted: AtomicBool::new(false),
            registry: Box::into_raw(Box::new(registry)).into(),
            interrupter,
            signals: OwnFd::new(),
            on_signal: OnceLock::new(),
            listener: OnceLock::new(),
            last_polled: AtomicU64::new(0),
            last_wait_ran_out: AtomicBool::new(false),
        })
    }

    fn registry(&self) -> &Registry {
        // SAFETY: the pointer comes from a box that is never freed.
        unsafe { &*self.registry.load(Ordering::Acquire) }
    }

    /// Sets the listener, unless there is one. Call this before the first registration.
    pub(crate) fn listen(&self, listener: &'static dyn Listener) {
        if self.listener.get().is_none() {
            let _closed = gate::close();
            self.listener.get_or_init(|| listener);
        }
    }

    /// Has the poller call `on_signal` whenever the process gets a signal. It returns false if it
    /// does that already, or cannot.
    pub(in crate::scheduler) fn watch_signals(&self, on_signal: fn()) -> bool {
        let (_closed, errno) = (gate::close(), Errno::last());
        let register =
            |fd| self.registry().register(&mut SourceFd(&fd), SIGNALS, Interest::READABLE).is_ok();
        self.on_signal.get_or_init(|| on_signal);
        let is_new =
            self.signals.number().is_none() && self.signals.open_for_signals().is_ok_and(register);
        errno.set();
        is_new
    }

    /// Passes the monitor's tick on to the listener, and returns its answer.
    pub(in crate::scheduler) fn tick(&self, now: Moment, is_quiet: bool) -> bool {
        self.listener.get().is_some_and(|listener| listener.on_tick(now, is_quiet))
    }

    /// Asks for an event when the file is ready. If it is ready already, the event comes at once.
    pub(crate) fn register(
        &self,
        key: EventKey,
        interests: Interests,
    ) -> Result<Registration, Errno> {
        let (errno, source) = (Errno::last(), &mut SourceFd(&key.fd));
        let wanted =
            [Interest::READABLE, Interest::WRITABLE, Interest::PRIORITY].into_iter().zip(interests);
        let interest = wanted
            .filter_map(|(interest, wanted)| wanted.then_some(interest))
            .reduce(Interest::add);
        let interest = interest.expect("somebody waits");
        let result = match self.registry().reregister(source, encode(key), interest) {
            Ok(()) => Ok(Registration::Renewed),
            Err(error) if error.kind() == io::ErrorKind::NotFound => self
                .registry()
                .register(source, encode(key.next()), interest)
                .map(|()| Registration::Added),
            Err(error) => Err(error),
        };
        errno.set();
        result.map_err(|error| Errno(error.raw_os_error().unwrap_or(libc::EIO)))
    }

    pub(crate) fn deregister(&self, fd: RawFd) {
        let errno = Errno::last();
        let _ = self.registry().deregister(&mut SourceFd(&fd));
        errno.set();
    }

    /// Makes the present or the next wait for events return. epoll reports each write to the
    /// eventfd as a new edge, so nobody needs to read it.
    pub(in crate::scheduler) fn interrupt(&self) {
        if let Err(errno) = self.interrupter.signal() {
            broken(&errno.into());
        }
    }

    /// The reactor's own descriptors.
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = RawFd> {
        let epoll = [self.number.load(Ordering::Relaxed), self.registry().as_raw_fd()];
        epoll.into_iter().chain(self.interrupter.number()).chain(self.signals.number())
    }

    /// Takes the right to poll from the carrier that may be blocked with it.
    pub(super) fn take_from_poller(&self) -> LockGuard<'_, (Poll, Events)> {
        loop {
            // This is set each time, since another caller may have had its turn and cleared it.
            self.is_wanted.store(true, Ordering::Relaxed);
            if let Some(polling) = self.polling.try_lock() {
                self.is_wanted.store(false, Ordering::Relaxed);
                return polling;
            }
            self.interrupt();
            kernel::yield_cpu();
        }
    }

    /// If `fd` is one of the reactor's descriptors, this moves it to another number. `fd` stays
    /// open, for the caller to replace.
    pub(crate) fn vacate(&self, fd: RawFd) -> io::Result<()> {
        let _closed = gate::close();
        let mut polling = self.take_from_poller();
        if fd == self.number.load(Ordering::Relaxed) {
            // mio cannot adopt a descriptor. So we let it make a new one, and turn that into a
            // duplicate of the old.
            let poll = kernel::sparing_standard_streams(Poll::new)?;
            // SAFETY: the call takes no pointers, and both descriptors are ours.
            unsafe { syscall!(SYS_dup3, fd, poll.as_raw_fd(), libc::O_CLOEXEC) }?;
            self.number.store(poll.as_raw_fd(), Ordering::Relaxed);
            mem::forget(mem::replace(&mut polling.0, poll));
        } else if fd == self.registry().as_raw_fd() {
            let registry = Box::new(self.registry().try_clone()?);
            self.registry.store(Box::into_raw(registry), Ordering::Release);
        }
        Ok(self.interrupter.vacate(fd).and_then(|()| self.signals.vacate(fd))?)
    }
}

pub(super) fn broken(error: &io::Error) -> ! {
    crate::sys::fatal(format_args!(
        "the reactor has failed: {error}. Has its descriptor been closed by an inline system call?"
    ))
}

fn encode(key: EventKey) -> mio::Token {
    mio::Token((key.generation as usize) << 32 | key.fd as usize)
}

pub(super) fn decode(mio::Token(token): mio::Token) -> EventKey {
    EventKey { fd: token as u32 as _, generation: (token >> 32) as u32 }
}
