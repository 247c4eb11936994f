//! A hierarchical timer wheel: setting, cancelling and firing each cost O(1).
//!
//! Time passes in steps. A timer sits at the level of the highest base-64 digit in which its step
//! differs from the wheel's own, in the bucket that this digit names. When the wheel reaches a
//! bucket above level 0, its timers move down.

use crate::sys::list::{List, Node};
use std::cell::Cell;
use std::ptr::NonNull;

const DIGIT_BITS: u32 = 6;
const BUCKETS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = 8;

/// Steps from here on are out of range.
pub(super) const END_OF_TIME: u64 = 1 << (DIGIT_BITS * LEVELS as u32);

/// The list that a timer is in.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Wheel { level: u8, bucket: u8 },
    Run(u8),
}

pub(super) struct TimerNode<T> {
    pub(super) step: u64,
    pub(super) place: Cell<Place>,
    pub(super) payload: T,
}

impl<T> TimerNode<T> {
    pub(super) fn new(step: u64, payload: T) -> Node<Self> {
        Node::new(Self {
            step: step.min(END_OF_TIME - 1),
            place: Cell::new(Place::Run(0)),
            payload,
        })
    }
}

pub(super) struct Wheel<T> {
    now: u64,
    occupied: [u64; LEVELS],
    buckets: [[List<TimerNode<T>>; BUCKETS]; LEVELS],
}

impl<T> Wheel<T> {
    pub(super) fn new(now: u64) -> Self {
        Self {
            now,
            occupied: [0; LEVELS],
            buckets: [const { [const { List::new() }; BUCKETS] }; LEVELS],
        }
    }

    /// # Safety
    /// As for [`List::push`].
    pub(super) unsafe fn insert(&mut self, timer: &Node<TimerNode<T>>) {
        let step = timer.step.max(self.now);
        let level = ((step ^ self.now) | 1).ilog2() / DIGIT_BITS;
        let bucket = (step >> (level * DIGIT_BITS)) as usize % BUCKETS;
        timer.place.set(Place::Wheel { level: level as u8, bucket: bucket as u8 });
        self.occupied[level as usize] |= 1 << bucket;
        // SAFETY: the timer is in no list, and stays in place until it is removed.
        unsafe { self.buckets[level as usize][bucket].push(timer) };
    }

    /// # Safety
    /// The timer must be in this wheel.
    pub(super) unsafe fn remove(&mut self, timer: &Node<TimerNode<T>>) {
        let Place::Wheel { level, bucket } = timer.place.get() else {
            unreachable!("not in the wheel")
        };
        let list = &mut self.buckets[level as usize][bucket as usize];
        // SAFETY: `place` names the list that the timer is in.
        unsafe { list.remove(timer) };
        if list.is_empty() {
            self.occupied[level as usize] &= !(1 << bucket);
        }
    }

    /// The level, index and first step of the bucket that comes next.
    fn next_bucket(&self) -> Option<(usize, usize, u64)> {
        let level = self.occupied.iter().position(|&buckets| buckets != 0)?;
        let bucket = self.occupied[level].trailing_zeros() as usize;
        let shift = level as u32 * DIGIT_BITS;
        let higher_digits = self.now >> (shift + DIGIT_BITS) << DIGIT_BITS;
        Some((level, bucket, (higher_digits | bucket as u64) << shift))
    }

    /// The step at which the wheel next has something to do.
    pub(super) fn next_step(&self) -> Option<u64> {
        self.next_bucket().map(|(_, _, step)| step)
    }

    /// Takes out a timer that is due at `now`.
    pub(super) fn pop_due(&mut self, now: u64) -> Option<NonNull<Node<TimerNode<T>>>> {
        while let Some((level, bucket, step)) = self.next_bucket().filter(|&(.., step)| step <= now)
        {
            self.now = step;
            if level == 0 {
                let due = self.buckets[0][bucket].pop();
                if self.buckets[0][bucket].is_empty() {
                    self.occupied[0] &= !(1 << bucket);
                }
                return due;
            }
            let mut moving = std::mem::take(&mut self.buckets[level][bucket]);
            self.occupied[level] &= !(1 << bucket);
            while let Some(timer) = moving.pop() {
                // SAFETY: the timer has just left its bucket, and its owner still keeps it in
                // place.
                unsafe { self.insert(timer.as_ref()) };
            }
        }
        self.now = self.now.max(now);
        None
    }
}
