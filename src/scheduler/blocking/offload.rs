//! Making a call on a helper, while the virtual thread that wants it parks.

use super::queue::{BlockingQueue, BorrowedJob};
use crate::fibre;
use crate::scheduler::raw_task::{PendingWake, Reason};
use crate::scheduler::wait::{Deadline, Parker};
use crate::sys::{Errno, gate, list::Node};
use crate::thread_state::rights;
use std::{mem, ptr::NonNull};

/// Makes the call on a helper, and carries its `errno` back.
///
/// # Safety
/// `call` and its result must be fit for use on another thread. It must neither suspend nor unwind.
pub(crate) unsafe fn offload<R>(queue: BlockingQueue, call: impl FnOnce() -> R) -> R {
    if !rights::own().are_runtimes() {
        // A helper would make the call with other rights.
        let _closed = gate::close();
        // SAFETY: `call` does not suspend, and may run with any thread's thread-locals.
        return unsafe { fibre::on_home_tls(call) };
    }
    let reason = if queue == BlockingQueue::Names { Reason::NameLookup } else { Reason::File };
    let push = |job: &_| {
        // SAFETY: `await_job` keeps the job in place, and `call` may run on any thread.
        if !unsafe { queue.push(job) } {
            // No helper can be had, so the carrier runs the queue's jobs itself.
            let _closed = gate::close();
            // SAFETY: no job in the queue suspends or unwinds.
            unsafe { fibre::on_home_tls(|| while queue.run_one() {}) };
        }
        true
    };
    await_job(reason, call, push).expect("the job was queued")
}

/// Like [`offload`], for a call that may never return and so needs a helper to itself. It gives
/// `None` if `most` helpers are in such calls already, or if no thread with the caller's rights can
/// be had.
///
/// # Safety
/// As for [`offload`].
pub(crate) unsafe fn try_offload<R>(
    reason: Reason,
    most: usize,
    call: impl FnOnce() -> R,
) -> Option<R> {
    if !rights::own().are_runtimes() {
        return None;
    }
    // SAFETY: `await_job` keeps the job in place, and `call` may run on any thread.
    await_job(reason, call, |job| unsafe { BlockingQueue::Waits.push_with_helper(job, most) })
}

/// Wraps the call in a job and passes that to `push`. If `push` says that it has queued the job,
/// this parks until the job is done.
fn await_job<R>(
    reason: Reason,
    call: impl FnOnce() -> R,
    push: impl FnOnce(&Node<BorrowedJob>) -> bool,
) -> Option<R> {
    let (mut call, mut result, mut errno) = (Some(call), None, Errno::last());
    let mut function = || {
        errno.set();
        result = call.take().map(|call| call());
        errno = Errno::last();
    };
    let function: NonNull<dyn FnMut() + '_> = NonNull::from(&mut function);
    // SAFETY: only the lifetime changes, and we wait below until the job is done.
    let function: NonNull<dyn FnMut()> = unsafe { mem::transmute(function) };
    let job = Node::new(BorrowedJob { function, done: PendingWake::default() });
    let parker = Parker::blocking(reason);
    job.done.arm(parker.waker());
    if push(&job) {
        parker.wait(Deadline::NEVER, || !job.done.is_pending());
        errno.set();
    }
    result
}
