//! A call's hold on an open file. This is how the shims use [`calls`](super::calls) and the
//! reactor.

use super::calls::{Held, System};
use super::readiness::CachedReadiness;
use super::record::{self, Linux};
use super::{ppoll_watcher, recheck};
use crate::scheduler::reactor::{Direction, EventKey, Interests, Listener, Registration};
use crate::scheduler::{Waker, runtime};
use crate::sys::{Errno, moment::Moment};
use std::os::fd::RawFd;

/// A call's hold on an open file, which lasts even if the file's number is closed or reused.
pub(crate) struct HeldFile(Held<Linux>);

/// Runs a call with a hold on the file that `fd` names now.
#[inline]
pub(crate) fn holding<R>(fd: RawFd, call: impl FnOnce(&HeldFile) -> R) -> R {
    let file = HeldFile(Held::new(fd));
    // SAFETY: the hold stays in this frame until it is dropped.
    unsafe { file.0.hold() };
    call(&file)
}

/// Like [`holding`], for any number of files.
pub(crate) fn holding_all<R>(
    fds: impl Iterator<Item = RawFd>,
    call: impl FnOnce(&[HeldFile]) -> R,
) -> R {
    let files = Vec::from_iter(fds.map(|fd| HeldFile(Held::new(fd))));
    for file in &files {
        // SAFETY: the holds stay in the vector until it is dropped.
        unsafe { file.0.hold() };
    }
    call(&files)
}

impl HeldFile {
    /// See [`Held::with_fd`].
    #[inline]
    pub(crate) fn with_fd<R>(&self, attempt: impl FnOnce(RawFd) -> R) -> R {
        self.0.with_fd(attempt)
    }

    /// Asks the reactor for a wake when the file may be ready. See [`Held::arm`].
    pub(crate) fn arm(&self, direction: Direction, waker: Waker) -> Result<(), Errno> {
        let runtime = runtime::get();
        runtime.reactor.listen(&Linux);
        self.0.arm(direction, waker, Linux::register)?;
        runtime.ensure_poller();
        Ok(())
    }

    /// The file's cached readiness. Only a carrier gets it, because only then is somebody sure to
    /// poll.
    #[inline]
    pub(crate) fn cached_readiness(&self) -> Option<&'static CachedReadiness> {
        self.0.cached_readiness().filter(|_| runtime::is_on_carrier())
    }

    /// See [`Held::arm_cached`].
    #[inline]
    pub(crate) fn arm_cached(&self, waker: Waker) {
        if let Some(fd) = self.0.arm_cached(waker) {
            recheck::request(fd);
        }
    }

    /// Like [`arm`](Self::arm) for reading, but a helper watches the file with `ppoll`, and it
    /// stays out of our epoll. The call must [`disarm`](Self::disarm) before it returns.
    pub(crate) fn arm_with_ppoll(&self, waker: Waker) -> Result<(), Errno> {
        self.0.arm(Direction::Read, waker, |key, _| {
            ppoll_watcher::register(key).map(|()| Registration::Elsewhere)
        })
    }

    /// Stops watching the file, unless other calls are in flight on it.
    pub(crate) fn disarm(&self) {
        self.0.disarm(|fd| {
            ppoll_watcher::deregister(fd);
            runtime::get().reactor.deregister(fd);
        });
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

impl Listener for Linux {
    fn on_event(&self, key: EventKey, ready: Interests, is_closing: bool) {
        if is_closing {
            // The cache expects a new event after each short read. None will follow the read that
            // takes the last data.
            record::invalidate_readiness(key.fd);
        }
        record::wake_ready(key, ready);
    }

    fn on_tick(&self, now: Moment, is_quiet: bool) -> bool {
        recheck::tick(now, is_quiet)
    }
}
