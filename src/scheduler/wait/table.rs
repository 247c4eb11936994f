//! Fibres that wait on an address: the runtime's counterpart of the kernel's futex table.
//!
//! A bucket lists one waiter for each address, and that one lists the others in order. So however
//! many wait on one address, they do not slow another that shares their bucket.
//!
//! The kernel runs a thread soon after its wake, but a fibre waits until its waker's turn is over, and
//! by then that may have taken the lock again. So whoever wakes a *starving* waiter yields to it.

use super::parker::Parker;
use crate::scheduler::raw_task::{Reason, WaitKind, Waker, current};
use crate::scheduler::tick;
use crate::scheduler::timer::Timeout;
use crate::sys::list::{List, Node};
use crate::sys::{Lock, fork, gate};
use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering, fence};

const BUCKET_BITS: u32 = 16;

/// A waiter is starving at every so many waits in a row for one lock.
const WAITS_TO_STARVE: u32 = 4;

/// A mask that matches every waiter, or every wake.
pub(crate) const ANY: u32 = u32::MAX;

/// Until `woken` is set, the cells belong to the holder of the bucket's lock.
struct Waiter {
    key: usize,
    mask: u32,
    is_starving: bool,
    followers: UnsafeCell<List<Waiter>>,
    waker: Cell<Option<Waker>>,
    woken: AtomicBool,
}

struct Bucket {
    /// How many are listed. It changes under the lock, and lets a waker skip that.
    waiting: AtomicU32,
    leaders: Lock<List<Waiter>>,
}

impl Bucket {
    /// By the holder of the lock.
    #[inline]
    fn count(&self, change: i32) {
        let waiting = self.waiting.load(Ordering::Relaxed);
        self.waiting.store(waiting.wrapping_add_signed(change), Ordering::Relaxed);
    }
}

static BUCKETS: [Bucket; 1 << BUCKET_BITS] =
    [const { Bucket { waiting: AtomicU32::new(0), leaders: Lock::new(List::new()) } }; _];

#[inline]
fn bucket(key: usize) -> &'static Bucket {
    &BUCKETS
        [((key as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15) >> (u64::BITS - BUCKET_BITS)) as usize]
}

/// How a wait ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WaitResult {
    Woken,
    TimedOut,
    NotNeeded,
}

/// Joins the waiters on `key`, and then waits if `must_wait` says so.
///
/// A waker that changes what `must_wait` reads, fences, and calls [`wake`] is never missed.
/// `earlier_waits` is how often in a row the caller has waited on this key, perhaps to no avail.
pub(crate) fn wait(
    key: usize,
    mask: u32,
    earlier_waits: u32,
    reason: Reason,
    timeout: Timeout,
    must_wait: impl FnOnce() -> bool,
) -> WaitResult {
    wait_unless((key, mask, earlier_waits), reason, timeout, must_wait, || false)
}

/// Like [`wait`], which also ends as if its time had run out once it `gives_up`.
#[inline]
pub(crate) fn wait_unless(
    (key, mask, earlier_waits): (usize, u32, u32),
    reason: Reason,
    timeout: Timeout,
    must_wait: impl FnOnce() -> bool,
    gives_up: impl Fn() -> bool,
) -> WaitResult {
    let parker = Parker::blocking(reason);
    let waiter = Node::new(Waiter {
        key,
        mask,
        is_starving: earlier_waits % WAITS_TO_STARVE == WAITS_TO_STARVE - 1,
        followers: UnsafeCell::new(List::new()),
        waker: Cell::new(Some(parker.waker())),
        woken: AtomicBool::new(false),
    });
    let bucket = bucket(key);
    let mut leaders = bucket.leaders.lock();
    // SAFETY: the waiter stays here until it has been woken or has left. Nothing below unwinds.
    unsafe { enlist(&mut leaders, &waiter) };
    bucket.count(1);
    // The count must come before what `must_wait` reads. On x86_64 the unlock's exchange sees to
    // that, and on aarch64 the fence does.
    drop(leaders);
    crate::arch::fence_after_atomic();
    let needed = must_wait();
    let is_woken = || waiter.woken.load(Ordering::Acquire);
    let woken = needed && parker.wait(timeout, || is_woken() || gives_up()) && is_woken() || {
        let mut leaders = bucket.leaders.lock();
        is_woken() || {
            // SAFETY: a waiter that has not been woken is still listed.
            unsafe { unlist(&mut leaders, &waiter) };
            bucket.count(-1);
            false
        }
    };
    match (needed, woken) {
        (true, true) => WaitResult::Woken,
        (true, false) => WaitResult::TimedOut,
        (false, _) => {
            // A wake that we took but had no use for goes to the next in line.
            wake(key, mask, usize::from(woken));
            WaitResult::NotNeeded
        }
    }
}

