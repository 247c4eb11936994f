//! A hierarchical timer wheel: setting, cancelling and firing each cost O(1).
//!
//! Time passes in ticks. A timer sits at the level of the highest base-64 digit in which its tick
//! differs from the wheel's own, in the slot that this digit names. When the wheel reaches a slot
//! above level 0, its timers move down.

use crate::sys::list::{List, Node};
use std::cell::Cell;
use std::ptr::NonNull;

const DIGIT_BITS: u32 = 6;
const SLOTS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = 8;

/// Ticks from here on are out of range.
pub(super) const END_OF_TIME: u64 = 1 << (DIGIT_BITS * LEVELS as u32);

/// The list that a timer is in.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Wheel { level: u8, slot: u8 },
    Run(u8),
}

pub(super) struct Timer<T> {
    pub(super) tick: u64,
    pub(super) place: Cell<Place>,
    pub(super) payload: T,
}

impl<T> Timer<T> {
    pub(super) fn new(tick: u64, payload: T) -> Node<Self> {
        Node::new(Self {
            tick: tick.min(END_OF_TIME - 1),
            place: Cell::new(Place::Run(0)),
            payload,
        })
    }
}

pub(super) struct Wheel<T> {
    now: u64,
    occupied: [u64; LEVELS],
    slots: [[List<Timer<T>>; SLOTS]; LEVELS],
}

impl<T> Wheel<T> {
    pub(super) fn new(now: u64) -> Self {
        Self {
            now,
            occupied: [0; LEVELS],
            slots: [const { [const { List::new() }; SLOTS] }; LEVELS],
        }
    }

    /// # Safety
    /// As for [`List::push`].
    pub(super) unsafe fn insert(&mut self, timer: &Node<Timer<T>>) {
        let tick = timer.tick.max(self.now);
        let level = ((tick ^ self.now) | 1).ilog2() / DIGIT_BITS;
        let slot = (tick >> (level * DIGIT_BITS)) as usize % SLOTS;
        timer.place.set(Place::Wheel { level: level as u8, slot: slot as u8 });
        self.occupied[level as usize] |= 1 << slot;
        // SAFETY: the caller's promise.
        unsafe { self.slots[level as usize][slot].push(timer) };
    }

    /// # Safety
    /// The timer must be in this wheel.
    pub(super) unsafe fn remove(&mut self, timer: &Node<Timer<T>>) {
        let Place::Wheel { level, slot } = timer.place.get() else {
            unreachable!("not in the wheel")
        };
        let list = &mut self.slots[level as usize][slot as usize];
        // SAFETY: `place` names the list that the timer is in.
        unsafe { list.remove(timer) };
        if list.is_empty() {
            self.occupied[level as usize] &= !(1 << slot);
        }
    }

    /// The level, index and first tick of the slot that comes next.
    fn next_slot(&self) -> Option<(usize, usize, u64)> {
        let level = self.occupied.iter().position(|&slots| slots != 0)?;
        let slot = self.occupied[level].trailing_zeros() as usize;
        let shift = level as u32 * DIGIT_BITS;
        let higher_digits = self.now >> (shift + DIGIT_BITS) << DIGIT_BITS;
        Some((level, slot, (higher_digits | slot as u64) << shift))
    }

    /// The tick at which the wheel next has something to do.
    pub(super) fn next_tick(&self) -> Option<u64> {
        self.next_slot().map(|(_, _, tick)| tick)
    }

    /// Takes out a timer that is due at `now`.
    pub(super) fn pop_due(&mut self, now: u64) -> Option<NonNull<Node<Timer<T>>>> {
        while let Some((level, slot, tick)) = self.next_slot().filter(|&(.., tick)| tick <= now) {
            self.now = tick;
            if level == 0 {
                let due = self.slots[0][slot].pop();
                if self.slots[0][slot].is_empty() {
                    self.occupied[0] &= !(1 << slot);
                }
                return due;
            }
            let mut moving = std::mem::take(&mut self.slots[level][slot]);
            self.occupied[level] &= !(1 << slot);
            while let Some(timer) = moving.pop() {
                // SAFETY: the timer was in the wheel, under the same promise.
                unsafe { self.insert(timer.as_ref()) };
            }
        }
        self.now = self.now.max(now);
        None
    }
}
