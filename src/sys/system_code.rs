//! The code in which a task is never preempted, because it may hold what belongs to its carrier.
//!
//! libc and the vDSO use caches that are on loan from the carrier. They and the loader have locks
//! whose waiters block their carriers. A library that replaces `malloc` has such locks too. The
//! runtime is in this list only under the launcher, because elsewhere it is mixed with the
//! program's own code.

use super::{glibc, objects, real};
use std::ops::Range;
use std::sync::OnceLock;

static SEGMENTS: OnceLock<Vec<Range<usize>>> = OnceLock::new();

/// Finds that code. None of those libraries is ever unloaded, so once is enough.
pub(crate) fn locate() {
    // SAFETY: these calls have no preconditions.
    let (vdso, program_headers) = unsafe {
        (libc::getauxval(libc::AT_SYSINFO_EHDR) as usize, libc::getauxval(libc::AT_PHDR) as usize)
    };
    let libc = glibc::get().free as usize;
    let loader = glibc::get().allocate_tls as usize;
    let allocator = real::first_definition(c"malloc").addr();
    let runtime = (locate as *const ()).addr();
    let landmarks = [libc, loader, vdso, allocator, runtime];
    let mut found = Vec::new();
    objects::for_each(|object| {
        if landmarks.iter().any(|&address| object.contains(address))
            && !object.contains(program_headers)
        {
            found.extend(object.segments(libc::PT_LOAD));
        }
    });
    SEGMENTS.get_or_init(|| found);
}

pub(crate) fn contains(address: usize) -> bool {
    SEGMENTS.get().is_none_or(|segments| segments.iter().any(|segment| segment.contains(&address)))
}