/// # Safety
/// The reference must not be used once that waiter has been woken, or the bucket unlocked.
unsafe fn leader_of<'a>(leaders: &List<Waiter>, key: usize) -> Option<&'a Node<Waiter>> {
    // SAFETY: the caller's promise.
    leaders
        .iter()
        .find(|leader| leader.key == key)
        .map(|leader| unsafe { std::ptr::NonNull::from(leader).as_ref() })
}

/// # Safety
/// As for [`List::push`].
unsafe fn enlist(leaders: &mut List<Waiter>, waiter: &Node<Waiter>) {
    // SAFETY: the caller's promise, and we hold the bucket's lock.
    unsafe {
        match leader_of(leaders, waiter.key) {
            Some(leader) => (*leader.followers.get()).push(waiter),
            None => leaders.push(waiter),
        }
    }
}

/// # Safety
/// The waiter must be listed in this bucket.
unsafe fn unlist(leaders: &mut List<Waiter>, waiter: &Node<Waiter>) {
    // SAFETY: a listed waiter is its key's leader or follows it, and we hold the bucket's lock.
    unsafe {
        let leader = leader_of(leaders, waiter.key).expect("the waiter is listed");
        let followers = &mut *leader.followers.get();
        if !std::ptr::eq(leader, waiter) {
            return followers.remove(waiter);
        }
        leaders.remove(waiter);
        if let Some(successor) = followers.pop() {
            *successor.as_ref().followers.get() = std::mem::take(followers);
            leaders.push(successor.as_ref());
        }
    }
}

/// Unlists the longest waiter that matches. Gives its waker, and whether it is starving.
fn take_waker(leaders: &mut List<Waiter>, key: usize, mask: u32) -> Option<(Waker, bool)> {
    // SAFETY: we hold the bucket's lock, and setting `woken` is our last touch of the waiter.
    unsafe {
        let leader = leader_of(leaders, key)?;
        let mut in_order = std::iter::once(leader).chain((*leader.followers.get()).iter());
        let waiter = &raw const *in_order.find(|waiter| waiter.mask & mask != 0)?;
        unlist(leaders, &*waiter);
        let waker = (&*waiter).waker.take().zip(Some((&*waiter).is_starving));
        (&*waiter).woken.store(true, Ordering::Release);
        waker
    }
}

/// Wakes up to `most` waiters on `key`, and says how many. The caller must have fenced.
#[inline]
pub(crate) fn wake(key: usize, mask: u32, most: usize) -> usize {
    match bucket(key).waiting.load(Ordering::Relaxed) {
        0 => 0,
        // Bounded, or waiters that come back at once could keep us here for ever.
        waiting => wake_listed(key, mask, most.min(waiting as usize)),
    }
}

#[inline(never)]
fn wake_listed(key: usize, mask: u32, most: usize) -> usize {
    if fork::is_child() {
        return 0;
    }
    if gate::in_signal_handler() {
        defer_wake(key);
        return 0;
    }
    let (bucket, mut woken, mut any_starves) = (bucket(key), 0, false);
    while woken < most {
        let mut leaders = bucket.leaders.lock();
        let Some((waker, is_starving)) = take_waker(&mut leaders, key, mask) else { break };
        bucket.count(-1);
        drop(leaders);
        waker.wake();
        (woken, any_starves) = (woken + 1, any_starves || is_starving);
    }
    if any_starves && let Some(task) = current::virtual_thread() {
        task.yield_turn(WaitKind::Blocking);
    }
    woken
}

/// Keys that signal handlers have left for the monitor to wake, or zero.
static DEFERRED: [AtomicUsize; 32] = [const { AtomicUsize::new(0) }; _];
static DEFERRED_OVERFLOWED: AtomicBool = AtomicBool::new(false);

/// A handler may have interrupted the holder of any lock, so it takes none.
fn defer_wake(key: usize) {
    let claim =
        |slot: &AtomicUsize| slot.compare_exchange(0, key, Ordering::SeqCst, Ordering::Relaxed);
    if !DEFERRED.iter().any(|slot| claim(slot).is_ok()) {
        DEFERRED_OVERFLOWED.store(true, Ordering::SeqCst);
    }
    tick::poke();
}

/// Wakes every waiter on the keys that handlers have left. Waiters allow for needless wakes.
pub(in crate::scheduler) fn wake_deferred() {
    for slot in DEFERRED.iter().filter(|slot| slot.load(Ordering::SeqCst) != 0) {
        let key = slot.swap(0, Ordering::SeqCst);
        fence(Ordering::SeqCst);
        wake(key, ANY, usize::MAX);
    }
    if DEFERRED_OVERFLOWED.swap(false, Ordering::SeqCst) {
        for bucket in BUCKETS.iter().filter(|bucket| bucket.waiting.load(Ordering::SeqCst) != 0) {
            let keys: Vec<usize> = bucket.leaders.lock().iter().map(|leader| leader.key).collect();
            for key in keys {
                wake(key, ANY, usize::MAX);
            }
        }
    }
}
