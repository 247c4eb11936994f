//! What debuggers need of the slabs: a list that the gdb script can walk, and mappings that `gcore`
//! can read.

use crate::sys::Lock;
use crate::sys::memory::{self, Pages};
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

/// How many guard markers get a mapping of their own. Each takes two of the process's mappings.
const MOST_SET_APART: usize = 1024;

/// One slab, as the script reads it. Entries are reused and never freed, so the list is whole
/// wherever a debugger stops the process.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Entry {
    next: AtomicPtr<Entry>,
    /// How many stacks the slab has. It is zero while the entry is free.
    stacks: AtomicUsize,
    /// The fields of a [`Place`].
    place: [AtomicUsize; 4],
    set_apart: AtomicUsize,
}

pub(crate) type Head = AtomicPtr<Entry>;

pub(crate) static HEAD: Head = AtomicPtr::new(ptr::null_mut());
static FREE: Lock<Vec<&'static Entry>> = Lock::new(Vec::new());
static SET_APART: AtomicUsize = AtomicUsize::new(0);

/// Where a slab's stacks are, and the pointers to their owners.
pub(super) struct Place {
    pub(super) first_stack: usize,
    pub(super) stack_stride: usize,
    pub(super) first_owner: usize,
    pub(super) owner_stride: usize,
}

/// Keeps a slab in the list.
pub(super) struct Listing(&'static Entry);

impl Listing {
    pub(super) fn new(stacks: usize, place: &Place) -> Self {
        let mut free = FREE.lock();
        let entry = free.pop().unwrap_or_else(|| {
            let entry: &Entry = Box::leak(Box::default());
            entry.next.store(HEAD.load(Ordering::Relaxed), Ordering::Relaxed);
            HEAD.store(ptr::from_ref(entry).cast_mut(), Ordering::Release);
            entry
        });
        let values = [place.first_stack, place.stack_stride, place.first_owner, place.owner_stride];
        for (word, value) in entry.place.iter().zip(values) {
            word.store(value, Ordering::Relaxed);
        }
        entry.stacks.store(stacks, Ordering::Release);
        Self(entry)
    }

    /// Gives each guard marker of a new slab a mapping of its own, which cores leave out, while the
    /// process has few. `gcore` gives up on a mapping at the first marker that it meets there.
    pub(super) fn set_apart(&self, guards: &[Pages]) {
        let take = |used| Some(used + guards.len()).filter(|&used| used <= MOST_SET_APART);
        let is_whole_slab = guards.len() == self.0.stacks.load(Ordering::Relaxed);
        if is_whole_slab
            && self.0.set_apart.load(Ordering::Relaxed) == 0
            && SET_APART.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take).is_ok()
        {
            self.0.set_apart.fetch_add(guards.len(), Ordering::Relaxed);
            // SAFETY: this advice changes no memory. Without it only `gcore` is worse off.
            let _ = unsafe { memory::advise(guards, libc::MADV_DONTDUMP) };
        }
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.stacks.store(0, Ordering::Release);
        SET_APART.fetch_sub(self.0.set_apart.swap(0, Ordering::Relaxed), Ordering::Relaxed);
        FREE.lock().push(self.0);
    }
}
