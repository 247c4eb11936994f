//! How long ready tasks wait for a carrier, for the metrics.
//!
//! Two readings of the clock would slow a yield by half. So only some waits are measured.

use crate::sys::moment::Moment;
use crate::sys::sharded::{Sharded, sharded};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// One wait in so many is measured. A prime is unlikely to keep step with a task's own cycle.
const WAITS_PER_SAMPLE: u8 = 29;
/// There are four buckets for each doubling of the nanoseconds, up to a quarter of an hour.
const BUCKETS: usize = 160;

static HISTOGRAMS: Sharded<[AtomicU64; BUCKETS]> = sharded!([const { AtomicU64::new(0) }; _]);

/// One task's waits.
pub(crate) struct ReadyWait {
    until_sample: Cell<u8>,
    /// When the present wait began, if it is being measured.
    began: Cell<Moment>,
}

impl ReadyWait {
    /// The task's id spreads the samples over tasks that wait only once.
    #[inline]
    pub(super) fn new(task_id: u64) -> Self {
        let until_sample = Cell::new((task_id % u64::from(WAITS_PER_SAMPLE)) as u8);
        Self { until_sample, began: Cell::new(Moment::NEVER) }
    }

    #[inline]
    pub(in crate::scheduler) fn begin(&self) {
        if let Some(left) = self.until_sample.get().checked_sub(1) {
            self.until_sample.set(left);
        } else {
            self.until_sample.set(WAITS_PER_SAMPLE - 1);
            self.began.set(Moment::now());
        }
    }

    #[inline]
    pub(in crate::scheduler) fn end(&self) {
        if self.began.get() != Moment::NEVER {
            record(Moment::now().since(self.began.replace(Moment::NEVER)));
        }
    }
}

#[cold]
fn record(wait: Duration) {
    // The two bits after the leading one say which quarter of its doubling a wait is in.
    let nanos = (wait.as_nanos() as u64).max(4);
    let doublings = nanos.ilog2();
    let bucket = 4 * doublings as usize + (nanos >> (doublings - 2) & 3) as usize;
    HISTOGRAMS.own()[bucket.min(BUCKETS - 1)].fetch_add(1, Ordering::Relaxed);
}

/// The middle of a bucket's range.
fn wait_in(bucket: usize) -> Duration {
    let eighths = 8 + 2 * (bucket as u64 % 4) + 1;
    Duration::from_nanos((eighths << (bucket / 4)) / 8)
}

/// The time that so many percent of the waits have not exceeded. It is zero before the first
/// sample.
pub(crate) fn percentile(percent: u64) -> Duration {
    let mut counts = [0; BUCKETS];
    for histogram in HISTOGRAMS.iter() {
        for (sum, count) in counts.iter_mut().zip(histogram) {
            *sum += count.load(Ordering::Relaxed);
        }
    }
    let rank = (counts.iter().sum::<u64>() * percent).div_ceil(100).max(1);
    let mut seen = 0;
    for (bucket, count) in counts.into_iter().enumerate() {
        seen += count;
        if seen >= rank {
            return wait_in(bucket);
        }
    }
    Duration::ZERO
}
