//! Fibres that wait on an address: the runtime's counterpart of the kernel's futex table. It is an
//! array of wait queues, keyed by the address.
//!
//! The kernel runs a thread soon after it is woken. A fibre has to wait until its waker's turn is
//! over, and by then the waker may have taken the lock again. So a waiter that has lost several
//! times in a row counts as *starving*, and whoever wakes it yields to it.

use super::{Deadline, Parker, WaitQueue, Waiter};
use crate::scheduler::raw_task::{Reason, WaitKind, awaiting, current};
use crate::sys::{fork, gate};
use std::pin::pin;

const BUCKET_BITS: u32 = 16;

/// Every so many waits in a row on one address, the waiter counts as starving.
const WAITS_TO_STARVE: u32 = 4;

/// A mask that matches every waiter, or every wake.
pub(crate) const ANY: u32 = u32::MAX;

/// What a fibre waits for.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) address: usize,
    /// Only a wake whose mask shares a bit with this one ends the wait, as with
    /// `FUTEX_WAIT_BITSET`.
    pub(crate) mask: u32,
    /// How many times in a row the caller has already waited on this address.
    pub(crate) earlier_waits: u32,
}

impl Target {
    #[inline]
    pub(crate) fn new(address: usize) -> Self {
        Self { address, mask: ANY, earlier_waits: 0 }
    }
}

/// What a waker needs to know about a waiter.
struct Interest {
    mask: u32,
    is_starving: bool,
}

static BUCKETS: [WaitQueue<usize, Interest>; 1 << BUCKET_BITS] = [const { WaitQueue::new() }; _];

#[inline]
fn bucket(address: usize) -> &'static WaitQueue<usize, Interest> {
    let hash = (address as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    &BUCKETS[(hash >> (u64::BITS - BUCKET_BITS)) as usize]
}

/// How a wait ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitResult {
    Woken,
    /// The deadline came, or the waiter gave up.
    NotWoken,
    /// `must_wait` gave false.
    NotNeeded,
}

/// Joins the waiters on an address. Then, if `must_wait` returns true, waits until it is woken, the
/// deadline comes, or `gives_up` returns true.
///
/// No wake is missed, as long as the waker changes what `must_wait` reads, fences, and then calls
/// [`wake`].
#[inline]
pub(crate) fn wait(
    Target { address, mask, earlier_waits }: Target,
    reason: Reason,
    deadline: Deadline,
    must_wait: impl FnOnce() -> bool,
    gives_up: impl Fn() -> bool,
) -> WaitResult {
    let parker = Parker::blocking(reason);
    awaiting::note_address(current::owner(), address);
    let is_starving = earlier_waits % WAITS_TO_STARVE == WAITS_TO_STARVE - 1;
    let mut waiter = pin!(Waiter::new(bucket(address), address, Interest { mask, is_starving }));
    waiter.as_mut().enqueue(parker.waker());
    if !must_wait() {
        if !waiter.leave() {
            // A waker has picked us, and we have no use for its wake. Another waiter may need it.
            wake(address, mask, 1);
        }
        return WaitResult::NotNeeded;
    }
    parker.wait(deadline, || !waiter.is_queued() || gives_up());
    if waiter.leave() { WaitResult::NotWoken } else { WaitResult::Woken }
}

/// Wakes up to `most` waiters on an address, and says how many it woke. The caller must have
/// fenced.
#[inline]
pub(crate) fn wake(address: usize, mask: u32, most: usize) -> usize {
    match bucket(address).len() {
        0 => 0,
        // Without this bound, waiters that come straight back could keep us here for ever.
        waiting => wake_queued(address, mask, most.min(waiting)),
    }
}

#[inline(never)]
fn wake_queued(address: usize, mask: u32, most: usize) -> usize {
    if fork::is_child() {
        return 0;
    }
    // A waiter that has been taken from its queue must be woken at once.
    let closed = gate::close();
    let (mut woken, mut any_starves) = (0, false);
    let mut accept = |waiter: &mut Interest| {
        let matches = waiter.mask & mask != 0;
        any_starves |= matches && waiter.is_starving;
        matches
    };
    while woken < most
        && let Some(waker) = bucket(address).pop(address, &mut accept)
    {
        waker.wake();
        woken += 1;
    }
    drop(closed);
    if any_starves && let Some(task) = current::virtual_thread() {
        task.yield_turn(WaitKind::Blocking);
    }
    woken
}
