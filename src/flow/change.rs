//! Waiting for the next change of something that a lock guards.

use crate::Cancelled;
use crate::channel::{self, Overflow, Receiver, RecvError, Sender};

/// A channel that is closed to announce the change. It exists only while somebody waits, so announcing costs no more
/// than the wakes that it makes.
#[derive(Default)]
pub(super) struct Change(Option<(Sender<()>, Receiver<()>)>);

/// Drop it with the lock free.
#[must_use = "dropping it wakes the waiters"]
pub(super) struct Announcement(#[expect(dead_code, reason = "it is only dropped")] Change);

/// Wait on it with the lock free.
pub(super) struct Next(Receiver<()>);

impl Change {
    pub(super) fn next(&mut self) -> Next {
        Next(self.0.get_or_insert_with(|| channel::internal(0, Overflow::Suspend)).1.clone())
    }

    pub(super) fn announce(&mut self) -> Announcement {
        Announcement(std::mem::take(self))
    }
}

impl Next {
    pub(super) fn wait(self) -> Result<(), Cancelled> {
        if self.0.recv() == Err(RecvError::Cancelled) { Err(Cancelled) } else { Ok(()) }
    }
}
