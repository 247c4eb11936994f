//! Naming and counting tasks.

use crate::sys::sharded::{Sharded, sharded};
use crossbeam_utils::CachePadded;
use std::fmt;
use std::num::NonZero;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// A program with fewer tasks than this has too few records for `malloc` to give any back.
const FIRST_BURST: u64 = 64;
/// About so many tasks' records fill a MiB.
const TASKS_PER_MIB: u64 = 1024;

/// One counter for all threads, so that ids are in the order of the spawns.
static CREATED: CachePadded<AtomicU64> = CachePadded::new(AtomicU64::new(0));
static ENDED: Sharded<AtomicU64> = sharded!(AtomicU64::new(0));

/// How many tasks have been created, and how many have ended.
pub(crate) fn task_counts() -> (u64, u64) {
    let ended = ENDED.iter().map(|count| count.load(Ordering::Acquire)).sum();
    (CREATED.load(Ordering::Relaxed), ended)
}

/// How reports name a task.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) id: NonZero<u64>,
    pub(crate) parent: Option<NonZero<u64>>,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) origin: Origin,
}

/// Where a task comes from, in one word: the line that spawned it, or a pthread's start routine.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Origin(usize);

impl Origin {
    pub(crate) const UNKNOWN: Self = Self(0);
    /// Marks a routine, whose address fills the other bits. A `Location` has an even address.
    const ROUTINE: usize = 1;

    #[inline]
    #[track_caller]
    pub(crate) fn caller() -> Self {
        Self(std::ptr::from_ref(Location::caller()).expose_provenance())
    }

    pub(crate) fn of_routine(address: usize) -> Self {
        Self(address << 1 | Self::ROUTINE)
    }

    pub(crate) fn routine(self) -> Option<usize> {
        (self.0 & Self::ROUTINE != 0).then_some(self.0 >> 1)
    }

    pub(crate) fn location(self) -> Option<&'static Location<'static>> {
        let address = if self.routine().is_some() { 0 } else { self.0 };
        // SAFETY: an even word is zero, or has come from a `&'static Location` in `caller`.
        unsafe { std::ptr::with_exposed_provenance::<Location<'static>>(address).as_ref() }
    }
}

impl Identity {
    /// The identity of each task that the runtime makes for itself. Those tasks are not counted.
    pub(crate) const INTERNAL: Self =
        Self { id: NonZero::<u64>::MAX, parent: None, name: None, origin: Origin::UNKNOWN };

    pub(crate) fn new(
        name: Option<Arc<str>>,
        parent: Option<NonZero<u64>>,
        origin: Origin,
    ) -> Self {
        let id = NonZero::<u64>::MIN.saturating_add(CREATED.fetch_add(1, Ordering::Relaxed));
        if id.get() % TASKS_PER_MIB == FIRST_BURST {
            crate::fibre::keep_heap_between_bursts();
        }
        Self { id, parent, name, origin }
    }

    #[inline]
    pub(crate) fn is_internal(&self) -> bool {
        self.id == Self::INTERNAL.id
    }

    pub(super) fn count_as_ended(&self) {
        ENDED.own().fetch_add(u64::from(!self.is_internal()), Ordering::Release);
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "task {} '{name}'", self.id),
            None if self.is_internal() => f.write_str("a call of a waker, an executor or a hook"),
            None => write!(f, "task {}", self.id),
        }
    }
}
