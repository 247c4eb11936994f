//! Whether the caller holds one of the dynamic loader's locks: inside a library's constructor or
//! destructor, or a callback of `dl_iterate_phdr`.
//!
//! A shim that waited for `dlopen` would change its caller's search path, so the locks are read instead. They are
//! two recursive mutexes side by side in the loader's state, of which `dl_iterate_phdr` holds the
//! second.

use crate::arch;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

/// Words of `pthread_mutex_t`, which its static initialisers make part of the ABI.
pub(crate) const MUTEX_OWNER: usize = 2;
pub(crate) const MUTEX_KIND: usize = 4;
const MUTEX_WORDS: usize = size_of::<libc::pthread_mutex_t>() / size_of::<u32>();

struct Locks {
    owners: [&'static AtomicU32; 2],
    /// Where a thread descriptor has the id that a lock records.
    id_offset: isize,
}

static LOCKS: OnceLock<Locks> = OnceLock::new();

/// Looks for the locks in the loader's `state`. If they are not found, no caller seems to hold one.
///
/// # Safety
/// Every thread descriptor must have its id at `id_offset` from the thread pointer.
pub(super) unsafe fn find_locks(state: &'static [AtomicU32], id_offset: isize) {
    type Search = (&'static [AtomicU32], isize);
    unsafe extern "C" fn while_locked(
        _: *mut libc::dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader passes our own pointer on.
        let (state, id_offset) = unsafe { search.cast::<Search>().read() };
        let read = |word: &AtomicU32| word.load(Ordering::Relaxed);
        let is_recursive =
            |mutex: &[AtomicU32]| read(&mutex[MUTEX_KIND]) == libc::PTHREAD_MUTEX_RECURSIVE as u32;
        let candidates = state.windows(2 * MUTEX_WORDS).map(|pair| pair.split_at(MUTEX_WORDS));
        let found = candidates
            .filter(|(first, second)| is_recursive(first) && is_recursive(second))
            .map(|(first, second)| Locks {
                owners: [&first[MUTEX_OWNER], &second[MUTEX_OWNER]],
                id_offset,
            })
            .find(|locks| read(locks.owners[1]) == locks.own_id());
        if let Some(locks) = found {
            LOCKS.get_or_init(|| locks);
        }
        1
    }
    let mut search: Search = (state, id_offset);
    // SAFETY: the callback gets the type that it expects.
    unsafe { libc::dl_iterate_phdr(Some(while_locked), (&raw mut search).cast()) };
}

impl Locks {
    #[inline]
    fn own_id(&self) -> u32 {
        // SAFETY: `find_locks` requires every thread's id to be at this offset.
        unsafe { arch::thread_pointer().offset(self.id_offset).cast::<u32>().read() }
    }
}

pub(crate) fn has_found_locks() -> bool {
    LOCKS.get().is_some()
}

#[inline]
pub(crate) fn is_locked_by_caller() -> bool {
    LOCKS.get().is_some_and(|locks| {
        let owners = locks.owners.map(|owner| owner.load(Ordering::Relaxed));
        // The id is in a cache line that a turn has no other use for.
        owners != [0; 2] && owners.contains(&locks.own_id())
    })
}

pub(crate) fn is_locked_by_another() -> bool {
    LOCKS.get().is_some_and(|locks| {
        let mut owners = locks.owners.iter().map(|owner| owner.load(Ordering::Relaxed));
        owners.any(|owner| owner != 0 && owner != locks.own_id())
    })
}

static HAS_DEEP_BINDING: AtomicBool = AtomicBool::new(false);

pub(crate) fn note_deep_binding() {
    HAS_DEEP_BINDING.store(true, Ordering::Relaxed);
}

/// Whether a library has been loaded with `RTLD_DEEPBIND`. Its calls go straight to libc.
#[inline]
pub(crate) fn has_deep_binding() -> bool {
    HAS_DEEP_BINDING.load(Ordering::Relaxed)
}
