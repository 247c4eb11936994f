//! When a wait gives up.

use crate::scheduler::raw_task::current;
use crate::sys::{clock, moment::Moment};
use std::time::Duration;

/// The time at which a wait gives up, on one of three clocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deadline {
    /// A moment on the kernel's monotonic clock.
    At(Moment),
    /// A time on the clock with this `clockid_t`, as the program reads it. That clock can be set
    /// back or forward, and a preloaded library can fake it. So a timer can only estimate this
    /// deadline, and the waiter must ask [`has_passed`](Self::has_passed) after it wakes.
    OnClock(i32, Duration),
    /// A time on the virtual clock of the calling task's test dispatcher.
    Virtual(Duration),
}

impl Deadline {
    pub(crate) const NEVER: Self = Self::At(Moment::NEVER);

    /// The deadline that lies `time` from now, in real time.
    pub(crate) fn after(time: Duration) -> Self {
        Self::At(Moment::after(time))
    }

    /// Like [`after`](Self::after), but in virtual time if the calling task has a virtual clock.
    pub(crate) fn after_on_task_clock(time: Duration) -> Self {
        match current::virtual_clock() {
            Some(clock) => Self::Virtual(clock.now().saturating_add(time)),
            None => Self::after(time),
        }
    }

    /// The time that is left, or `None` if there is no limit.
    pub(crate) fn remaining(self) -> Option<Duration> {
        match self {
            Self::NEVER => None,
            Self::At(moment) => Some(moment.since(Moment::now())),
            Self::OnClock(id, time) => Some(time.saturating_sub(clock::read(id).unwrap_or(time))),
            Self::Virtual(time) => Some(time.saturating_sub(current::virtual_clock()?.now())),
        }
    }

    /// The moment at which the deadline will pass, if its clock keeps pace with real time.
    pub(crate) fn moment(self) -> Moment {
        match self {
            Self::At(moment) => moment,
            _ => self.remaining().map_or(Moment::NEVER, Moment::after),
        }
    }

    pub(crate) fn has_passed(self) -> bool {
        self.remaining().is_some_and(|remaining| remaining.is_zero())
    }

    /// This deadline or the end of `pause`, whichever comes first.
    #[inline]
    pub(crate) fn or_after(self, pause: Option<Duration>) -> Self {
        pause.map_or(self, |pause| Self::At(self.moment().min(Moment::after(pause))))
    }
}
