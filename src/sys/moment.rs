//! Real time, in nanoseconds.

use super::clock;
use std::time::Duration;

/// A point on the monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub(crate) u64);

impl Moment {
    pub(crate) const NEVER: Self = Self(u64::MAX);

    pub(crate) fn now() -> Self {
        Self(nanos(clock::monotonic()))
    }

    /// A recent moment that is quicker to read.
    #[inline]
    pub(crate) fn at_last_kernel_tick() -> Self {
        Self(nanos(clock::monotonic_coarse()))
    }

    /// The moment that lies `wait` from now.
    pub(crate) fn after(wait: Duration) -> Self {
        Self::now().plus(wait)
    }

    pub(crate) fn plus(self, wait: Duration) -> Self {
        Self(self.0.saturating_add(nanos(wait)))
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }

    pub(crate) fn has_passed(self) -> bool {
        self != Self::NEVER && self <= Self::now()
    }
}

fn nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}
