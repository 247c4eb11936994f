//! Pending timers: a few sorted lists, called runs, and a wheel for the timers that fit no run.
//!
//! A timer lives on its task's stack, so each touch of it misses the cache and the TLB, and the
//! wheel touches a timer once for each level. But timers of one length arrive in the order in which
//! they will fire. So most timers can join the end of a run, and stay there untouched until they
//! are due.

use super::wheel::{Place, TimerNode, Wheel};
use crate::sys::list::{List, Node};
use std::ops::RangeInclusive;
use std::ptr::NonNull;

const RUNS: usize = 4;

struct Run<T> {
    timers: List<TimerNode<T>>,
    /// From the first timer's step to the latest step that has joined. It is `None` while the run
    /// is empty.
    steps: Option<RangeInclusive<u64>>,
}

pub(super) struct TimerQueue<T> {
    runs: [Run<T>; RUNS],
    wheel: Wheel<T>,
}

impl<T> Run<T> {
    fn note_removal(&mut self) {
        let first = self.timers.iter().next().map(|timer| timer.step);
        self.steps = first.zip(self.steps.take()).map(|(first, steps)| first..=*steps.end());
    }
}

impl<T> TimerQueue<T> {
    pub(super) fn new(now: u64) -> Self {
        let runs = [const { Run { timers: List::new(), steps: None } }; RUNS];
        Self { runs, wheel: Wheel::new(now) }
    }

    /// # Safety
    /// As for [`List::push`].
    pub(super) unsafe fn insert(&mut self, timer: &Node<TimerNode<T>>) {
        let fits = |run: &Run<T>| run.steps.as_ref().is_none_or(|steps| *steps.end() <= timer.step);
        // SAFETY: the timer is in no list, and stays in place until it is removed.
        unsafe {
            let Some(index) = self.runs.iter().position(fits) else {
                return self.wheel.insert(timer);
            };
            let Run { timers, steps } = &mut self.runs[index];
            *steps = Some(steps.as_ref().map_or(timer.step, |steps| *steps.start())..=timer.step);
            timer.place.set(Place::Run(index as u8));
            timers.push(timer);
        }
    }

    /// # Safety
    /// The timer must be in this queue.
    pub(super) unsafe fn remove(&mut self, timer: &Node<TimerNode<T>>) {
        // SAFETY: `place` names the list that the timer is in.
        unsafe {
            let Place::Run(index) = timer.place.get() else { return self.wheel.remove(timer) };
            self.runs[index as usize].timers.remove(timer);
            self.runs[index as usize].note_removal();
        }
    }

    /// The first step of the run that comes next, and its index.
    fn next_run(&self) -> Option<(u64, usize)> {
        let first = |(index, run): (usize, &Run<T>)| Some((*run.steps.as_ref()?.start(), index));
        self.runs.iter().enumerate().filter_map(first).min()
    }

    /// The step at which there is next something to do.
    pub(super) fn next_step(&self) -> Option<u64> {
        self.next_run().map(|(step, _)| step).into_iter().chain(self.wheel.next_step()).min()
    }

    /// Takes out the earliest timer that is due at `now`.
    pub(super) fn pop_due(&mut self, now: u64) -> Option<NonNull<Node<TimerNode<T>>>> {
        let Some((step, index)) = self.next_run().filter(|&(step, _)| step <= now) else {
            return self.wheel.pop_due(now);
        };
        self.wheel.pop_due(step.saturating_sub(1)).or_else(|| {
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
            (0..2000).map(|index| TimerNode::new(random.random_range(1..300), index)).collect();
        let mut queue = TimerQueue::new(0);
        // SAFETY: the timers outlive the queue.
        let fired: Vec<_> = unsafe {
            for timer in &timers {
                queue.insert(timer);
            }
            let due = std::iter::from_fn(|| queue.pop_due(300));
            due.map(|timer| (timer.as_ref().step, timer.as_ref().payload)).collect()
        };
        assert!(fired.len() == timers.len() && fired.is_sorted());
    }

    #[test]
    fn each_timer_fires_at_the_first_look_after_its_step() {
        for seed in 0..50 {
            let mut random = StdRng::seed_from_u64(seed);
            let mut span = move || {
                let bits = random.random_range(1..30);
                random.random_range(0..1u64 << bits)
            };
            let mut now = span();
            let timers: Vec<_> =
                (0..500).map(|index| TimerNode::new(now + span(), index)).collect();
            let mut queue = TimerQueue::new(now);
            let mut pending = std::collections::BTreeSet::new();
            for (index, timer) in timers.iter().enumerate() {
                // SAFETY: the timers outlive the queue, and each is removed only while it is in it.
                unsafe {
                    queue.insert(timer);
                    pending.insert((timer.step, index));
                    if index % 7 == 6 && pending.remove(&(timers[index / 2].step, index / 2)) {
                        queue.remove(&timers[index / 2]);
                    }
                    now += span() >> 8;
                    while let Some(due) = queue.pop_due(now) {
                        let due = due.as_ref();
                        assert!(due.step <= now && pending.remove(&(due.step, due.payload)));
                    }
                }
                let earliest = pending.first().map(|&(step, _)| step);
                assert!(earliest.is_none_or(|step| step > now), "seed {seed}");
                assert!(queue.next_step() <= earliest, "seed {seed}");
            }
        }
    }
}
