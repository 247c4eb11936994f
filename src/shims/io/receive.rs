//! Waiting for one message, or for some bytes of a stream. On a busy socket the first wait relies
//! on [`CachedReadiness`].

use super::retry::{Attempt, Waiting, attempts, cancellable};
use super::timeouts::socket_timeout;
use crate::scheduler::{Deadline, Reason, reactor::Direction::Read};
use crate::shims::fd::query::{is_shut_down, socket_option};
use crate::shims::fd::{CachedReadiness, HeldFile};
use crate::shims::result::{SysResult, capture};
use crate::sys::{Errno, gate};
use libc::{MSG_DONTWAIT, c_int};
use std::os::fd::RawFd;
use std::time::Duration;

/// With cached readiness, a socket's time limit starts to count only after the wait has been
/// rechecked. That delay is negligible if the limit is at least this long.
const SHORTEST_LIMIT: Duration = Duration::from_millis(900);

/// Receives through `original`, which is the caller's own call with other flags. The cache is used
/// only if the caller gives the `room` in its buffers, since that tells a short read from a full
/// one.
pub(super) fn receive(
    file: &HeldFile,
    flags: c_int,
    room: Option<usize>,
    original: impl Fn(RawFd, c_int) -> isize,
) -> SysResult {
    let cache = file.cached_readiness().zip(room).filter(|_| flags == 0 && gate::parks());
    let attempt = |fd| {
        let read = || capture(|| original(fd, flags | MSG_DONTWAIT));
        cache.map_or_else(read, |(cache, room)| cache.reading(room, read))
    };
    cancellable(file, Read, socket_timeout, || {
        if let Some((cache, _)) = cache.filter(|(cache, _)| cache.is_usable()) {
            match receive_cached(file, cache, &attempt) {
                Err(Errno::AGAIN) => {}
                result => return result,
            }
        }
        let mut has_waited = false;
        let result = attempts(file, Read, socket_timeout, |fd| {
            let result = match attempt(fd) {
                // On a datagram socket that is shut down, a blocking call returns zero at once, but
                // a call with `MSG_DONTWAIT` keeps failing. So here we make the blocking call.
                Err(Errno::AGAIN)
                    if std::mem::replace(&mut has_waited, true) && is_shut_down(fd) =>
                {
                    capture(|| original(fd, flags))
                }
                result => result,
            };
            result.map(Attempt::Done)
        });
        if let Some((cache, _)) = cache.filter(|_| has_waited && matches!(result, Ok(1..))) {
            cache.note_wait(|| {
                let domain = file.with_fd(|fd| socket_option(fd, libc::SO_DOMAIN));
                cache.set_stops_short(domain == Ok(libc::AF_UNIX));
                file.with_fd(is_suitable)
            });
        }
        result
    })
}

fn is_suitable(fd: RawFd) -> bool {
    let is_long = |limit: Deadline| limit.remaining().is_none_or(|time| time >= SHORTEST_LIMIT);
    socket_option(fd, libc::SO_TYPE) == Ok(libc::SOCK_STREAM)
        && socket_timeout(fd, Read).is_some_and(is_long)
}

/// Receives with at most one wait, which relies on the cache. It fails with `EAGAIN` if the caller
/// must go on in the ordinary way.
fn receive_cached(
    file: &HeldFile,
    cache: &CachedReadiness,
    attempt: &impl Fn(RawFd) -> SysResult,
) -> SysResult {
    if !cache.seems_drained() {
        match file.with_fd(attempt) {
            Err(Errno::AGAIN) => {}
            result => return result,
        }
    }
    let arm_cached = |_, waker| {
        file.arm_cached(waker);
        Ok(())
    };
    let mut waiting = Waiting::new(Reason::Read(file.with_fd(|fd| fd)), Deadline::NEVER);
    match waiting.wait(std::slice::from_ref(file), arm_cached) {
        // This wait has not read the socket's time limit, and a call that has one never restarts.
        Err(Errno::RESTART)
            if file.with_fd(|fd| socket_timeout(fd, Read)) != Some(Deadline::NEVER) =>
        {
            return Err(Errno::INTR);
        }
        result => result?,
    }
    let is_recheck = !cache.has_new_event() && cache.is_usable();
    let result = file.with_fd(attempt);
    match result {
        Err(Errno::AGAIN) if is_recheck => cache.note_slow(),
        _ if is_recheck => cache.note_wrong(),
        _ => {}
    }
    result
}
