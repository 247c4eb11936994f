//! The runtime's one epoll instance.

use super::held::{Interests, Registration, Token};
use crate::scheduler::queue::LOCAL_CAPACITY;
use crate::sys::{Errno, Lock, gate};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry};
use std::io;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

pub(super) const INTERRUPTION: mio::Token = mio::Token(usize::MAX);
/// Fewer than a carrier runs between two polls, if its turns are short.
pub(super) const EVENTS_PER_POLL: usize = LOCAL_CAPACITY * 3 / 4;

pub(super) struct Epoll {
    /// The sole right to take events.
    pub(super) polling: Lock<(Poll, Events)>,
    registry: Registry,
    interrupter: mio::Waker,
    pub(super) ever_used: AtomicBool,
}

static EPOLL: OnceLock<Epoll> = OnceLock::new();

pub(in crate::scheduler) fn prepare() -> io::Result<()> {
    if EPOLL.get().is_none() {
        let poll = Poll::new()?;
        let epoll = Epoll {
            registry: poll.registry().try_clone()?,
            interrupter: mio::Waker::new(poll.registry(), INTERRUPTION)?,
            polling: Lock::new((poll, Events::with_capacity(EVENTS_PER_POLL))),
            ever_used: AtomicBool::new(false),
        };
        EPOLL.get_or_init(|| epoll);
    }
    Ok(())
}

pub(super) fn get() -> &'static Epoll {
    EPOLL.get().expect("the runtime has started")
}

/// Makes the present or the next wait for events return.
pub(in crate::scheduler) fn interrupt() {
    let (_closed, errno) = (gate::close(), Errno::last());
    get().interrupter.wake().unwrap_or_else(|error| broken(&error));
    errno.set();
}

pub(super) fn broken(error: &io::Error) -> ! {
    crate::sys::fatal(format_args!(
        "the reactor has failed: {error}. Has its descriptor been closed?"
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
    let result = match epoll.registry.reregister(source, encode(token), interest) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            if !epoll.ever_used.load(Ordering::Relaxed) {
                epoll.ever_used.store(true, Ordering::Relaxed);
            }
            epoll
                .registry
                .register(source, encode(token.next()), interest)
                .map(|()| Registration::Added)
        }
        result => result.map(|()| Registration::Renewed),
    };
    errno.set();
    result.map_err(|error| Errno(error.raw_os_error().unwrap_or(libc::EIO)))
}
