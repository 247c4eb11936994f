//! What each of the system's clocks shows at a test's time zero.

use std::time::Duration;

/// Each `clockid_t` that the test stands in for, with its time. The clocks of CPU time stay real.
pub(super) struct Origins(Vec<(i32, Duration)>);

impl Origins {
    /// Starts each clock at its next whole second. So an `Instant` from before the test lies in the
    /// test's past, and code that rounds the time behaves alike in every run.
    #[cfg(fibres)]
    pub(super) fn now() -> Self {
        use libc::*;
        // The clocks in one group must agree, so they share one reading.
        let groups: [&[clockid_t]; 5] = [
            &[CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE],
            &[CLOCK_REALTIME, CLOCK_REALTIME_COARSE, CLOCK_REALTIME_ALARM],
            &[CLOCK_BOOTTIME, CLOCK_BOOTTIME_ALARM],
            &[CLOCK_MONOTONIC_RAW],
            &[CLOCK_TAI],
        ];
        let mut origins = Vec::new();
        for group in groups {
            if let Some(time) = crate::sys::clock::read(group[0]) {
                origins
                    .extend(group.iter().map(|&id| (id, Duration::from_secs(time.as_secs() + 1))));
            }
        }
        Self(origins)
    }

    /// Without shims, no clock can be replaced.
    #[cfg(not(fibres))]
    pub(super) fn now() -> Self {
        Self(Vec::new())
    }

    pub(super) fn of(&self, clock: i32) -> Option<Duration> {
        self.0.iter().find(|(id, _)| *id == clock).map(|&(_, origin)| origin)
    }
}
