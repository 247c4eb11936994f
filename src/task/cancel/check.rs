//! Observing, deferring and causing cancellation.

use crate::dispatcher::ensure_started;
use crate::sys::gate;
use crate::task::frame::token::{Cancellable, Mark};
use crate::task::{Cancelled, frame::current::Frame};
use scopeguard::defer;
use std::fmt;
use std::sync::Arc;

/// Whether the caller has been cancelled, by its handle, a scope around it or a timeout.
#[inline]
pub fn is_cancelled() -> bool {
    Frame::with(|frame| {
        let cancelled = frame.token.filter(|token| token.is_cancelled());
        cancelled.inspect(|token| token.note(Mark::SawCancellation)).is_some()
    })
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
    Frame::with(|frame| Frame { token: None, deadline: None, ..frame }.enter(f))
}

/// Runs `f` so that cancellation makes a blocking call on a socket or a pipe, `poll` or `select`
/// fail with `ECANCELED`, which [`Cancelled::is`] recognises. The children of a scope that `f`
/// opens are covered too.
///
/// A connection whose call was interrupted may be half-way through a message, so it is shut down.
///
/// Sleeps, locks, `epoll_wait`, files, name look-ups, standard output and error, and `std`'s own
/// dealings with a child process are never interrupted. For those there is
/// [`abandonable`](crate::abandonable), which is also the way on a [platform without
/// shims](crate::manual::platforms), where no call is interrupted.
///
/// With link-time optimisation, `read_to_end` on a pipe looks like `std`'s own while the process
/// has a child, and is not interrupted either.
///
/// ```
/// use fibreloom::{Backend, TimedOut, interruptible, with_timeout};
/// use std::{net::UdpSocket, time::Duration};
///
/// let silent = UdpSocket::bind("127.0.0.1:0")?;
/// if fibreloom::backend() == Backend::Fibres {
///     let received = with_timeout(Duration::from_millis(10), || interruptible(|| silent.recv(&mut [0])));
///     assert!(matches!(received, Err(TimedOut)));
/// }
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

/// Cancels a task or a scope, from anywhere, without the right to join it.
///
/// It takes locks, so it suits the thread that a Ctrl-C crate calls you on, and not a raw signal
/// handler.
///
/// ```
/// use fibreloom::{Cancelled, Dispatchers, delay};
///
/// let server = Dispatchers::virtual_threads().spawn(|| delay(std::time::Duration::MAX));
/// let stop = server.cancel_handle();
/// std::thread::spawn(move || stop.cancel());
/// assert!(matches!(server.join(), Ok(Err(Cancelled)) | Err(_)));
/// ```
#[derive(Clone)]
pub struct CancelHandle(pub(crate) Arc<dyn Cancellable>);

impl CancelHandle {
    /// Cancels it and its scoped children. Once it has ended, this does nothing.
    pub fn cancel(&self) {
        self.0.cancel();
    }

    /// Whether it has been cancelled, by anyone.
    pub fn is_cancelled(&self) -> bool {
        self.0.token().is_cancelled()
    }
}

impl fmt::Debug for CancelHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CancelHandle").field("cancelled", &self.is_cancelled()).finish()
    }
}

impl std::panic::UnwindSafe for CancelHandle {}
impl std::panic::RefUnwindSafe for CancelHandle {}

/// Like [`is_cancelled`], for a caller that may not pass the news on.
pub(crate) fn is_under_cancellation() -> bool {
    Frame::with(|frame| frame.token.is_some_and(|token| token.is_cancelled()))
}

/// Whether the caller has been told that it is cancelled.
pub(crate) fn has_seen_cancellation() -> bool {
    Frame::with(|frame| frame.token.is_some_and(|token| token.has(Mark::SawCancellation)))
}

/// For a call that is about to report a cancellation.
#[cold]
pub(crate) fn note_seen_cancellation() {
    Frame::with(|frame| frame.note(Mark::SawCancellation));
}

/// Tells the timeouts around the caller that dropping their closure's value could lose an item.
#[inline]
pub(crate) fn note_moved_item() {
    Frame::with(|frame| frame.note(Mark::MovedItem));
}
