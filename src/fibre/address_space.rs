//! Sharing a limited address space between stacks and `malloc`.

use crate::start_error::{StartError, StartErrorKind};
use crate::sys::Errno;
use crate::sys::memory::{address_space_in_use, address_space_limit};

/// Explains a failure to map or guard a stack.
pub(super) fn out_of_memory(errno: Errno) -> StartError {
    StartErrorKind::OutOfMemory.error(format!(
        "no stack could be mapped: {errno}; the limits are the address space (RLIMIT_AS, `ulimit -v`), \
         vm.max_map_count and vm.overcommit_memory"
    ))
}

/// Whether `length` more bytes of stacks may be mapped. `mapped` gives the bytes of the stacks so
/// far.
///
/// Under `RLIMIT_AS` stacks must leave some room, because a refused stack fails only one task,
/// while a refused allocation ends the whole process. The first few stacks leave less room, since
/// `malloc`'s arenas alone can reserve most of a small limit.
pub(crate) fn has_room_for_stacks(length: usize, mapped: impl FnOnce() -> usize) -> bool {
    let Some(limit) = address_space_limit() else { return true };
    let are_few = mapped() + length <= (limit / 16).min(16 << 20);
    let wanted = if are_few { limit / 16 } else { (limit / 4).max(64 << 20) };
    let room = wanted.min(limit / 2).min(256 << 20);
    address_space_in_use().is_none_or(|used| used + length + room <= limit)
}

/// Makes new threads share `malloc`'s first arena if the limit has no room for more. Each arena
/// reserves 64 MiB, and a thread that is refused one maps a page for every allocation.
pub(super) fn share_arena_if_cramped() {
    if address_space_limit().is_some_and(|limit| limit <= 256 << 20) {
        // SAFETY: the call takes no pointers.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// At first, `malloc` gives the top of a heap back to the kernel whenever 128 KiB of it is free.
/// Each burst of a few hundred tasks would then fault its records in again. Freeing one large block
/// raises that threshold to twice the block's size, unless the program has set a threshold of its
/// own.
///
/// Each later call grows the heap by that much at once. Every growth must wait for the carriers that
/// are preparing stacks, and holds them up.
#[cold]
pub(crate) fn keep_heap_between_bursts() {
    // SAFETY: the allocation is freed once.
    unsafe { libc::free(std::hint::black_box(libc::malloc(1 << 20))) };
}
