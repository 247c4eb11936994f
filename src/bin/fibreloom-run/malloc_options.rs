//! Gives `malloc`'s arenas as much spare room as they would have with OS threads.
//!
//! Threads get eight arenas for each core, while tasks share their carriers' few. That shows only
//! in a program that lowers the size from which `malloc` calls `mmap`, as stunnel does. Each buffer
//! that does not fit an arena's spare room is then mapped and unmapped.

use super::next::Next;
use std::env;
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// glibc's first values for both the threshold and each arena's spare room.
const DEFAULT_SIZE: c_int = 128 << 10;
/// That of the sixteen arenas of two cores, since one carrier may run all the tasks. It takes no
/// memory until it is used.
const SPARE_ROOM: c_int = 16 * DEFAULT_SIZE;

static MALLOPT: Next = Next::new(c"mallopt");
static PROGRAM_HAS_SET_ROOM: AtomicBool = AtomicBool::new(false);

#[unsafe(no_mangle)]
extern "C" fn mallopt(option: c_int, value: c_int) -> c_int {
    type Mallopt = extern "C" fn(c_int, c_int) -> c_int;
    // SAFETY: that is the function's signature, and it checks its own arguments.
    let original = unsafe { std::mem::transmute::<*mut c_void, Mallopt>(MALLOPT.address()) };
    if option == libc::M_TOP_PAD {
        PROGRAM_HAS_SET_ROOM.store(true, Relaxed);
    }
    if option == libc::M_MMAP_THRESHOLD
        && (0..DEFAULT_SIZE).contains(&value)
        && !PROGRAM_HAS_SET_ROOM.load(Relaxed)
        && !environment_sets_room()
    {
        original(libc::M_TOP_PAD, SPARE_ROOM);
    }
    original(option, value)
}

fn environment_sets_room() -> bool {
    env::var_os("MALLOC_TOP_PAD_").is_some()
        || env::var("GLIBC_TUNABLES").is_ok_and(|list| list.contains("glibc.malloc.top_pad="))
}
