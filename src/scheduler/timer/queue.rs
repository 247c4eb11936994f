//! Pending timers: a few sorted runs, and a wheel for those that fit none.
//!
//! Timers live on their tasks' stacks, where each touch misses the cache and the TLB, and the wheel
//! touches a timer once for each level. But timers of one length arrive in order, so most can join
//! the end of a run and stay there until they are due.

use super::wheel::{Place, Timer, Wheel};
use crate::sys::list::{List, Node};
use std::ops::RangeInclusive;
use std::ptr::NonNull;

const RUNS: usize = 4;

struct Run<T> {
    timers: List<Timer<T>>,
    /// The first timer's tick, and the latest that has joined. `None` if it is empty.
    ticks: Option<RangeInclusive<u64>>,
}

pub(super) struct TimerQueue<T> {
    runs: [Run<T>; RUNS],
    wheel: Wheel<T>,
}

impl<T> Run<T> {
    fn note_removal(&mut self) {
        let first = self.timers.iter().next().map(|timer| timer.tick);
        self.ticks = first.zip(self.ticks.take()).map(|(first, ticks)| first..=*ticks.end());
    }
}

impl<T> TimerQueue<T> {
    pub(super) fn new(now: u64) -> Self {
        let runs = [const { Run { timers: List::new(), ticks: None } }; RUNS];
        Self { runs, wheel: Wheel::new(now) }
    }

    /// # Safety
    /// As for [`List::push`].
    pub(super) unsafe fn insert(&mut self, timer: &Node<Timer<T>>) {
        let fits = |run: &Run<T>| run.ticks.as_ref().is_none_or(|ticks| *ticks.end() <= timer.tick);
        // SAFETY: the caller's promise.
        unsafe {
            let Some(index) = self.runs.iter().position(fits) else {
                return self.wheel.insert(timer);
            };
            let Run { timers, ticks } = &mut self.runs[index];
            *ticks = Some(ticks.as_ref().map_or(timer.tick, |ticks| *ticks.start())..=timer.tick);
            timer.place.set(Place::Run(index as u8));
            timers.push(timer);
        }
    }

    /// # Safety
    /// The timer must be in this queue.
    pub(super) unsafe fn remove(&mut self, timer: &Node<Timer<T>>) {
        // SAFETY: `place` names the list that the timer is in.
        unsafe {
            let Place::Run(index) = timer.place.get() else { return self.wheel.remove(timer) };
            self.runs[index as usize].timers.remove(timer);
            self.runs[index as usize].note_removal();
        }
    }

    /// The first tick of the run that comes next, and its index.
    fn next_run(&self) -> Option<(u64, usize)> {
        let first = |(index, run): (usize, &Run<T>)| Some((*run.ticks.as_ref()?.start(), index));
        self.runs.iter().enumerate().filter_map(first).min()
    }

    /// The tick at which there is next something to do.
    pub(super) fn next_tick(&self) -> Option<u64> {
        self.next_run().map(|(tick, _)| tick).into_iter().chain(self.wheel.next_tick()).min()
    }

    /// Takes out the earliest timer that is due at `now`.
    pub(super) fn pop_due(&mut self, now: u64) -> Option<NonNull<Node<Timer<T>>>> {
        let Some((tick, index)) = self.next_run().filter(|&(tick, _)| tick <= now) else {
            return self.wheel.pop_due(now);
        };
        self.wheel.pop_due(tick.saturating_sub(1)).or_else(|| {
            let due = self.runs[index].timers.pop();
            self.runs[index].note_removal();
            due
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rand::prelude::*;

    #[test]
    fn overdue_timers_come_by_tick_and_then_in_the_order_they_were_set() {
        let mut random = StdRng::seed_from_u64(1);
        let timers: Vec<_> =
            (0..2000).map(|index| Timer::new(random.random_range(1..300), index)).collect();
        let mut queue = TimerQueue::new(0);
        // SAFETY: the timers outlive the queue.
        let fired: Vec<_> = unsafe {
            timers.iter().for_each(|timer| queue.insert(timer));
            let due = std::iter::from_fn(|| queue.pop_due(300));
            due.map(|timer| (timer.as_ref().tick, timer.as_ref().payload)).collect()
        };
        assert!(fired.len() == timers.len() && fired.is_sorted());
    }

    #[test]
    fn each_timer_fires_at_the_first_look_after_its_tick() {
        for seed in 0..50 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut span = move || {
                let bits = random.random_range(1..30);
                random.random_range(0..1u64 << bits)
            };
            let mut now = span();
            let timers: Vec<_> = (0..500).map(|index| Timer::new(now + span(), index)).collect();
            let mut queue = TimerQueue::new(now);
            let mut pending = std::collections::BTreeSet::new();
            for (index, timer) in timers.iter().enumerate() {
                // SAFETY: the timers outlive the queue, and each is removed only while it is in it.
                unsafe {
                    queue.insert(timer);
                    pending.insert((timer.tick, index));
                    if index % 7 == 6 && pending.remove(&(timers[index / 2].tick, index / 2)) {
                        queue.remove(&timers[index / 2]);
                    }
                    now += span() >> 8;
                    while let Some(due) = queue.pop_due(now) {
                        let due = due.as_ref();
                        assert!(due.tick <= now && pending.remove(&(due.tick, due.payload)));
                    }
                }
                let earliest = pending.first().map(|&(tick, _)| tick);
                assert!(earliest.is_none_or(|tick| tick > now), "seed {seed}");
                assert!(queue.next_tick() <= earliest, "seed {seed}");
            }
        }
    }
}
