//! When a wait gives up.

use super::virtual_time;
use crate::scheduler::raw_task::current;
use crate::sys::{clock, moment::Moment};
use std::time::Duration;

/// The `clockid_t` of the clock that `Instant` reads on Linux. No other platform has a virtual one.
const MONOTONIC: i32 = 1;

/// The time at which a wait gives up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Deadline {
    /// A moment on the kernel's monotonic clock.
    At(Moment),
    /// A time on the clock with this `clockid_t`, as the program reads it. That clock can be set
    /// back or forward, and a preloaded library can fake it. So a timer can only estimate this
    /// deadline, and the waiter must ask [`has_passed`](Self::has_passed) after it wakes.
    ///
    /// For a caller that follows a [virtual clock](virtual_time), this is a virtual time.
    OnClock(i32, Duration),
    /// The earlier of a time on the program's monotonic clock, which is virtual, and the end of a
    /// pause in real time.
    Paused { limit: Moment, pause: Moment },
    /// A time since the start of a test whose clock governs only sleeps and our own timeouts.
    Virtual(Duration),
}

impl Deadline {
    pub(crate) const NEVER: Self = Self::At(Moment::NEVER);

    /// The deadline that lies `time` from now, on the clock that the caller follows.
    #[inline]
    pub(crate) fn after(time: Duration) -> Self {
        Self::after_in_virtual_time(time).unwrap_or_else(|| Self::after_in_real_time(time))
    }

    pub(crate) fn after_in_real_time(time: Duration) -> Self {
        Self::At(Moment::after(time))
    }

    #[inline]
    fn after_in_virtual_time(time: Duration) -> Option<Self> {
        let at = virtual_time::clock()?.read(MONOTONIC)?.checked_add(time);
        Some(at.map_or(Self::NEVER, |at| Self::OnClock(MONOTONIC, at)))
    }

    /// Like [`after`](Self::after), but in virtual time on any test dispatcher.
    pub(crate) fn after_on_task_clock(time: Duration) -> Self {
        Self::after_in_virtual_time(time).unwrap_or_else(|| match current::virtual_clock() {
            Some(clock) => Self::Virtual(clock.now().saturating_add(time)),
            None => Self::after_in_real_time(time),
        })
    }

    /// The time that is left, or `None` if there is no limit.
    pub(crate) fn remaining(self) -> Option<Duration> {
        match self {
            Self::NEVER => None,
            Self::At(moment) => Some(moment.since(Moment::now())),
            Self::OnClock(id, time) => Some(time.saturating_sub(clock::read(id).unwrap_or(time))),
            Self::Paused { .. } => self.split().into_iter().filter_map(Self::remaining).min(),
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

    /// This deadline or the end of `pause`, whichever comes first. A pause is always in real time,
    /// since the waiter polls for something that may happen outside its test.
    #[inline]
    pub(crate) fn or_after(self, pause: Option<Duration>) -> Self {
        pause.map_or(self, |pause| self.or_at(Moment::after(pause)))
    }

    fn or_at(self, pause: Moment) -> Self {
        if let Self::OnClock(..) = self
            && let Some(Self::OnClock(_, limit)) =
                self.remaining().and_then(Self::after_in_virtual_time)
        {
            return Self::Paused { limit: Moment(0).plus(limit), pause };
        }
        Self::At(self.moment().min(pause))
    }

    /// The part of the deadline that can be in virtual time, and the part that is in real time.
    pub(super) fn split(self) -> [Self; 2] {
        match self {
            Self::At(_) => [Self::NEVER, self],
            Self::Paused { limit: Moment::NEVER, pause } => [Self::NEVER, Self::At(pause)],
            Self::Paused { limit, pause } => {
                [Self::OnClock(MONOTONIC, limit.since(Moment(0))), Self::At(pause)]
            }
            Self::OnClock(..) | Self::Virtual(_) => [self, Self::NEVER],
        }
    }
}
