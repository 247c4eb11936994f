//! Whether file calls of some kind have lately been quick.
//!
//! To ask the kernel whether a call would wait for a disk costs as much as the call. So after many
//! quick calls in a row, the next are *trusted*: they are made on the carrier, with no questions.
//! One slow call ends that. So does a hand-off, since a call that is stuck cannot report itself.

use crate::scheduler::runtime;
use crate::sys::moment::Moment;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const QUICK_CALLS_FOR_TRUST: u32 = 128;
/// No disk answers sooner than this.
const QUICK: Duration = Duration::from_micros(50);

pub(super) struct Trust {
    quick_calls: AtomicU32,
    /// The runtime's count of hand-offs when the run of quick calls began.
    handoffs: AtomicU64,
}

impl Trust {
    pub(super) const fn new() -> Self {
        Self { quick_calls: AtomicU32::new(0), handoffs: AtomicU64::new(0) }
    }

    #[inline]
    pub(super) fn holds(&self) -> bool {
        self.quick_calls.load(Relaxed) >= QUICK_CALLS_FOR_TRUST
            && self.handoffs.load(Relaxed) == runtime::handoffs()
    }

    /// Makes a call that copies up to `bytes`, and notes whether it was quick.
    #[inline]
    pub(super) fn timing<R>(&self, bytes: usize, call: impl FnOnce() -> R) -> R {
        let began = Moment::now();
        let result = call();
        let is_quick = Moment::now().since(began) < QUICK + Duration::from_nanos(bytes as u64 / 2);
        if !is_quick {
            self.end();
        } else if !self.holds() {
            self.count_quick_call();
        }
        result
    }

    pub(super) fn end(&self) {
        self.quick_calls.store(0, Relaxed);
    }

    fn count_quick_call(&self) {
        let handoffs = runtime::handoffs();
        if self.handoffs.load(Relaxed) != handoffs {
            self.end();
            self.handoffs.store(handoffs, Relaxed);
        }
        self.quick_calls.fetch_add(1, Relaxed);
    }
}
