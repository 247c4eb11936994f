//! The two ends of a channel.

use super::state::Channel;
use super::{RecvError, RecvTimeoutError, SendError, SendTimeoutError, TryRecvError, TrySendError};
use crate::scheduler::Reason;
use crate::task::{giving_up_after, why_given_up};
use crate::{WaitError, ensure_active};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

pub(super) fn pair<T>(channel: Channel<T>) -> (Sender<T>, Receiver<T>) {
    let channel = Arc::new(channel);
    (Sender(channel.clone()), Receiver(channel))
}

/// Sends into a channel. Clone it for more senders; dropping the last one closes the channel.
pub struct Sender<T>(pub(super) Arc<Channel<T>>);

impl<T> Sender<T> {
    /// Sends the item, suspending while there is no room.
    ///
    /// # Errors
    /// If the channel is closed, or if the task is cancelled and would have to wait.
    pub fn send(&self, item: T) -> Result<(), SendError<T>> {
        self.0.send(item, Reason::Channel).inspect(|()| self.0.note_move())
    }

    /// Like [`send`](Self::send), for at most `limit`.
    ///
    /// # Errors
    /// Also if there is no room by then.
    pub fn send_timeout(&self, item: T, limit: Duration) -> Result<(), SendTimeoutError<T>> {
        let Err(refusal) = self.try_send(item) else { return Ok(()) };
        giving_up_after(limit, || self.send(refusal.into_inner())).map_err(|error| match error {
            SendError::Closed(item) => SendTimeoutError::Closed(item),
            SendError::Cancelled(item) if why_given_up() == WaitError::TimedOut => {
                SendTimeoutError::TimedOut(item)
            }
            SendError::Cancelled(item) => SendTimeoutError::Cancelled(item),
        })
    }

    /// Sends the item if that needs no wait.
    ///
    /// # Errors
    /// If the channel is closed or full.
    pub fn try_send(&self, item: T) -> Result<(), TrySendError<T>> {
        self.0.try_send(item).inspect(|()| self.0.note_move())
    }

    /// Refuses further sends. Buffered items, and those of senders that wait, are still received.
    pub fn close(&self) {
        self.0.close(false);
    }

    /// Whether sends are refused.
    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}

/// Receives from a channel. Each item goes to one receiver. Dropping the last one is a
/// [`cancel`](Self::cancel).
pub struct Receiver<T>(pub(super) Arc<Channel<T>>);

impl<T> Receiver<T> {
    /// Takes the next item, suspending while there is none.
    ///
    /// # Errors
    /// If the channel is closed and empty, or if the task is cancelled and would have to wait.
    pub fn recv(&self) -> Result<T, RecvError> {
        self.0.recv(Reason::Channel).inspect(|_| self.0.note_move())
    }

    /// Like [`recv`](Self::recv), for at most `limit`.
    ///
    /// # Errors
    /// Also if no item has come by then.
    pub fn recv_timeout(&self, limit: Duration) -> Result<T, RecvTimeoutError> {
        self.try_recv().or_else(|_| giving_up_after(limit, || self.recv())).map_err(|error| {
            match error {
                RecvError::Closed => RecvTimeoutError::Closed,
                RecvError::Cancelled if why_given_up() == WaitError::TimedOut => {
                    RecvTimeoutError::TimedOut
                }
                RecvError::Cancelled => RecvTimeoutError::Cancelled,
            }
        })
    }

    /// Takes the next item if that needs no wait.
    ///
    /// # Errors
    /// If there is none.
    pub fn try_recv(&self) -> Result<T, TryRecvError> {
        self.0.try_recv().inspect(|_| self.0.note_move())
    }

    /// Receives until the channel is closed or the task is cancelled, even while items are ready.
    /// [`ensure_active`] tells the two apart.
    pub fn iter(&self) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| ensure_active().ok().and_then(|()| self.recv().ok()))
    }

    /// Closes the channel, drops the buffered items, and hands waiting senders theirs back.
    pub fn cancel(&self) {
        self.0.close(true);
    }

    /// How many items are in the buffer.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether the buffer is empty.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// The items of a [`Receiver`], or of a reference to one, as [`iter`](Receiver::iter) gives them.
#[derive(Debug)]
pub struct IntoIter<T>(Receiver<T>);

impl<T> Iterator for IntoIter<T> {
    type Item = T;

    fn next(&mut self) -> Option<T> {
        self.0.iter().next()
    }
}

impl<T> IntoIterator for Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self)
    }
}

impl<T> IntoIterator for &Receiver<T> {
    type Item = T;
    type IntoIter = IntoIter<T>;

    fn into_iter(self) -> IntoIter<T> {
        IntoIter(self.clone())
    }
}

/// `Clone`, `Drop` and `Debug` for an end that is counted in `$count`.
macro_rules! counted_end {
    ($end:ident, $count:ident, $on_last_drop:ident) => {
        impl<T> Clone for $end<T> {
            fn clone(&self) -> Self {
                self.0.$count.fetch_add(1, Ordering::Relaxed);
                Self(self.0.clone())
            }
        }

        impl<T> Drop for $end<T> {
            fn drop(&mut self) {
                if self.0.$count.fetch_sub(1, Ordering::AcqRel) == 1 {
                    self.$on_last_drop();
                }
            }
        }

        impl<T> fmt::Debug for $end<T> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                let mut fields = f.debug_struct(stringify!($end));
                fields
                    .field("len", &self.0.len())
                    .field("capacity", &self.0.capacity)
                    .finish_non_exhaustive()
            }
        }

        impl<T> std::panic::UnwindSafe for $end<T> {}
        impl<T> std::panic::RefUnwindSafe for $end<T> {}
    };
}
counted_end!(Sender, senders, close);
counted_end!(Receiver, receivers, cancel);
