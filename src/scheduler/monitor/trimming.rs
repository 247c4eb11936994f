//! Giving the memory of idle stacks back, a little at a time.

use crate::fibre;
use crate::scheduler::tick::{self, Mode};
use crate::sys::moment::Moment;
use std::time::Duration;

const PERIOD: Duration = Duration::from_secs(3);

pub(super) struct Trimming {
    next: Moment,
    is_under_way: bool,
}

impl Trimming {
    pub(super) fn new() -> Self {
        Self { next: Moment::after(PERIOD), is_under_way: false }
    }

    /// Frees a few stacks if it is time to. It returns true if there are more to free at once.
    pub(super) fn step(&mut self, now: Moment) -> bool {
        let age = now >= self.next;
        if age {
            self.next = now.plus(PERIOD);
        }
        self.is_under_way = (age || self.is_under_way) && fibre::trim_stacks(age);
        self.is_under_way
    }

    /// Puts a monitor that has stopped ticking to sleep. If there are idle stacks, it wakes in time
    /// to free them.
    pub(super) fn sleep(&mut self) {
        if fibre::has_idle_stacks() {
            tick::set_mode(Mode::Trimming);
            tick::sleep(self.next);
        } else {
            tick::sleep(Moment::NEVER);
            self.next = Moment::after(PERIOD);
        }
    }
}
