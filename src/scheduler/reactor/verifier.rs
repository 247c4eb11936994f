//! When the monitor verifies the waits that have begun on [trust](crate::scheduler::reactor::trust).
//!
//! The more connections are busy, the longer each rightly waits. So the times here are for each chunk of the table.

use super::table;
use crate::sys::moment::Moment;
use std::time::Duration;

/// A wait is verified at the second sweep that finds it.
const PERIOD: Duration = Duration::from_millis(8);
/// Or else once the carriers have had nothing to do for so long.
const QUIET: Duration = Duration::from_micros(500);
const MOST_CHUNKS: usize = 32;

pub(in crate::scheduler) struct Verifier {
    last_sweep: Moment,
    last_work: Moment,
}

impl Verifier {
    pub(in crate::scheduler) fn new() -> Self {
        Self { last_sweep: Moment(0), last_work: Moment(0) }
    }

    /// `is_quiet` says that no carrier has had work since the last tick. True if any such wait may be left.
    pub(in crate::scheduler) fn tick(&mut self, now: Moment, is_quiet: bool) -> bool {
        if !is_quiet {
            self.last_work = now;
        }
        let chunks = table::chunks_to_sweep().take(MOST_CHUNKS).count() as u32;
        let all_are_due = now.since(self.last_work) > chunks * QUIET;
        if chunks > 0 && (all_are_due || now.since(self.last_sweep) >= chunks * PERIOD) {
            self.last_sweep = now;
            table::chunks_to_sweep().for_each(|chunk| table::sweep(chunk, all_are_due));
        }
        chunks > 0
    }
}
