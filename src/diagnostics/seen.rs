//! What a dump has seen of an OS thread.

use crate::scheduler::{Awaited, Party, Reason};
use std::num::NonZero;

#[derive(Clone, Default)]
pub(super) struct SeenThread {
    pub(super) id: u32,
    pub(super) name: String,
    /// The return addresses of whatever stack it was on. It may have given none.
    pub(super) addresses: Vec<usize>,
    /// The task whose stack that was.
    pub(super) task: Option<NonZero<u64>>,
    /// The task whose thread-locals were in effect.
    pub(super) owner: Option<NonZero<u64>>,
    /// The system call that it was blocked in.
    pub(super) call: Option<Call>,
    /// What that call waits for, if it is glibc's wait for a mutex or for a thread.
    pub(super) awaited: Option<Awaited>,
}

impl SeenThread {
    /// Who is held up while the thread blocks.
    pub(super) fn party(&self) -> Option<Party> {
        self.owner.map(Party::Task).or(Party::thread(self.id))
    }
}

/// A system call that a thread is blocked in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Call {
    pub(super) number: i64,
    pub(super) arguments: [usize; 6],
    pub(super) stack_pointer: usize,
    pub(super) instruction: usize,
    /// What it waits for, in the words that a dump uses for a task.
    pub(super) reason: Option<Reason>,
}

impl Call {
    pub(super) fn futex_address(&self) -> Option<usize> {
        (self.reason == Some(Reason::Futex)).then_some(self.arguments[0])
    }
}
