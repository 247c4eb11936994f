//! Calls that must use something in the kernel one at a time.
//!
//! The call at the front of a resource's wait queue has the resource, and it stays in the queue
//! until it returns. The queues are keyed by the resource and not kept in a descriptor's record,
//! because many descriptors can name one resource.

use super::interrupt;
use crate::scheduler::{Deadline, Parker, Reason, WaitQueue, Waiter};
use crate::sys::{Errno, fork};
use scopeguard::defer;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::pin::pin;

/// What the calls compete for.
#[derive(Clone, Copy, PartialEq, Hash)]
pub(super) enum Resource {
    /// The right to write to a terminal.
    Terminal { device: u32, is_master: bool },
    /// The right to wait for a lock. `file` is a device and an inode, and `request` encodes the
    /// lock's kind and range.
    FileLock { file: (u64, u64), request: [i64; 4] },
    /// The right to wait for children. The fields are the arguments of `waitid`.
    Children { kind: u32, id: u32, options: i32 },
    /// The right to wait for room in the backlog of the Unix socket whose address has this hash.
    Backlog { address: u64 },
    /// The right to check that a file is ready and then use that readiness up.
    Readiness { inode: u64, events: i16 },
}

fn queue(resource: Resource) -> &'static WaitQueue<Resource> {
    static QUEUES: [WaitQueue<Resource>; 64] = [const { WaitQueue::new() }; _];
    &QUEUES[hash(resource) as usize % QUEUES.len()]
}

pub(super) fn hash(value: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one(value)
}

/// Runs `call` once every earlier call for the same resource has returned.
///
/// If the resource is a [`Readiness`](Resource::Readiness), this does not wait for an earlier call,
/// and fails with `EAGAIN`. That call may use the readiness up, so the caller should go back to
/// waiting for the file.
pub(super) fn run<R>(
    resource: Resource,
    reason: Reason,
    call: impl FnOnce() -> Result<R, Errno>,
) -> Result<R, Errno> {
    run_by(Deadline::NEVER, resource, reason, call)
}

/// Like [`run`], but it fails with `EAGAIN` if the call's turn has not come by the deadline.
pub(super) fn run_by<R>(
    deadline: Deadline,
    resource: Resource,
    reason: Reason,
    call: impl FnOnce() -> Result<R, Errno>,
) -> Result<R, Errno> {
    if fork::is_child() {
        // The queue may hold calls of the parent's, which will never return here.
        return call();
    }
    let (queue, parker) = (queue(resource), Parker::blocking(reason));
    let waits = !matches!(resource, Resource::Readiness { .. });
    let mut waiter = pin!(Waiter::new(queue, resource, ()));
    waiter.as_mut().enqueue(parker.waker());
    defer! {
        waiter.leave();
        if waits && let Some(next) = queue.first_waker(resource) {
            next.wake();
        }
    }
    if waits {
        interrupt::wait(&parker, deadline, None, || waiter.is_first())?;
    }
    if !waiter.is_first() {
        return Err(Errno::AGAIN);
    }
    call()
}
