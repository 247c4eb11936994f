//! The runtime's one epoll instance.

use super::doorbell::EventFd;
use super::held::{Interests, Registration, Token};
use crate::scheduler::run_queue::LOCAL_CAPACITY;
use crate::sys::{Errno, Lock, gate, kernel, syscall};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, Ordering};
use std::{io, mem};

pub(super) const INTERRUPTION: mio::Token = mio::Token(usize::MAX);
/// Fewer than a carrier runs between two polls, if its turns are short.
pub(super) const EVENTS_PER_POLL: usize = LOCAL_CAPACITY * 3 / 4;

pub(super) struct Epoll {
    /// The sole right to take events.
    pub(super) polling: Lock<(Poll, Events)>,
    /// The number that `polling` has.
    number: AtomicI32,
    /// Each that it has ever pointed to is leaked.
    registry: AtomicPtr<Registry>,
    pub(super) ever_used: AtomicBool,
    /// Asks the carriers to leave `polling` alone for a moment.
    pub(super) is_wanted: AtomicBool,
}

static EPOLL: OnceLock<Epoll> = OnceLock::new();
static INTERRUPTER: EventFd = EventFd::new();

pub(in crate::scheduler) fn prepare() -> io::Result<()> {
    if EPOLL.get().is_none() {
        let poll = Poll::new()?;
        let (registry, interrupter) = (poll.registry().try_clone()?, INTERRUPTER.open()?);
        registry.register(&mut SourceFd(&interrupter), INTERRUPTION, Interest::READABLE)?;
        EPOLL.get_or_init(|| Epoll {
            number: poll.as_raw_fd().into(),
            registry: Box::into_raw(Box::new(registry)).into(),
            polling: Lock::new((poll, Events::with_capacity(EVENTS_PER_POLL))),
            ever_used: AtomicBool::new(false),
            is_wanted: AtomicBool::new(false),
        });
    }
    Ok(())
}

pub(super) fn get() -> &'static Epoll {
    EPOLL.get().expect("the runtime has started")
}

impl Epoll {
    fn registry(&self) -> &Registry {
        // SAFETY: it is never freed.
        unsafe { &*self.registry.load(Ordering::Acquire) }
    }
}

/// Makes the present or the next wait for events return. Each ring is an edge, so none is ever read.
pub(in crate::scheduler) fn interrupt() {
    INTERRUPTER.ring().unwrap_or_else(|errno| broken(&errno.into()));
}

/// The descriptors in use here.
#[inline]
pub(super) fn numbers() -> Option<[RawFd; 3]> {
    let epoll = EPOLL.get()?;
    Some([
        epoll.number.load(Ordering::Relaxed),
        epoll.registry().as_raw_fd(),
        INTERRUPTER.number()?,
    ])
}

/// Moves whatever has the number `fd` here to another, and leaves `fd` open for the caller to replace.
pub(super) fn vacate(fd: RawFd) -> io::Result<()> {
    let (epoll, _closed) = (get(), gate::close());
    epoll.is_wanted.store(true, Ordering::Relaxed);
    let mut polling = loop {
        match epoll.polling.try_lock() {
            Some(polling) => break polling,
            None => _ = (interrupt(), kernel::yield_cpu()),
        }
    };
    epoll.is_wanted.store(false, Ordering::Relaxed);
    if fd == epoll.number.load(Ordering::Relaxed) {
        // mio cannot adopt a descriptor, so a new one of its own is made to stand for the same instance.
        let poll = Poll::new()?;
        // SAFETY: the call takes no pointers, and both descriptors are ours.
        unsafe { syscall!(SYS_dup3, fd, poll.as_raw_fd(), libc::O_CLOEXEC) }?;
        epoll.number.store(poll.as_raw_fd(), Ordering::Relaxed);
        mem::forget(mem::replace(&mut polling.0, poll));
    } else if fd == epoll.registry().as_raw_fd() {
        epoll
            .registry
            .store(Box::into_raw(Box::new(epoll.registry().try_clone()?)), Ordering::Release);
    }
    Ok(INTERRUPTER.vacate(fd)?)
}

pub(super) fn broken(error: &io::Error) -> ! {
    crate::sys::fatal(format_args!(
        "the reactor has failed: {error}. Has its descriptor been closed by an inline system call?"
    ))
}

fn encode(token: Token) -> mio::Token {
    mio::Token((token.generation as usize) << 32 | token.fd as usize)
}

pub(super) fn decode(mio::Token(token): mio::Token) -> Token {
    Token { fd: token as u32 as _, generation: (token >> 32) as u32 }
}

/// Asks for an event when the file is ready.
pub(super) fn register(token: Token, interests: Interests) -> Result<Registration, Errno> {
    let (epoll, errno, source) = (get(), Errno::last(), &mut SourceFd(&token.fd));
    let wanted =
        [Interest::READABLE, Interest::WRITABLE, Interest::PRIORITY].into_iter().zip(interests);
    let interest =
        wanted.filter_map(|(interest, wanted)| wanted.then_some(interest)).reduce(Interest::add);
    let interest = interest.expect("somebody waits");
    let result = match epoll.registry().reregister(source, encode(token), interest) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            if !epoll.ever_used.load(Ordering::Relaxed) {
                epoll.ever_used.store(true, Ordering::Relaxed);
            }
            epoll
                .registry()
                .register(source, encode(token.next()), interest)
                .map(|()| Registration::Added)
        }
        result => result.map(|()| Registration::Renewed),
    };
    errno.set();
    result.map_err(|error| Errno(error.raw_os_error().unwrap_or(libc::EIO)))
}

pub(super) fn deregister(fd: RawFd) {
    let errno = Errno::last();
    let _ = get().registry().deregister(&mut SourceFd(&fd));
    errno.set();
}
