//! Whether the caller holds one of the dynamic loader's locks: inside a library's constructor or
//! destructor, or a callback of `dl_iterate_phdr`.
//!
//! Wrapping `dlopen` would change its caller's search path, so the locks are read instead. They are
//! two recursive mutexes side by side in the loader's state, of which `dl_iterate_phdr` holds the second.

use super::glibc;
use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// Words of `pthread_mutex_t`, which its static initialisers make part of the ABI.
pub(crate) const MUTEX_OWNER: usize = 2;
pub(crate) const MUTEX_KIND: usize = 4;
const MUTEX_WORDS: usize = size_of::<libc::pthread_mutex_t>() / size_of::<u32>();

type Owners = [&'static AtomicU32; 2];

static OWNERS: OnceLock<Owners> = OnceLock::new();

/// Looks for the locks. If they are not found, no caller ever seems to hold one.
pub(crate) fn find_locks() {
    unsafe extern "C" fn while_locked(
        _: *mut libc::dl_phdr_info,
        _: usize,
        _: *mut c_void,
    ) -> c_int {
        let (glibc, read) = (glibc::get(), |word: &AtomicU32| word.load(Ordering::Relaxed));
        let is_recursive =
            |mutex: &[AtomicU32]| read(&mutex[MUTEX_KIND]) == libc::PTHREAD_MUTEX_RECURSIVE as u32;
        let mut pairs =
            glibc.loader_state.windows(2 * MUTEX_WORDS).map(|pair| pair.split_at(MUTEX_WORDS));
        if let Some((first, second)) = pairs.find(|(first, second)| {
            read(&second[MUTEX_OWNER]) == glibc.own_thread_id()
                && is_recursive(first)
                && is_recursive(second)
        }) {
            OWNERS.get_or_init(|| [&first[MUTEX_OWNER], &second[MUTEX_OWNER]]);
        }
        1
    }
    // SAFETY: the callback uses none of its arguments.
    unsafe { libc::dl_iterate_phdr(Some(while_locked), std::ptr::null_mut()) };
}

#[inline]
pub(crate) fn is_locked_by_caller() -> bool {
    let Some(owners) = OWNERS.get() else { return false };
    let owners = owners.map(|owner| owner.load(Ordering::Relaxed));
    owners != [0; 2] && owners.contains(&glibc::get().own_thread_id())
}
