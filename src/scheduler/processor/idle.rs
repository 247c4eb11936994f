//! Which processors are idle, and which one to call when work appears.
//!
//! No task is left in a queue while a carrier sleeps, because two sequences mirror each other:
//!
//! - a producer queues the task, fences, and calls a carrier unless one is searching;
//! - a carrier stops searching, fences, and if any task is queued calls another or searches again.
//!
//! Waking a carrier for every task was rejected: most would find nothing, and pay two system calls.
//!
//! There is no lock. Of all who try to end a processor's idleness, the one whose [`State::call`] succeeds counts it
//! as searching. It may do so late, even after that search is over. So the count can be too low, which costs a
//! needless call, but never too high, which would lose one.

use super::state::{Phase, State};
use crate::sys::sync::{AtomicIsize, AtomicU64, AtomicUsize, Ordering, fence};
use crossbeam_utils::CachePadded;

const NOBODY: usize = usize::MAX;
const WORD_BITS: usize = u64::BITS as usize;

pub(super) struct Idle {
    searching: AtomicIsize,
    /// The carrier in the driver. It keeps that place after it is called, until it has left.
    poller: AtomicUsize,
    /// A bit for each processor that is idle, or has only just been called. Only its carrier changes that bit, or the
    /// monitor while it has none.
    listed: Box<[CachePadded<AtomicU64>]>,
}

impl Idle {
    /// Starts with every processor vacant.
    pub(super) fn new(processors: usize) -> Self {
        let word = |first: usize| u64::MAX >> WORD_BITS.saturating_sub(processors - first);
        let words = (0..processors).step_by(WORD_BITS).map(word);
        Self {
            searching: AtomicIsize::new(0),
            poller: AtomicUsize::new(NOBODY),
            listed: words.map(|word| CachePadded::new(AtomicU64::new(word))).collect(),
        }
    }

    /// After queueing work and a fence: picks a processor for the caller to rouse from its phase, if one is needed.
    #[inline]
    #[must_use]
    pub(super) fn call<'a>(&self, state: impl Fn(usize) -> &'a State) -> Option<(usize, Phase)> {
        let all_are_busy = || self.listed.iter().all(|word| word.load(Ordering::Relaxed) == 0);
        if self.searchers() > 0 || all_are_busy() { None } else { self.pick(state) }
    }

    /// The lowest comes first, so that a light load stays on a few warm carriers, and starts no more. The poller comes last.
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
        state.call().inspect(|_| self.count_search())
    }

    #[inline]
    pub(super) fn searchers(&self) -> isize {
        self.searching.load(Ordering::Relaxed)
    }

    pub(super) fn count_search(&self) {
        self.searching.fetch_add(1, Ordering::SeqCst);
    }

    /// The caller must then [`call`](Self::call) if any task is queued.
    pub(super) fn uncount_search(&self) {
        self.searching.fetch_sub(1, Ordering::SeqCst);
        fence(Ordering::SeqCst);
    }

    /// Lists a searching carrier, and says whether it is to poll. It must [`leave`](Self::leave) at
    /// once if any task is queued.
    pub(super) fn enter(&self, index: usize, state: &State) -> bool {
        let polls =
            self.poller.compare_exchange(NOBODY, index, Ordering::SeqCst, Ordering::SeqCst).is_ok();
        state.go_idle(polls);
        let (word, bit) = self.bit(index);
        word.fetch_or(bit, Ordering::SeqCst);
        self.uncount_search();
        polls
    }

    /// Unlists a carrier, called or not. It is searching afterwards.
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
