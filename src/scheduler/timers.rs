//! Alarms, in one agenda for each seat. They never fire early.

use super::agenda::Agenda;
use super::wheel::Timer;
use super::{VirtualClock, Waker, current, reactor, seats};
use crate::sys::clock::Moment;
use crate::sys::list::Node;
use crate::sys::{Lock, fork, host};
use crossbeam_utils::CachePadded;
use scopeguard::defer;
use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering, fence};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

/// A tick is 2^16 ns, near the kernel's own timer slack.
const TICK_BITS: u32 = 16;
const FIRED_PER_LOCKING: usize = 32;

/// When a wait gives up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Timeout {
    /// At a moment of real time.
    At(Moment),
    /// After a time on the task's own clock, which is virtual under a test dispatcher.
    After(Duration),
}

impl Timeout {
    pub(crate) const NEVER: Self = Self::At(Moment::NEVER);

    /// The deadline in real time, if the wait starts now.
    pub(crate) fn deadline(self) -> Moment {
        match self {
            Self::At(deadline) => deadline,
            Self::After(time) => Moment::after(time),
        }
    }
}

/// Once `fired` is set the agenda is done with the node. Until then `waker` belongs to the agenda.
pub(crate) struct Bell {
    waker: Cell<Option<Waker>>,
    fired: AtomicBool,
}

struct Shard {
    agenda: Lock<Agenda<Bell>>,
    /// No later than the agenda's next tick, in nanoseconds. Written under the lock.
    next: AtomicU64,
}

static SHARDS: OnceLock<Box<[CachePadded<Shard>]>> = OnceLock::new();
/// When the carrier in the reactor will look at the timers again. Zero if none is there.
static WATCHED_UNTIL: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));

pub(super) fn prepare(count: usize) {
    let now = Moment::now().0 >> TICK_BITS;
    let shard = |_| {
        CachePadded::new(Shard {
            agenda: Lock::new(Agenda::new(now)),
            next: AtomicU64::new(u64::MAX),
        })
    };
    SHARDS.get_or_init(|| (0..count).map(shard).collect());
}

fn shards() -> &'static [CachePadded<Shard>] {
    SHARDS.get().expect("the runtime has started")
}

/// A pending wake.
pub(crate) enum Alarm<'a> {
    Real(&'a Bell),
    Virtual(&'a dyn VirtualClock, (Duration, u64)),
    /// In a forked child nobody rings, but the time still passes.
    Silent(Moment),
}

impl Alarm<'_> {
    #[inline]
    pub(crate) fn has_fired(&self) -> bool {
        match self {
            Self::Real(bell) => bell.fired.load(Ordering::Acquire),
            Self::Virtual(clock, key) => !clock.is_pending(*key),
            Self::Silent(deadline) => deadline.has_passed(),
        }
    }
}

