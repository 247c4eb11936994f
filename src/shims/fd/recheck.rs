//! The monitor's sweep over the waits that rely on [cached readiness](super::readiness). It wakes
//! each such wait that has lasted, so that the call asks the kernel after all.
//!
//! The more connections are busy, the longer each one rightly waits. So the times below are
//! multiplied by the number of chunks of records that have such waits.

use super::readiness::Sweep;
use super::record::{self, CHUNK_RECORDS, MOST_CHUNKS};
use crate::scheduler::tick::ensure_ticking;
use crate::sys::moment::Moment;
use std::os::fd::RawFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

/// The time between two sweeps. A wait is woken by the second sweep that finds it.
const PERIOD: Duration = Duration::from_millis(8);
/// Once the carriers have had nothing to do for this long, every such wait is woken at once.
const QUIET: Duration = Duration::from_micros(500);
const LARGEST_FACTOR: usize = 32;

/// For each chunk of records, whether a call on one of them may be relying on the cache.
static NEEDS_SWEEP: [AtomicBool; MOST_CHUNKS] = [const { AtomicBool::new(false) }; _];
/// Two moments that only the monitor uses.
static LAST_SWEEP: AtomicU64 = AtomicU64::new(0);
static LAST_WORK: AtomicU64 = AtomicU64::new(0);

/// Makes sure that the monitor will sweep this descriptor.
pub(super) fn request(fd: RawFd) {
    let needs_sweep = &NEEDS_SWEEP[fd as usize / CHUNK_RECORDS];
    if !needs_sweep.load(SeqCst) {
        needs_sweep.store(true, SeqCst);
        ensure_ticking();
    }
}

/// Sweeps if it is time to. It returns true if some waits may be left to sweep.
pub(super) fn tick(now: Moment, is_quiet: bool) -> bool {
    if !is_quiet {
        LAST_WORK.store(now.0, Relaxed);
    }
    let since = |moment: &AtomicU64| now.since(Moment(moment.load(Relaxed)));
    let chunks = (0..record::chunks_end()).filter(|&chunk| NEEDS_SWEEP[chunk].load(SeqCst));
    let factor = chunks.clone().take(LARGEST_FACTOR).count() as u32;
    let all_are_due = since(&LAST_WORK) > factor * QUIET;
    if factor > 0 && (all_are_due || since(&LAST_SWEEP) >= factor * PERIOD) {
        LAST_SWEEP.store(now.0, Relaxed);
        for chunk in chunks {
            sweep(chunk, all_are_due);
        }
    }
    factor > 0
}

fn sweep(chunk: usize, all_are_due: bool) {
    NEEDS_SWEEP[chunk].store(false, SeqCst);
    let numbers = chunk * CHUNK_RECORDS..(chunk + 1) * CHUNK_RECORDS;
    for record in numbers.filter_map(|fd| record::existing(fd as RawFd)) {
        match record.calls.cache.sweep(all_are_due) {
            Sweep::NoWait => {}
            Sweep::NotYet => NEEDS_SWEEP[chunk].store(true, SeqCst),
            Sweep::WakeNow => record.calls.wake_readers(),
        }
    }
}
