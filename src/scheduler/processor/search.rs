//! How a carrier comes by its next task.

use super::processors::{Gather, Processor, Processors};
use super::state::Phase;
use crate::scheduler::run_queue::{Queued, Taken};
use crate::sys::moment::Moment;
use crate::sys::sync::{Ordering, SEARCH_SPINS, fence};
use std::time::Duration;

/// A busy carrier looks at timers and descriptors after this many turns, and at each tick.
const TURNS_PER_GATHER: u32 = 61;
/// Of the carriers that search at once, only so many linger. Each look reads a line of every other processor.
const MOST_LINGERING: isize = 2;
const NAP: Duration = Duration::from_micros(50);

/// The thread that holds a processor.
pub(crate) struct Carrier<'a, T: Queued, C> {
    processors: &'a Processors<T>,
    own: &'a Processor<T>,
    coarse_now: C,
    until_gather: u32,
    last_gather: Moment,
    /// The version of each run-next slot when we last went idle.
    seen_next: Box<[u32]>,
}

impl<'a, T: Queued, C: Fn() -> Moment> Carrier<'a, T, C> {
    /// The caller must have been given the processor, by `staff` or by `end_turn`.
    pub(crate) fn new(processors: &'a Processors<T>, index: usize, coarse_now: C) -> Self {
        Self {
            processors,
            own: &processors.all[index],
            coarse_now,
            until_gather: 0,
            last_gather: Moment(0),
            seen_next: vec![0; processors.all.len()].into(),
        }
    }

    /// Waits for as long as it takes. The processor is `Scheduling` afterwards.
    #[inline]
    pub(crate) fn next_task(&mut self) -> T {
        if self.own.state.phase() != Phase::Scheduling {
            return self.finish_search();
        }
        let now = (self.coarse_now)();
        self.gather_if_due(now);
        self.pop_or_search(None, now)
    }

    /// Like [`next_task`](Self::next_task), and queues the task whose turn has just ended.
    #[inline(always)]
    pub(crate) fn next_after_yield(&mut self, yielded: T) -> T {
        let now = (self.coarse_now)();
        self.gather_if_due(now);
        match self.own.queue.swap(yielded, &self.processors.global) {
            Ok(first) => {
                // Nobody was called for `first` if it was gathered alone, and now another task waits in its place.
                self.processors.call_after_push();
                first
            }
            Err(yielded) => self.pop_or_search(Some(yielded), now),
        }
    }

    #[inline(always)]
    fn pop_or_search(&mut self, yielded: Option<T>, now: Moment) -> T {
        let Some(Taken { task, moved_others }) =
            self.own.queue.pop(yielded, &self.processors.global, now)
        else {
            self.own.state.start_search();
            self.processors.idle.count_search();
            return self.finish_search();
        };
        if moved_others {
            self.processors.call_after_push();
        }
        task
    }

    fn finish_search(&mut self) -> T {
        let task = self.search();
        self.own.state.end_search();
        self.processors.idle.uncount_search();
        if self.processors.any_queued() || self.is_napper_needed() {
            self.processors.call_carrier();
        }
        task
    }

    #[inline(always)]
    fn gather_if_due(&mut self, now: Moment) {
        if self.until_gather > 0 && now == self.last_gather {
            self.until_gather -= 1;
        } else {
            self.gather(now);
        }
    }

    /// Between ticks a backlog of ready descriptors stays in the kernel, which keeps it in order and
    /// out of the global queue. At a tick it all comes, so that long turns do not hold it there.
    fn gather(&mut self, now: Moment) {
        let amount = if now == self.last_gather { Gather::Batch } else { Gather::All };
        (self.until_gather, self.last_gather) = (TURNS_PER_GATHER, now);
        self.processors.driver.gather(self.own.index, amount);
        let Processor { queue, .. } = self.own;
        if queue.len() + usize::from(queue.has_next()) + self.processors.global.len() > 1 {
            self.processors.call_carrier();
        }
    }

    /// Looks everywhere, and goes idle in between, until there is a task.
    #[inline(never)]
    fn search(&mut self) -> T {
        // Only the first look lingers: a napper that did so would keep stealing cache lines.
        let lingers = self.processors.idle.searchers() <= MOST_LINGERING;
        let mut spins = if lingers { SEARCH_SPINS } else { 1 };
        loop {
            self.processors.driver.gather(self.own.index, Gather::Batch);
            for _ in 0..std::mem::replace(&mut spins, 1) {
                if let Some(task) = self.find() {
                    return task;
                }
                std::hint::spin_loop();
            }
            self.idle();
            if let Some(task) = self.find().or_else(|| self.steal_stuck_next()) {
                return task;
            }
        }
    }

    fn find(&self) -> Option<T> {
        let steal = || {
            let global = &self.processors.global;
            let taken =
                self.others().find_map(|other| self.own.queue.steal_from(&other.queue, global));
            taken.inspect(|_| self.count_steal())
        };
        self.own
            .queue
            .pop(None, &self.processors.global, (self.coarse_now)())
            .or_else(steal)
            .map(|taken| taken.task)
    }

    /// Takes a task that has been in another run-next slot since we went idle.
    fn steal_stuck_next(&self) -> Option<T> {
        let task =
            self.others().find_map(|other| other.queue.steal_next(self.seen_next[other.index]));
        task.inspect(|_| self.count_steal())
    }

    fn count_steal(&self) {
        self.own.steals.fetch_add(1, Ordering::Relaxed);
    }

    fn others(&self) -> impl Iterator<Item = &'a Processor<T>> + use<'a, T, C> {
        let (before, from_own) = self.processors.all.split_at(self.own.index);
        from_own[1..].iter().chain(before).map(|other| &**other)
    }

    fn is_napper_needed(&self) -> bool {
        !self.processors.someone_naps.load(Ordering::Relaxed) && self.processors.any_next()
    }

    /// Becomes the napper if run-next slots are in use and nobody else is.
    fn volunteer_to_nap(&mut self) -> bool {
        let mut in_use = false;
        for other in self.others() {
            let version = other.queue.next_version();
            in_use |= other.queue.has_next() || version != self.seen_next[other.index];
            self.seen_next[other.index] = version;
        }
        in_use && !self.processors.someone_naps.swap(true, Ordering::SeqCst)
    }

    /// Is idle until it is called, or has something to do. It is searching before and after.
    fn idle(&mut self) {
        let naps = self.volunteer_to_nap();
        let (Processors { idle, driver, .. }, own) = (self.processors, self.own);
        let leave = || idle.leave(own.index, &own.state);
        let polls = idle.enter(own.index, &own.state);
        // A task that came while we still counted as searching has called nobody.
        if !(self.processors.any_queued() || own.queue.has_next() || self.is_napper_needed()) {
            let deadline = if naps { Moment::after(NAP) } else { Moment::NEVER };
            if polls {
                driver.wait(own.index, deadline, &|| own.state.phase() != Phase::Polling, &leave);
            } else {
                own.parker.park(deadline);
            }
        }
        leave();
        if naps {
            self.processors.someone_naps.store(false, Ordering::Relaxed);
            fence(Ordering::SeqCst);
        }
        driver.notice(Phase::Searching);
    }
}
