//! Waiting for one message, or for some of a stream. On a busy socket the wait begins on
//! [`CachedReadiness`].

use super::retry::{Attempt, Waiting, attempts, obediently};
use super::timeouts::socket_timeout;
use crate::scheduler::reactor::Direction::Read;
use crate::scheduler::{Deadline, Reason};
use crate::shims::fd::query::{is_shut_down, socket_option};
use crate::shims::fd::{CachedReadiness, HeldFile};
use crate::shims::result::{SysResult, capture};
use crate::sys::{Errno, gate};
use libc::{MSG_DONTWAIT, c_int};
use std::os::fd::RawFd;
use std::time::Duration;

/// A time limit starts only once the wait has been verified, which is harmless if it is at least
/// this long.
const SHORTEST_LIMIT: Duration = Duration::from_millis(900);

/// `original` is the caller's own call. Only one that gives the `room` in its buffers can rely on
/// cache.
#[inline]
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
    obediently(file, Read, socket_timeout, || {
        if let Some((cache, _)) = cache.filter(|(cache, _)| cache.is_usable()) {
            match receive_cached(file, cache, &attempt) {
                Err(Errno::AGAIN) => {}
                result => return result,
            }
        }
        let mut has_waited = false;
        let result = attempts(file, Read, socket_timeout, |fd| {
            let result = match attempt(fd) {
                // A datagram socket that is shut down says so only to a call that may block.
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
            cache.note_wait(|| file.with_fd(is_suitable));
        }
        result
    })
}

fn is_suitable(fd: RawFd) -> bool {
    let is_patient = |limit: Deadline| limit.remaining().is_none_or(|time| time >= SHORTEST_LIMIT);
    socket_option(fd, libc::SO_TYPE) == Ok(libc::SOCK_STREAM)
        && socket_timeout(fd, Read).is_some_and(is_patient)
}

/// Waits at most once, and gives `EAGAIN` if the kernel must be asked after all.
#[inline]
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
    Waiting::new(Reason::Read(file.with_fd(|fd| fd)), Deadline::NEVER)
        .wait(std::slice::from_ref(file), arm_cached)?;
    let is_verifying = !cache.has_new_event() && cache.is_usable();
    let result = file.with_fd(attempt);
    match result {
        Err(Errno::AGAIN) if is_verifying => cache.note_slow(),
        _ if is_verifying => cache.note_wrong(),
        _ => {}
    }
    result
}
