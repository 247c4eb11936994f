//! Calls that cannot be polled run on a helper, while their virtual thread parks.

use super::parker::Parker;
use crate::scheduler::Deadline;
use crate::scheduler::pool::helpers::{self, BorrowedCall, Helpers};
use crate::scheduler::raw_task::Reason;
use crate::sys::list::Node;
use crate::sys::{Errno, gate};
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};

/// Makes the call on another thread, and carries its `errno` back.
///
/// # Safety
/// `call` and its result must be fit for use on another thread. It must neither suspend nor unwind.
pub(crate) unsafe fn offload<R>(helpers: Helpers, call: impl FnOnce() -> R) -> R {
    let reason = if helpers == Helpers::Names { Reason::NameLookup } else { Reason::File };
    // SAFETY: the caller's promise, and the queued calls are all like ours.
    let post = |node: &_| unsafe {
        if !helpers.post_borrowed(node) {
            // With no thread to be had, the carrier itself serves.
            let _closed = gate::close();
            crate::fibre::on_home_tls(|| while helpers.help_once() {});
        }
        true
    };
    lending(reason, call, post).expect("it has been posted")
}

/// Like [`offload`], for a call that may never return, and so gets a thread of its own. `None` if
/// there are `most` such already, or none can be had.
///
/// # Safety
/// As for [`offload`].
pub(crate) unsafe fn offload_at_once<R>(
    reason: Reason,
    most: usize,
    call: impl FnOnce() -> R,
) -> Option<R> {
    // SAFETY: the caller's promise.
    lending(reason, call, |node| unsafe { helpers::lend_to(node, most) })
}

/// Shows `post` the call, which stays in place until it is done if that says that it will be made.
fn lending<R>(
    reason: Reason,
    call: impl FnOnce() -> R,
    post: impl FnOnce(&Node<BorrowedCall>) -> bool,
) -> Option<R> {
    let (mut call, mut result, mut errno) = (Some(call), None, Errno::last());
    let mut function = || {
        errno.set();
        result = call.take().map(|call| call());
        errno = Errno::last();
    };
    let parker = Parker::blocking(reason);
    let function: NonNull<dyn FnMut() + '_> = NonNull::from(&mut function);
    let node = Node::new(BorrowedCall {
        // SAFETY: only the lifetime changes, and we wait below until the call is done.
        function: unsafe {
            std::mem::transmute::<NonNull<dyn FnMut() + '_>, NonNull<dyn FnMut()>>(function)
        },
        waker: Cell::new(Some(parker.waker())),
        done: AtomicBool::new(false),
    });
    if post(&node) {
        parker.wait(Deadline::NEVER, || node.done.load(Ordering::Acquire));
        errno.set();
    }
    result
}
