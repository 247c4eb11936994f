//! The wait profile: how long tasks have waited, by their stacks.

use super::label::Label;
use crate::scheduler::raw_task::identity::Origin;
use crate::sys::{Lock, moment::Moment};
use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

/// Once the table has this many sites, the time of each new one is kept without its stack.
const MOST_STACKS: usize = 6000;
/// The room for sites without a stack, which is enough for every reason and every label.
const SPARE_SITES: usize = 1000;
const DEEPEST_STACK: usize = 96;

/// What a task's time between two turns goes on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Spent {
    /// A wait, with the name of its reason.
    Waiting(&'static str),
    AtLimit(Label),
    /// Waiting for a thread.
    Ready,
}

/// The innermost return addresses of a stack, and then zeroes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Stack(pub(crate) [usize; DEEPEST_STACK]);

impl Stack {
    pub(crate) const EMPTY: Self = Self([0; _]);

    pub(crate) fn addresses(&self) -> &[usize] {
        self.0.split(|&address| address == 0).next().unwrap_or_default()
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct WaitSite {
    pub(crate) origin: Origin,
    pub(crate) stack: Stack,
    pub(crate) spent: Spent,
}

type Table = HashMap<WaitSite, u64, BuildHasherDefault<DefaultHasher>>;

/// The nanoseconds of each site. It never grows beyond the capacity that it starts with.
static TABLE: Lock<Table> = Lock::new(HashMap::with_hasher(BuildHasherDefault::new()));

/// Empties the table, and gives it room or takes that away.
pub(super) fn reset(is_on: bool) {
    let mut table = Table::default();
    table.reserve(if is_on { MOST_STACKS + SPARE_SITES } else { 0 });
    std::mem::swap(&mut table, &mut TABLE.lock());
}

pub(crate) fn add(mut site: WaitSite, nanos: u64) {
    let mut table = TABLE.lock();
    if table.len() >= MOST_STACKS && !table.contains_key(&site) {
        (site.origin, site.stack) = (Origin::UNKNOWN, Stack::EMPTY);
    }
    if let Some(total) = table.get_mut(&site) {
        *total += nanos;
    } else if table.len() < table.capacity() {
        table.insert(site, nanos);
    }
}

pub(super) fn copy() -> HashMap<WaitSite, u64> {
    // The room is made first, since carriers would wait for the lock while we allocated.
    let mut copy = HashMap::with_capacity(MOST_STACKS + SPARE_SITES);
    for (site, nanos) in TABLE.lock().iter() {
        copy.insert(site.clone(), *nanos);
    }
    copy
}

/// Chooses the waits of one kind whose stacks are taken, since that costs more than a turn.
///
/// While waits are few it chooses all. Otherwise it chooses one whenever their time has added up to
/// a threshold, and that wait stands for all the time. So a wait's chance goes with its length.
#[derive(Clone, Copy)]
pub(super) struct Sampler {
    unclaimed: u64,
    threshold: u64,
    /// How much more waiting it takes to reach the next sample.
    until_sample: u64,
    period: u64,
    samples: u32,
}

impl Sampler {
    pub(super) const NEW: Self =
        Self { unclaimed: 0, threshold: 0, until_sample: 0, period: 0, samples: 0 };
    /// A period is 2 to this power in nanoseconds, which is 17 ms.
    const PERIOD_BITS: u32 = 24;
    const SAMPLES_PER_PERIOD: u32 = 8;

    /// The nanoseconds that this wait stands for, if it is chosen.
    pub(super) fn weigh(&mut self, nanos: u64, now: Moment) -> Option<u64> {
        let period = now.0 >> Self::PERIOD_BITS;
        if period > self.period {
            let was_busy = self.samples > Self::SAMPLES_PER_PERIOD / 2;
            self.threshold >>= (period - self.period - u64::from(was_busy)).min(63);
            self.until_sample = self.until_sample.min(self.threshold);
            (self.period, self.samples) = (period, 0);
        }
        self.unclaimed += nanos;
        if nanos < self.until_sample {
            self.until_sample -= nanos;
            return None;
        }
        self.samples += 1;
        if self.samples.is_multiple_of(Self::SAMPLES_PER_PERIOD) {
            self.threshold = self.threshold.max(nanos).saturating_mul(2);
        }
        // Even intervals would keep striking the same wait of a regular pattern.
        let jitter =
            BuildHasherDefault::<DefaultHasher>::new().hash_one(now.0) % self.threshold.max(1);
        self.until_sample = (self.threshold / 2).saturating_add(jitter);
        Some(std::mem::take(&mut self.unclaimed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_waits_gives_few_samples_with_the_right_shares() {
        let (mut sampler, mut totals, mut samples) = (Sampler::NEW, [0, 0], 0);
        for wait in 0..2_000_000u64 {
            let kind = (wait.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 63) as usize;
            if let Some(nanos) = sampler.weigh([1000, 9000][kind], Moment(wait * 1000)) {
                totals[kind] += nanos;
                samples += 1;
            }
        }
        let near = |total: u64, wanted: u64| total.abs_diff(wanted) < 400_000_000;
        assert!(samples < 1500, "{samples}");
        assert!(near(totals[0], 1_000_000_000) && near(totals[1], 9_000_000_000), "{totals:?}");
    }
}
