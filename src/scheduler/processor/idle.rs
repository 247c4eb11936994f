//! Which processors are idle, and which one to wake when work appears.
//!
//! A *carrier* is the OS thread that holds a processor. No task is left in a run queue while a
//! carrier sleeps, because two sequences mirror each other. (A run-next task is not in a queue, and
//! `search.rs` looks after those.)
//!
//! - A producer queues its task, fences, and wakes a carrier unless one is searching.
//! - A carrier stops searching and fences. Then, if any task is queued, it wakes another carrier or
//!   searches again.
//!
//! Waking a carrier for every task would be simpler. But most of those carriers would find nothing,
//! and each would cost two system calls.
//!
//! There is no lock. Several threads may try to wake one processor, and the one whose
//! [`State::wake`] succeeds counts it as searching. That thread's increment may come late, even
//! after the woken carrier has stopped searching and decremented. So the count can be too low,
//! which costs a needless wake. It is never too high, which would lose one.

use super::state::{Phase, State};
use crate::sys::sync::{AtomicIsize, AtomicU64, AtomicUsize, Ordering, fence};
use crossbeam_utils::CachePadded;

const NOBODY: usize = usize::MAX;
const WORD_BITS: usize = u64::BITS as usize;

pub(super) struct Idle {
    searching: AtomicIsize,
    /// The index of the carrier that blocks in the reactor. After that carrier is woken, this field
    /// keeps its index until it calls [`leave`](Self::leave).
    poller: AtomicUsize,
    /// A bit for each processor that is idle, or has only just been woken. Only the processor's
    /// carrier changes its bit, or the monitor while it has no carrier.
    listed: Box<[CachePadded<AtomicU64>]>,
}

impl Idle {
    /// Starts with every processor listed as idle, because none has a carrier yet.
    pub(super) fn new(processors: usize) -> Self {
        let word = |first: usize| u64::MAX >> WORD_BITS.saturating_sub(processors - first);
        let words = (0..processors).step_by(WORD_BITS).map(word);
        Self {
            searching: AtomicIsize::new(0),
            poller: AtomicUsize::new(NOBODY),
            listed: words.map(|word| CachePadded::new(AtomicU64::new(word))).collect(),
        }
    }

    /// Claims an idle processor for new work, unless a carrier is searching already. The caller has
    /// queued that work and fenced. This returns the processor's index and the phase that it was
    /// in, which tells the caller how to unpark its carrier.
    #[must_use]
    pub(super) fn claim<'a>(&self, state: impl Fn(usize) -> &'a State) -> Option<(usize, Phase)> {
        let all_are_busy = || self.listed.iter().all(|word| word.load(Ordering::Relaxed) == 0);
        let is_anyone_searching = self.searching.load(Ordering::Relaxed) > 0;
        if is_anyone_searching || all_are_busy() { None } else { self.pick(state) }
    }

    /// Picks the lowest index, so that a light load stays on a few warm carriers and starts no
    /// more. The poller comes last, because another carrier would have to take its place.
    #[cold]
    fn pick<'a>(&self, state: impl Fn(usize) -> &'a State) -> Option<(usize, Phase)> {
        let poller = self.poller.load(Ordering::Relaxed);
        let others = self.listed_indices().filter(|&index| index != poller);
        let mut candidates = others.chain((poller != NOBODY).then_some(poller));
        candidates.find_map(|index| Some((index, self.end_idleness(state(index))?)))
    }

    fn listed_indices(&self) -> impl Iterator<Item = usize> {
        self.listed.iter().enumerate().flat_map(|(at, word)| {
            let mut bits = word.load(Ordering::Relaxed);
            std::iter::from_fn(move || {
                let lowest = bits.trailing_zeros() as usize;
                bits &= bits.checked_sub(1)?;
                Some(at * WORD_BITS + lowest)
            })
        })
    }

    fn bit(&self, index: usize) -> (&AtomicU64, u64) {
        (&self.listed[index / WORD_BITS], 1 << (index % WORD_BITS))
    }

    fn end_idleness(&self, state: &State) -> Option<Phase> {
        let phase = state.wake()?;
        self.count_search();
        Some(phase)
    }

    pub(super) fn count_search(&self) {
        self.searching.fetch_add(1, Ordering::SeqCst);
    }

    /// Counts one searching carrier less. If any task is queued, the caller must then
    /// [`claim`](Self::claim) a processor, because its producer may have relied on this search.
    pub(super) fn uncount_search(&self) {
        self.searching.fetch_sub(1, Ordering::SeqCst);
        fence(Ordering::SeqCst);
    }

    /// Lists a searching carrier as idle, and says whether it is now the poller. The caller must
    /// [`leave`](Self::leave) at once if any task is queued.
    pub(super) fn enter(&self, index: usize, state: &State) -> bool {
        let polls =
            self.poller.compare_exchange(NOBODY, index, Ordering::SeqCst, Ordering::SeqCst).is_ok();
        state.go_idle(polls);
        let (word, bit) = self.bit(index);
        word.fetch_or(bit, Ordering::SeqCst);
        self.uncount_search();
        polls
    }

    /// Takes a carrier off the list, whether or not it was woken. It is searching afterwards.
    pub(super) fn leave(&self, index: usize, state: &State) {
        self.end_idleness(state);
        self.unlist(index);
        if self.poller.load(Ordering::Relaxed) == index {
            self.poller.store(NOBODY, Ordering::SeqCst);
        }
    }

    pub(super) fn unlist(&self, index: usize) {
        let (word, bit) = self.bit(index);
        if word.load(Ordering::Relaxed) & bit != 0 {
            word.fetch_and(!bit, Ordering::SeqCst);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.listed.iter().map(|word| word.load(Ordering::SeqCst).count_ones() as usize).sum()
    }

    pub(super) fn has_poller(&self) -> bool {
        self.poller.load(Ordering::Relaxed) != NOBODY
    }
}
