//! How a carrier, which is Go's M, finds its next task. This is like Go's `findRunnable`.
//!
//! While tasks sit in other processors' run-next places, one idle carrier is the *watcher*. It
//! wakes every 50 µs, and steals such a task if its own carrier has not run it meanwhile.

use super::processors::{PollLimit, Processor, Processors};
use super::state::Phase;
use crate::scheduler::run_queue::{Queued, Taken};
use crate::sys::moment::Moment;
use crate::sys::sync::{Ordering, fence};
use std::time::Duration;

/// A busy carrier polls the timers and descriptors after this many turns, and at each tick.
const TURNS_PER_POLL: u32 = 61;
/// How long the watcher sleeps between two looks at the run-next places.
const WATCH_PERIOD: Duration = Duration::from_micros(50);

/// What a carrier remembers from one search to the next.
pub(crate) struct Search<'a, T: Queued, C> {
    processors: &'a Processors<T>,
    own: &'a Processor<T>,
    coarse_now: C,
    until_poll: u32,
    last_poll: Moment,
    /// The version of each processor's run-next place when this carrier last went idle.
    seen_next: Box<[u32]>,
}

impl<'a, T: Queued, C: Fn() -> Moment> Search<'a, T, C> {
    /// The caller must have been given the processor, by `start_carrier` or by `end_turn`.
    pub(crate) fn new(processors: &'a Processors<T>, index: usize, coarse_now: C) -> Self {
        Self {
            processors,
            own: &processors.all[index],
            coarse_now,
            until_poll: 0,
            last_poll: Moment(0),
            seen_next: vec![0; processors.all.len()].into(),
        }
    }

    /// Queues the task that has just `yielded`, if there is one, and returns the task to run next.
    /// It waits for as long as that takes. The processor is `Scheduling` afterwards. It returns
    /// `None` if the carrier has given the processor up instead.
    #[inline(always)]
    pub(crate) fn next_task(&mut self, yielded: Option<T>) -> Option<T> {
        if self.own.state.phase() != Phase::Scheduling {
            // A processor's first carrier starts out searching.
            return self.finish_search();
        }
        let now = (self.coarse_now)();
        self.poll_if_due(now);
        let Some(Taken { task, moved_others }) =
            self.own.queue.pop(yielded, &self.processors.global, now)
        else {
            self.own.state.start_search();
            self.processors.idle.count_search();
            return self.finish_search();
        };
        if moved_others {
            self.processors.wake_after_push();
        }
        Some(task)
    }

    fn finish_search(&mut self) -> Option<T> {
        let task = self.search()?;
        self.own.state.end_search();
        self.processors.idle.uncount_search();
        if self.processors.any_queued() || self.needs_watcher() {
            self.processors.wake_carrier();
        }
        Some(task)
    }

    #[inline(always)]
    fn poll_if_due(&mut self, now: Moment) {
        if self.until_poll > 0 && now == self.last_poll {
            self.until_poll -= 1;
        } else {
            self.poll(now);
        }
    }

    /// Between the monitor's ticks, a poll takes only one batch of epoll events. The other events
    /// stay in the kernel, which keeps them in order and keeps their tasks out of the global queue.
    /// The first poll after a tick takes all the events, so that long turns cannot leave any
    /// waiting.
    fn poll(&mut self, now: Moment) {
        let limit = if now == self.last_poll { PollLimit::Batch } else { PollLimit::All };
        (self.until_poll, self.last_poll) = (TURNS_PER_POLL, now);
        self.processors.driver.poll(self.own.index, limit);
        let Processor { queue, .. } = self.own;
        if queue.len() + usize::from(queue.has_next()) + self.processors.global.len() > 1 {
            self.processors.wake_carrier();
        }
    }

    /// Looks everywhere, and goes idle in between, until there is a task.
    #[inline(never)]
    fn search(&mut self) -> Option<T> {
        loop {
            self.processors.driver.poll(self.own.index, PollLimit::Batch);
            if let Some(task) = self.find() {
                return Some(task);
            }
            if !self.idle() {
                return None;
            }
            if let Some(task) = self.find().or_else(|| self.steal_stuck_next()) {
                return Some(task);
            }
        }
    }

    fn find(&self) -> Option<T> {
        let global = &self.processors.global;
        if let Some(taken) = self.own.queue.pop(None, global, (self.coarse_now)()) {
            return Some(taken.task);
        }
        let taken =
            self.others().find_map(|other| self.own.queue.steal_from(&other.queue, global))?;
        self.own.steals.fetch_add(1, Ordering::Relaxed);
        Some(taken.task)
    }

    /// Takes a task that has been in another processor's run-next place since we went idle.
    fn steal_stuck_next(&self) -> Option<T> {
        let task =
            self.others().find_map(|other| other.queue.steal_next(self.seen_next[other.index]))?;
        self.own.steals.fetch_add(1, Ordering::Relaxed);
        Some(task)
    }

    fn others(&self) -> impl Iterator<Item = &'a Processor<T>> + use<'a, T, C> {
        let (before, from_own) = self.processors.all.split_at(self.own.index);
        from_own[1..].iter().chain(before).map(|other| &**other)
    }

    fn needs_watcher(&self) -> bool {
        !self.processors.has_watcher.load(Ordering::Relaxed) && self.processors.any_next()
    }

    /// Makes this carrier the watcher, if run-next places are in use and there is no watcher yet.
    fn become_watcher(&mut self) -> bool {
        let mut in_use = false;
        for other in self.others() {
            let version = other.queue.next_version();
            in_use |= other.queue.has_next() || version != self.seen_next[other.index];
            self.seen_next[other.index] = version;
        }
        in_use && !self.processors.has_watcher.swap(true, Ordering::SeqCst)
    }

    /// Blocks until this carrier is woken or has something to do. It is searching before and after.
    /// This returns false if the carrier has given its processor up instead.
    fn idle(&mut self) -> bool {
        let watches = self.become_watcher();
        let (Processors { idle, driver, .. }, own) = (self.processors, self.own);
        let leave = || idle.leave(own.index, &own.state);
        driver.before_sleep();
        let polls = idle.enter(own.index, &own.state);
        // A task that was queued while we still counted as searching has woken no carrier. So we
        // must look once more before we block.
        if !(self.processors.any_queued() || own.queue.has_next() || self.needs_watcher()) {
            let deadline = if watches { Moment::after(WATCH_PERIOD) } else { Moment::NEVER };
            if polls {
                driver.wait(own.index, deadline, &|| own.state.phase() != Phase::Polling, &leave);
            } else if !watches && driver.wants_idle_carrier() && own.state.vacate() {
                return false;
            } else {
                own.parker.park(deadline);
            }
        }
        leave();
        if watches {
            self.processors.has_watcher.store(false, Ordering::Relaxed);
            fence(Ordering::SeqCst);
        }
        driver.note_activity();
        true
    }
}
