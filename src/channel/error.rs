//! Why an item did not move. A sender always gets its item back.

use crate::{Cancelled, TimedOut};
use std::error::Error;
use std::{fmt, io};

const CLOSED: &str = "the channel is closed";

/// A [`send`](crate::channel::Sender::send) has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendError<T> {
    /// The channel is closed.
    Closed(T),
    /// The task was cancelled while it waited.
    Cancelled(T),
}

impl<T> SendError<T> {
    /// The item that was not sent.
    pub fn into_inner(self) -> T {
        let (Self::Closed(item) | Self::Cancelled(item)) = self;
        item
    }
}

/// A [`try_send`](crate::channel::Sender::try_send) has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrySendError<T> {
    /// The channel is closed.
    Closed(T),
    /// The send would have to wait.
    Full(T),
}

impl<T> TrySendError<T> {
    /// The item that was not sent.
    pub fn into_inner(self) -> T {
        let (Self::Closed(item) | Self::Full(item)) = self;
        item
    }
}

/// A [`recv`](crate::channel::Receiver::recv) has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvError {
    /// The channel is closed, and no item is left.
    Closed,
    /// The task was cancelled while it waited.
    Cancelled,
}

/// A [`try_recv`](crate::channel::Receiver::try_recv) has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TryRecvError {
    /// The channel is closed, and no item is left.
    Closed,
    /// The receive would have to wait.
    Empty,
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::Closed(_)) { "Closed(..)" } else { "Cancelled(..)" })
    }
}

impl<T> fmt::Debug for TrySendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::Closed(_)) { "Closed(..)" } else { "Full(..)" })
    }
}

impl<T> fmt::Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if matches!(self, Self::Closed(_)) { f.write_str(CLOSED) } else { Cancelled.fmt(f) }
    }
}

impl<T> fmt::Display for TrySendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if matches!(self, Self::Closed(_)) { CLOSED } else { "the channel is full" })
    }
}

impl fmt::Display for RecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Closed { f.write_str(CLOSED) } else { Cancelled.fmt(f) }
    }
}

impl fmt::Display for TryRecvError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Closed { CLOSED } else { "the channel is empty" })
    }
}

impl<T> Error for TrySendError<T> {}
impl Error for TryRecvError {}

impl From<RecvError> for io::Error {
    fn from(error: RecvError) -> Self {
        if error == RecvError::Closed {
            Self::new(io::ErrorKind::BrokenPipe, error)
        } else {
            Cancelled.into()
        }
    }
}

/// A [`send_timeout`](crate::channel::Sender::send_timeout) has failed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendTimeoutError<T> {
    /// The channel is closed.
    Closed(T),
    /// The task was cancelled while it waited.
    Cancelled(T),
    /// The limit has passed.
    TimedOut(T),
}

impl<T> SendTimeoutError<T> {
    /// The item that was not sent.
    pub fn into_inner(self) -> T {
        let (Self::Closed(item) | Self::Cancelled(item) | Self::TimedOut(item)) = self;
        item
    }

    fn reason(&self) -> RecvTimeoutError {
        match self {
            Self::Closed(_) => RecvTimeoutError::Closed,
            Self::Cancelled(_) => RecvTimeoutError::Cancelled,
            Self::TimedOut(_) => RecvTimeoutError::TimedOut,
        }
    }
}

/// A [`recv_timeout`](crate::channel::Receiver::recv_timeout) has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecvTimeoutError {
    /// The channel is closed, and no item is left.
    Closed,
    /// The task was cancelled while it waited.
    Cancelled,
    /// The limit has passed.
    TimedOut,
}

impl<T> fmt::Debug for SendTimeoutError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}(..)", self.reason())
    }
}

impl<T> fmt::Display for SendTimeoutError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reason().fmt(f)
    }
}

impl fmt::Display for RecvTimeoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Closed => f.write_str(CLOSED),
            Self::Cancelled => Cancelled.fmt(f),
            Self::TimedOut => TimedOut.fmt(f),
        }
    }
}

impl From<RecvTimeoutError> for io::Error {
    fn from(error: RecvTimeoutError) -> Self {
        match error {
            RecvTimeoutError::Closed => RecvError::Closed.into(),
            RecvTimeoutError::Cancelled => Cancelled.into(),
            RecvTimeoutError::TimedOut => TimedOut.into(),
        }
    }
}

/// The item is dropped.
impl<T> From<SendTimeoutError<T>> for io::Error {
    fn from(error: SendTimeoutError<T>) -> Self {
        error.reason().into()
    }
}

/// The item is dropped.
impl<T> From<SendError<T>> for io::Error {
    fn from(error: SendError<T>) -> Self {
        if matches!(error, SendError::Closed(_)) {
            RecvError::Closed.into()
        } else {
            Cancelled.into()
        }
    }
}

/// `Error` for a type whose `Cancelled` variant has that as its source, which shows that it only
/// reports a cancellation.
macro_rules! may_echo {
    ($($error:ident $(<$item:ident>)?),*) => {$(
        impl$(<$item>)? Error for $error$(<$item>)? {
            fn source(&self) -> Option<&(dyn Error + 'static)> {
                matches!(self, Self::Cancelled { .. }).then_some(&Cancelled)
            }
        }
    )*};
}
may_echo!(SendError<T>, SendTimeoutError<T>, RecvError, RecvTimeoutError);
