//! Setting an alarm, and firing those that are due.

use super::queue::TimerQueue;
use super::wheel::Timer;
use crate::scheduler::processor::instance::{own_index, processors};
use crate::scheduler::raw_task::PendingWake;
use crate::scheduler::raw_task::{Placement, Waker};
use crate::scheduler::reactor;
use crate::sys::list::Node;
use crate::sys::moment::Moment;
use crate::sys::{Lock, fork, sharded};
use crossbeam_utils::CachePadded;
use scopeguard::defer;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering, fence};

/// A tick is 2^16 ns, near the kernel's own timer slack.
const TICK_BITS: u32 = 16;
const FIRED_PER_LOCKING: usize = 32;

struct Shard {
    timers: Lock<TimerQueue<PendingWake>>,
    /// No later than the queue's next tick, in nanoseconds. Written under the lock.
    next: AtomicU64,
}

static SHARDS: OnceLock<Box<[CachePadded<Shard>]>> = OnceLock::new();
/// When the polling carrier will look at the timers again, or one of the two values below.
static AWAITED_UNTIL: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(NO_POLLER));
const NO_POLLER: u64 = 0;
const INTERRUPTED: u64 = 1;

pub(in crate::scheduler) fn prepare(count: usize) {
    let now = Moment::now().0 >> TICK_BITS;
    let shard = |_| {
        CachePadded::new(Shard {
            timers: Lock::new(TimerQueue::new(now)),
            next: AtomicU64::new(u64::MAX),
        })
    };
    SHARDS.get_or_init(|| (0..count).map(shard).collect());
}

fn shards() -> &'static [CachePadded<Shard>] {
    SHARDS.get().expect("the runtime has started")
}

#[inline]
pub(crate) fn while_set<R>(deadline: Moment, waker: Waker, f: impl FnOnce(&PendingWake) -> R) -> R {
    let timer = Timer::new(deadline.0.div_ceil(1 << TICK_BITS), PendingWake::default());
    timer.payload.arm(waker);
    let processor = own_index();
    let shard = &shards()[processor.unwrap_or_else(|| sharded::shard() % shards().len())];
    // SAFETY: x
    unsafe { shard.insert(&timer, processor.is_some()) };
    // SAFETY: the timer was put into this shard.
    defer!(unsafe { shard.cancel(&timer) });
    f(&timer.payload)
}

impl Shard {
    fn publish_next(&self, timers: &TimerQueue<PendingWake>) -> u64 {
        let next = timers.next_tick().map_or(u64::MAX, |tick| tick << TICK_BITS);
        self.next.store(next, Ordering::Relaxed);
        next
    }

    /// # Safety
    /// The timer must stay in place until [`cancel`](Self::cancel) has returned.
    unsafe fn insert(&self, timer: &Node<Timer<PendingWake>>, from_carrier: bool) {
        let next = {
            let mut timers = self.timers.lock();
            // SAFETY: the caller's promise.
            unsafe { timers.insert(timer) };
            self.publish_next(&timers)
        };
        // Mirrors `start_wait`: either it sees this timer, or we see that it is waiting.
        fence(Ordering::SeqCst);
        let until = AWAITED_UNTIL.load(Ordering::Relaxed);
        // One interruption is enough for all who come before the poller has looked again.
        let is_first = || {
            AWAITED_UNTIL.compare_exchange(until, INTERRUPTED, Ordering::SeqCst, Ordering::SeqCst)
                != Err(INTERRUPTED)
        };
        if until == NO_POLLER && !from_carrier {
            processors().call_carrier();
        } else if next < until && is_first() {
            reactor::interrupt();
        }
    }

    /// # Safety
    /// The timer must have been inserted into this shard.
    unsafe fn cancel(&self, timer: &Node<Timer<PendingWake>>) {
        if timer.payload.is_pending() && !fork::is_child() {
            let mut timers = self.timers.lock();
            if timer.payload.is_pending() {
                // SAFETY: a timer that has not fired is still in the queue.
                unsafe { timers.remove(timer) };
            }
        }
    }

    /// Fires some of the timers that are due.
    fn fire_some(&self, now: Moment) {
        let mut wakers = [const { None }; FIRED_PER_LOCKING];
        let mut timers = self.timers.lock();
        for waker in &mut wakers {
            let Some(timer) = timers.pop_due(now.0 >> TICK_BITS) else { break };
            // SAFETY: the owner keeps the node until it sees `fired`, our last touch of it.
            unsafe {
                *waker = PendingWake::take(&raw const (&*timer.as_ptr()).payload);
            }
        }
        self.publish_next(&timers);
        drop(timers);
        wakers.iter().flatten().for_each(|waker| waker.wake_to(Placement::Due));
    }
}

/// No later than the next time that a timer needs attention.
fn next_due() -> Moment {
    Moment(
        shards().iter().map(|shard| shard.next.load(Ordering::Relaxed)).min().unwrap_or(u64::MAX),
    )
}

/// Fires due timers, starting with shard `first`.
pub(in crate::scheduler) fn fire_due(first: usize) {
    if next_due() == Moment::NEVER {
        return;
    }
    let now = Moment::now();
    let (before, from_first) = shards().split_at(first);
    for shard in from_first.iter().chain(before) {
        while shard.next.load(Ordering::Relaxed) <= now.0 {
            shard.fire_some(now);
        }
    }
}

/// By the carrier that is about to block in the reactor: gives the time to return at, no later than
/// `latest`. Any earlier timer set from now on interrupts the reactor.
pub(in crate::scheduler) fn start_wait(latest: Moment) -> Moment {
    AWAITED_UNTIL.store(u64::MAX, Ordering::Relaxed);
    fence(Ordering::SeqCst);
    let until = next_due().min(latest);
    // This fails only if somebody has already interrupted.
    let _ = AWAITED_UNTIL.compare_exchange(
        u64::MAX,
        until.0.max(INTERRUPTED),
        Ordering::SeqCst,
        Ordering::SeqCst,
    );
    until
}

pub(in crate::scheduler) fn end_wait() {
    AWAITED_UNTIL.store(NO_POLLER, Ordering::SeqCst);
}

/// Whether a carrier is blocked in the reactor.
pub(in crate::scheduler) fn is_awaited() -> bool {
    AWAITED_UNTIL.load(Ordering::SeqCst) != NO_POLLER
}
