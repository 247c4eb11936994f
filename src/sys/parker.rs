//! Parking an OS thread.

use super::futex::{wait, wake_one};
use super::moment::Moment;
use std::sync::atomic::{AtomicU32, Ordering};

/// Blocks one OS thread until it is given a token. A token given early is kept.
pub(crate) struct ThreadParker(AtomicU32);

impl ThreadParker {
    const EMPTY: u32 = 0;
    const TOKEN: u32 = 1;
    const PARKED: u32 = u32::MAX;

    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(Self::EMPTY))
    }

    /// Returns with the token taken, at the deadline, or for no reason.
    pub(crate) fn park(&self, deadline: Moment) {
        // TOKEN becomes EMPTY, and EMPTY becomes PARKED.
        if self.0.fetch_sub(1, Ordering::Acquire) == Self::EMPTY {
            wait(&self.0, Self::PARKED, deadline);
            self.0.swap(Self::EMPTY, Ordering::Acquire);
        }
    }

    /// Where there are fibres, a signal handler may call it.
    pub(crate) fn unpark(&self) {
        if self.0.swap(Self::TOKEN, Ordering::Release) == Self::PARKED {
            wake_one(&self.0);
        }
    }
}
