//! Observing, deferring and causing cancellation.

use super::frame::Frame;
use super::token::{Cancellable, Token};
use super::{Cancelled, TimedOut};
use crate::dispatcher::ensure_started;
use crate::scheduler::{Notify, Timeout, Waker, time};
use crate::sys::gate;
use scopeguard::defer;
use std::sync::Arc;
use std::time::Duration;

/// Whether the caller has been cancelled, by its handle, a scope around it or a timeout.
#[inline]
pub fn is_cancelled() -> bool {
    Frame::with(|frame| frame.token.is_some_and(Token::is_cancelled))
}

/// The check for a loop that computes. It costs a few loads.
///
/// # Errors
/// If the caller has been cancelled.
#[inline]
pub fn ensure_active() -> Result<(), Cancelled> {
    if is_cancelled() { Err(Cancelled) } else { Ok(()) }
}

/// Runs `f` out of cancellation's reach, so that clean-up can still suspend.
pub fn non_cancellable<T>(f: impl FnOnce() -> T) -> T {
    Frame::with(|frame| Frame { token: None, ..frame }.enter(f))
}

/// Runs `f` so that cancellation makes a blocked socket or pipe call, `poll` or `select` fail with
/// `ECANCELED`.
///
/// Sleeps, locks, `epoll_wait`, files, name look-ups and waits for processes are never interrupted.
/// A connection whose call was interrupted may be half-way through a message: drop it.
///
/// ```
/// use fibreloom::{interruptible, with_timeout, TimedOut};
/// use std::{io::Read, os::unix::net::UnixStream, time::Duration};
///
/// let (mut socket, _silent_peer) = UnixStream::pair()?;
/// let read = with_timeout(Duration::from_millis(10), || interruptible(|| socket.read(&mut [0])));
/// assert!(matches!(read, Err(TimedOut)));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn interruptible<T>(f: impl FnOnce() -> T) -> T {
    ensure_started();
    let outer = gate::set_interruptible(true);
    defer! {
        gate::set_interruptible(outer);
    }
    f()
}

struct Deadline(Token);

impl Cancellable for Deadline {
    fn token(&self) -> &Token {
        &self.0
    }
}

impl Notify for Deadline {
    fn notify(&self) {
        self.0.cancel();
    }
}

/// Runs `f`, and cancels it and its scoped children when `limit` has passed.
///
/// Cancellation is cooperative, so this returns only when `f` does. To put a deadline on blocking
/// calls, wrap them in [`interruptible`].
///
/// ```
/// use fibreloom::{delay, with_timeout, TimedOut};
/// use std::time::Duration;
///
/// let slow = with_timeout(Duration::from_millis(10), || delay(Duration::from_secs(60)));
/// assert_eq!(slow, Err(TimedOut));
/// ```
///
/// # Errors
/// If the deadline fired before `f` returned, whatever it returned. With a `limit` of zero, `f`
/// does not run.
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn with_timeout<T>(limit: Duration, f: impl FnOnce() -> T) -> Result<T, TimedOut> {
    if limit.is_zero() {
        return Err(TimedOut);
    }
    ensure_started();
    let deadline = Arc::new(Deadline(Token::default()));
    let waker = Waker::Callback(deadline.clone());
    Frame::with(|frame| {
        frame.adopting(deadline.clone(), || {
            time::with_alarm(Timeout::After(limit), waker, |alarm| {
                let value = Frame { token: Some(&deadline.0), ..frame }.enter(f);
                if alarm.has_fired() { Err(TimedOut) } else { Ok(value) }
            })
        })
    })
}
