//! Which processors are idle, and which one to call when work appears.
//!
//! No task is left in a queue while a carrier sleeps, because two sequences mirror each other:
//!
//! - a producer queues the task, fences, and calls a carrier unless one is searching;
//! - a carrier stops searching, fences, and if any task is queued calls another or searches again.
//!
//! Waking a carrier for every task was rejected: most would find nothing, and pay two system calls.

use super::state::{Phase, State};
use crate::sys::sync::{AtomicBool, AtomicUsize, Lock, Ordering, fence};

struct List {
    /// The carrier in the driver. It keeps that place after it is called, until it has left.
    poller: Option<usize>,
    /// The vacant processors, and on top the sleeping ones. It has room for all, so it never allocates.
    others: Vec<usize>,
}

pub(super) struct Idle {
    searching: AtomicUsize,
    /// These two change only under the lock.
    idle: AtomicUsize,
    has_poller: AtomicBool,
    list: Lock<List>,
}

impl Idle {
    /// Starts with every processor vacant.
    pub(super) fn new(processors: usize) -> Self {
        Self {
            searching: AtomicUsize::new(0),
            idle: AtomicUsize::new(processors),
            has_poller: AtomicBool::new(false),
            list: Lock::new(List { poller: None, others: (0..processors).rev().collect() }),
        }
    }

    /// After queueing work and a fence: picks a processor for the caller to rouse from its phase, if one is needed.
    #[inline]
    #[must_use]
    pub(super) fn call<'a>(&self, state: impl Fn(usize) -> &'a State) -> Option<(usize, Phase)> {
        if self.searching.load(Ordering::Relaxed) > 0 || self.idle.load(Ordering::Relaxed) == 0 {
            return None;
        }
        self.pick(state)
    }

    #[cold]
    fn pick<'a>(&self, state: impl Fn(usize) -> &'a State) -> Option<(usize, Phase)> {
        let mut list = self.list.lock();
        if self.searching.load(Ordering::Relaxed) > 0 {
            return None;
        }
        let poller = list.poller.filter(|&index| state(index).phase() == Phase::Polling);
        let index = list.others.pop().or(poller)?;
        Some((index, self.end_idleness(state(index))))
    }

    fn end_idleness(&self, state: &State) -> Phase {
        self.searching.fetch_add(1, Ordering::SeqCst);
        self.idle.fetch_sub(1, Ordering::SeqCst);
        state.call()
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
        let mut list = self.list.lock();
        let polls = *list.poller.get_or_insert(index) == index;
        if polls {
            self.has_poller.store(true, Ordering::Relaxed);
        } else {
            list.others.push(index);
        }
        state.go_idle(polls);
        self.idle.fetch_add(1, Ordering::SeqCst);
        self.searching.fetch_sub(1, Ordering::SeqCst);
        drop(list);
        fence(Ordering::SeqCst);
        polls
    }

    /// Unlists a carrier, called or not. It is searching afterwards.
    pub(super) fn leave(&self, index: usize, state: &State) {
        let mut list = self.list.lock();
        if list.poller.take_if(|poller| *poller == index).is_some() {
            self.has_poller.store(false, Ordering::Relaxed);
        }
        if state.phase() != Phase::Searching {
            list.others.retain(|&other| other != index);
            self.end_idleness(state);
        }
    }

    pub(super) fn count(&self) -> usize {
        self.idle.load(Ordering::SeqCst)
    }

    pub(super) fn has_poller(&self) -> bool {
        self.has_poller.load(Ordering::Relaxed)
    }
}
