//! Calls that cannot be polled run on a helper, while their virtual thread parks.

use super::parker::Parker;
use crate::scheduler::pool::helpers::{BorrowedCall, Helpers};
use crate::scheduler::task::Reason;
use crate::scheduler::time::Timeout;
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
    let (mut call, mut result, mut errno) = (Some(call), None, Errno::last());
    let mut function = || {
        errno.set();
        result = call.take().map(|call| call());
        errno = Errno::last();
    };
    let reason = if helpers == Helpers::Names { Reason::NameLookup } else { Reason::File };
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
    // SAFETY: the node stays here until it is done. The queued calls are all like ours.
    unsafe {
        if !helpers.post_borrowed(&node) {
            // With no thread to be had, the carrier itself serves.
            let _closed = gate::close();
            crate::fibre::on_home_tls(|| while helpers.help_once() {});
        }
    }
    parker.wait(Timeout::NEVER, || node.done.load(Ordering::Acquire));
    errno.set();
    result.expect("the call is done")
}
