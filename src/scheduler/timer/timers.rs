//! One processor's timers.

use super::queue::TimerQueue;
use super::wheel::TimerNode;
use crate::scheduler::raw_task::{PendingWake, Placement, Waker};
use crate::sys::{Lock, fork, moment::Moment};
use scopeguard::defer;
use std::sync::atomic::{AtomicU64, Ordering};

/// Timers count time in steps of 2^16 ns, which is near the kernel's own timer slack.
const STEP_BITS: u32 = 16;
const FIRED_PER_LOCKING: usize = 32;

pub(crate) struct Timers {
    queue: Lock<TimerQueue<PendingWake>>,
    /// No timer is due before this moment. It is written under the lock, and read without it.
    next_due: AtomicU64,
}

impl Timers {
    pub(crate) fn new() -> Self {
        let queue = TimerQueue::new(Moment::now().0 >> STEP_BITS);
        Self { queue: Lock::new(queue), next_due: AtomicU64::new(Moment::NEVER.0) }
    }

    pub(crate) fn next_due(&self) -> Moment {
        Moment(self.next_due.load(Ordering::Relaxed))
    }

    fn publish_next_due(&self, queue: &TimerQueue<PendingWake>) {
        let next = queue.next_step().map_or(Moment::NEVER.0, |step| step << STEP_BITS);
        self.next_due.store(next, Ordering::Relaxed);
    }

    /// Runs `f` while a timer is set that wakes `waker` at `due`. The timer lives in this frame,
    /// and its wake is pending until it fires.
    pub(crate) fn while_set<R>(
        &self,
        due: Moment,
        waker: Waker,
        f: impl FnOnce(&PendingWake) -> R,
    ) -> R {
        let timer = TimerNode::new(due.0.div_ceil(1 << STEP_BITS), PendingWake::default());
        timer.payload.arm(waker);
        let mut queue = self.queue.lock();
        // SAFETY: the guard below takes the timer out before this frame ends. A stack is never
        // freed without being unwound.
        unsafe { queue.insert(&timer) };
        self.publish_next_due(&queue);
        drop(queue);
        defer! {
            // In a forked child, the lock may be held by a thread that was not copied.
            if timer.payload.is_pending() && !fork::is_child() {
                let mut queue = self.queue.lock();
                if timer.payload.is_pending() {
                    // SAFETY: a timer that has not fired is still in this queue.
                    unsafe { queue.remove(&timer) };
                }
            }
        }
        f(&timer.payload)
    }

    /// Wakes the owner of each timer that is due. It holds no lock while it wakes them.
    pub(crate) fn fire_due(&self, now: Moment) {
        while self.next_due() <= now {
            let mut wakers = [const { None }; FIRED_PER_LOCKING];
            let mut queue = self.queue.lock();
            for waker in &mut wakers {
                let Some(timer) = queue.pop_due(now.0 >> STEP_BITS) else { break };
                // SAFETY: the timer has just left the queue, where its wake was pending.
                *waker = unsafe { PendingWake::take(&raw const timer.as_ref().payload) };
            }
            self.publish_next_due(&queue);
            drop(queue);
            for waker in wakers.iter().flatten() {
                waker.wake_to(Placement::Due);
            }
        }
    }
}
