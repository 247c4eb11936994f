//! Setting a timer for the length of a wait, on whichever clock its deadline names.

use super::{Deadline, virtual_time};
use crate::scheduler::raw_task::{PendingWake, Waker, current};
use crate::scheduler::{VirtualClock, runtime};
use crate::sys::{fork, moment::Moment, parker::ThreadParker, sharded};
use crate::thread_state::baseline;
use scopeguard::defer;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// A timer that has been set.
pub(crate) enum Timer<'a> {
    Real(&'a PendingWake),
    /// The clock, and the timer's key there.
    Virtual(&'a dyn VirtualClock, (Duration, u64)),
    /// A [`TimerThread`] sleeps until this moment.
    OwnThread(Moment),
}

impl Timer<'_> {
    #[inline]
    pub(crate) fn has_fired(&self) -> bool {
        match self {
            Self::Real(wake) => !wake.is_pending(),
            Self::Virtual(clock, key) => !clock.is_pending(*key),
            Self::OwnThread(moment) => moment.has_passed(),
        }
    }
}

/// Runs `f` with a timer set that wakes `waker` at the deadline. The runtime must have started.
// If this were inlined, a wait with no deadline would also have a timer in its frame. Each parked
// task keeps its frames, so that could cost it another page of stack.
#[inline(never)]
pub(crate) fn with_timer<R>(
    deadline: Deadline,
    waker: Waker,
    f: impl FnOnce(&Timer<'_>) -> R,
) -> R {
    if let Some((clock, at)) = on_virtual_clock(deadline) {
        let key = clock.set(at, Box::new(move || waker.wake()));
        defer!(clock.cancel(key));
        return f(&Timer::Virtual(&*clock, key));
    }
    let moment = deadline.moment();
    if fork::is_child() {
        let _thread = TimerThread::start(moment, waker);
        return f(&Timer::OwnThread(moment));
    }
    let (runtime, own) = (runtime::get(), runtime::own_processor());
    let all = &runtime.processors.all;
    let timers = &own.unwrap_or_else(|| &all[sharded::shard() % all.len()]).timers;
    timers.while_set(moment, waker, |wake| {
        match runtime.poller_deadline.note_timer(timers.next_due()) {
            Some(true) => runtime.reactor.interrupt(),
            // A carrier looks at the timers by itself before it goes idle. Another thread must make
            // sure that some carrier will.
            None if own.is_none() => runtime.processors.wake_carrier(),
            _ => {}
        }
        f(&Timer::Real(wake))
    })
}

/// The test's clock and the time there, if the deadline is in virtual time.
#[inline]
fn on_virtual_clock(deadline: Deadline) -> Option<(Arc<dyn VirtualClock>, Duration)> {
    match deadline {
        Deadline::Virtual(at) => Some((current::virtual_clock()?, at)),
        Deadline::OnClock(id, time) => {
            let clock = virtual_time::clock()?;
            let at = clock.now().saturating_add(time.saturating_sub(clock.read(id)?));
            Some((clock, at))
        }
        Deadline::At(_) | Deadline::Paused { .. } => None,
    }
}

/// A forked child has no carriers to fire timers, so each timer there gets a thread. If the OS
/// refuses that thread, the timer wakes nobody. Dropping this value cancels the timer.
struct TimerThread(Arc<(ThreadParker, AtomicBool)>);

impl TimerThread {
    #[cold]
    fn start(moment: Moment, waker: Waker) -> Self {
        let shared = Arc::new((ThreadParker::new(), AtomicBool::new(false)));
        let theirs = shared.clone();
        let _ = baseline::spawn_thread(c"fibreloom-timer", move || {
            let (parker, is_cancelled) = &*theirs;
            while !is_cancelled.load(Ordering::Acquire) {
                if moment.has_passed() {
                    return waker.wake();
                }
                parker.park(moment);
            }
        });
        Self(shared)
    }
}

impl Drop for TimerThread {
    fn drop(&mut self) {
        let (parker, is_cancelled) = &*self.0;
        is_cancelled.store(true, Ordering::Release);
        parker.unpark();
    }
}
