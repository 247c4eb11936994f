//! A call's hold on an open file. This is how the shims use [`calls`](super::calls) and the
//! reactor.

use super::calls::{Held, System};
use super::query::ready_now;
use super::readiness::CachedReadiness;
use super::record::{self, Linux};
use super::{ppoll_watcher, recheck};
use crate::scheduler::reactor::{Direction, EventKey, Interests, Listener, Registration};
use crate::scheduler::{Waker, runtime};
use crate::sys::{Errno, moment::Moment};
use std::os::fd::RawFd;

/// A call's hold on an open file, which lasts even if the file's number is closed or reused.
pub(crate) type HeldFile = Held<Linux>;

/// Runs a call with a hold on the file that `fd` names now.
pub(crate) fn holding<R>(fd: RawFd, call: impl FnOnce(&HeldFile) -> R) -> R {
    let file = Held::new(fd);
    // SAFETY: the hold stays in this frame until it is dropped.
    unsafe { file.hold() };
    let result = call(&file);
    file.pass_event_on(is_ready);
    result
}

/// Like [`holding`], for any number of files.
pub(crate) fn holding_all<R>(
    fds: impl Iterator<Item = RawFd>,
    call: impl FnOnce(&[HeldFile]) -> R,
) -> R {
    let files = Vec::from_iter(fds.map(Held::new));
    for file in &files {
        // SAFETY: the holds stay in the vector until it is dropped.
        unsafe { file.hold() };
    }
    let result = call(&files);
    for file in &files {
        file.pass_event_on(is_ready);
    }
    result
}

fn is_ready(fd: RawFd, direction: Direction) -> bool {
    let events = match direction {
        Direction::Read => libc::POLLIN | libc::POLLRDHUP,
        Direction::Write => libc::POLLOUT,
        Direction::Priority => libc::POLLPRI,
    };
    ready_now(fd, events) != 0
}

impl HeldFile {
    /// Asks the reactor for a wake when the file may be ready. See [`Held::arm_with`].
    pub(crate) fn arm(&self, direction: Direction, waker: Waker) -> Result<(), Errno> {
        let runtime = runtime::get();
        runtime.reactor.listen(&Linux);
        self.arm_with(direction, waker, Linux::register)?;
        runtime.ensure_poller();
        Ok(())
    }

    /// The file's cached readiness. Only a carrier gets it, because only then is somebody sure to
    /// poll.
    pub(crate) fn cached_readiness(&self) -> Option<&'static CachedReadiness> {
        self.cache().filter(|_| runtime::is_on_carrier())
    }

    /// See [`Held::wait_on_cache`].
    pub(crate) fn arm_cached(&self, waker: Waker) {
        if let Some(fd) = self.wait_on_cache(waker) {
            recheck::request(fd);
        }
    }

    /// Like [`arm`](Self::arm) for reading, but a helper watches the file with `ppoll`, and it
    /// stays out of our epoll. The call must [`disarm`](Self::disarm) before it returns.
    pub(crate) fn arm_with_ppoll(&self, waker: Waker) -> Result<(), Errno> {
        self.arm_with(Direction::Read, waker, |key, _| {
            ppoll_watcher::register(key).map(|()| Registration::Elsewhere)
        })
    }

    /// Stops watching the file, unless other calls are in flight on it.
    pub(crate) fn disarm(&self) {
        self.disarm_with(|fd| {
            ppoll_watcher::deregister(fd);
            runtime::get().reactor.deregister(fd);
        });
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