/// Runs `f` with an alarm set to wake `waker`. The runtime must have started.
// Out of line, so that a wait with no limit has no timer in its frame: a shallow stack saves a page.
#[inline(never)]
pub(crate) fn with_alarm<R>(timeout: Timeout, waker: Waker, f: impl FnOnce(&Alarm<'_>) -> R) -> R {
    if let Timeout::After(time) = timeout
        && let Some(clock) = task_clock()
    {
        let key = clock.set(time, waker);
        defer!(clock.cancel(key));
        return f(&Alarm::Virtual(&*clock, key));
    }
    let deadline = timeout.deadline();
    if fork::is_child() {
        return f(&Alarm::Silent(deadline));
    }
    let bell = Bell { waker: Cell::new(Some(waker)), fired: AtomicBool::new(false) };
    let timer = Timer::new(deadline.0.div_ceil(1 << TICK_BITS), bell);
    let seat = seats::own_index();
    let shard = &shards()[seat.unwrap_or_else(|| host::shard() % shards().len())];
    // SAFETY: the guard below takes the timer out before it is dropped. Stacks are never freed
    // without being unwound.
    unsafe { shard.insert(&timer, seat.is_some()) };
    // SAFETY: the timer was put into this shard.
    defer!(unsafe { shard.cancel(&timer) });
    f(&Alarm::Real(&timer.payload))
}

fn task_clock() -> Option<Arc<dyn VirtualClock>> {
    current::task()?.with_route(|route| route.clock())
}

impl Shard {
    fn publish_next(&self, agenda: &Agenda<Bell>) -> u64 {
        let next = agenda.next_tick().map_or(u64::MAX, |tick| tick << TICK_BITS);
        self.next.store(next, Ordering::Relaxed);
        next
    }

    /// # Safety
    /// The timer must stay in place until [`cancel`](Self::cancel) has returned.
    unsafe fn insert(&self, timer: &Node<Timer<Bell>>, from_carrier: bool) {
        let next = {
            let mut agenda = self.agenda.lock();
            // SAFETY: the caller's promise.
            unsafe { agenda.insert(timer) };
            self.publish_next(&agenda)
        };
        // Mirrors `start_watch`: either it sees this timer, or we see that it is watching.
        fence(Ordering::SeqCst);
        let until = WATCHED_UNTIL.load(Ordering::Relaxed);
        // One interruption is enough for all who come before the watcher has looked again.
        let is_first = || {
            WATCHED_UNTIL.compare_exchange(until, 1, Ordering::SeqCst, Ordering::SeqCst) != Err(1)
        };
        if until == 0 && !from_carrier {
            seats::call_carrier();
        } else if next < until && is_first() {
            reactor::interrupt();
        }
    }

    /// # Safety
    /// The timer must have been inserted into this shard.
    unsafe fn cancel(&self, timer: &Node<Timer<Bell>>) {
        if !timer.payload.fired.load(Ordering::Acquire) && !fork::is_child() {
            let mut agenda = self.agenda.lock();
            if !timer.payload.fired.load(Ordering::Relaxed) {
                // SAFETY: a timer that has not fired is still in the agenda.
                unsafe { agenda.remove(timer) };
            }
        }
    }

    /// Fires some of the timers that are due.
    fn fire_some(&self, now: Moment) {
        let mut wakers = [const { None }; FIRED_PER_LOCKING];
        let mut agenda = self.agenda.lock();
        for waker in &mut wakers {
            let Some(timer) = agenda.pop_due(now.0 >> TICK_BITS) else { break };
            // SAFETY: the owner keeps the node until it sees `fired`, our last touch of it.
            unsafe {
                *waker = timer.as_ref().payload.waker.take();
                timer.as_ref().payload.fired.store(true, Ordering::Release);
            }
        }
        self.publish_next(&agenda);
        drop(agenda);
        wakers.iter().flatten().for_each(Waker::wake);
    }
}

/// No later than the next time that a timer needs attention.
pub(super) fn next_due() -> Moment {
    Moment(
        shards().iter().map(|shard| shard.next.load(Ordering::Relaxed)).min().unwrap_or(u64::MAX),
    )
}

/// Fires due timers, starting with shard `first`.
pub(super) fn fire_due(first: usize) {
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
pub(super) fn start_watch(latest: Moment) -> Moment {
    WATCHED_UNTIL.store(u64::MAX, Ordering::Relaxed);
    fence(Ordering::SeqCst);
    let until = next_due().min(latest);
    // This fails only if somebody has already interrupted.
    let _ = WATCHED_UNTIL.compare_exchange(
        u64::MAX,
        until.0.max(1),
        Ordering::SeqCst,
        Ordering::SeqCst,
    );
    until
}

pub(super) fn end_watch() {
    WATCHED_UNTIL.store(0, Ordering::SeqCst);
}

/// Whether a carrier is blocked in the reactor.
pub(super) fn is_watched() -> bool {
    WATCHED_UNTIL.load(Ordering::SeqCst) != 0
}
