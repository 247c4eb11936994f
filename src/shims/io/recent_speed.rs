//! Whether file calls of some kind have lately been quick.
//!
//! To ask the kernel whether a call would wait for a disk costs as much as the call. So after many
//! quick calls, the next are made on the carrier, with no questions. A few slow
//! calls end that; one alone may only have lost its CPU. A hand-off ends it too, since a call that
//! is stuck cannot report itself.

use crate::scheduler::runtime;
use crate::sys::moment::Moment;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Each quick call adds one to the score, up to the most, and each slow one takes the penalty off.
const HIGH_SCORE: u32 = 128;
const MOST_SCORE: u32 = 224;
const PENALTY: u32 = 32;
/// No disk answers sooner than this.
const QUICK: Duration = Duration::from_micros(50);

pub(super) struct RecentSpeed {
    score: AtomicU32,
    /// The runtime's count of hand-offs when the score last began from zero.
    handoffs: AtomicU64,
}

impl RecentSpeed {
    pub(super) const fn new() -> Self {
        Self { score: AtomicU32::new(0), handoffs: AtomicU64::new(0) }
    }

    #[inline]
    pub(super) fn is_high(&self) -> bool {
        self.score.load(Relaxed) >= HIGH_SCORE && self.handoffs.load(Relaxed) == runtime::handoffs()
    }

    /// Makes a call that copies up to `bytes`, and notes whether it was quick.
    #[inline]
    pub(super) fn timing<R>(&self, bytes: usize, call: impl FnOnce() -> R) -> R {
        self.timing_or(bytes, call, || ())
    }

    /// Like [`timing`](Self::timing), and calls `if_slow` afterwards if the call was slow.
    #[inline]
    pub(super) fn timing_or<R>(
        &self,
        bytes: usize,
        call: impl FnOnce() -> R,
        if_slow: impl FnOnce(),
    ) -> R {
        let began = Moment::now();
        let result = call();
        let is_quick = Moment::now().since(began) < QUICK + Duration::from_nanos(bytes as u64 / 2);
        if !is_quick || self.score.load(Relaxed) < MOST_SCORE || !self.is_high() {
            self.count(is_quick);
        }
        if !is_quick {
            if_slow();
        }
        result
    }

    pub(super) fn reset(&self) {
        self.score.store(0, Relaxed);
    }

    /// A race here loses a call's count at worst.
    fn count(&self, is_quick: bool) {
        let handoffs = runtime::handoffs();
        let is_current = self.handoffs.swap(handoffs, Relaxed) == handoffs;
        let score = if is_current { self.score.load(Relaxed) } else { 0 };
        self.score.store(if is_quick { score + 1 } else { score.saturating_sub(PENALTY) }, Relaxed);
    }
}
