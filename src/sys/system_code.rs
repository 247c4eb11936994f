//! The code in which a task is never preempted, because it may hold what belongs to its carrier.
//!
//! libc and the vDSO use caches that are on loan from the carrier. They and the loader have locks
//! whose waiters block their carriers. A library that replaces `malloc` has such locks too. The
//! runtime is in this list only under the launcher, because elsewhere it is mixed with the
//! program's own code.

use super::{glibc, real};
use std::ffi::{c_int, c_void};
use std::ops::Range;
use std::sync::OnceLock;

static SEGMENTS: OnceLock<Vec<Range<usize>>> = OnceLock::new();

struct Search {
    /// An address in each library that is wanted.
    landmarks: [usize; 5],
    program_headers: usize,
    found: Vec<Range<usize>>,
}

/// Finds that code. None of those libraries is ever unloaded, so once is enough.
pub(crate) fn locate() {
    unsafe extern "C" fn visit(
        info: *mut libc::dl_phdr_info,
        _: usize,
        search: *mut c_void,
    ) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes our own pointer on.
        let (base, headers, search) = unsafe {
            let headers = std::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            ((*info).dlpi_addr, headers, &mut *search.cast::<Search>())
        };
        let segments = headers.iter().filter(|header| header.p_type == libc::PT_LOAD);
        let segments = segments.map(|header| {
            let start = base.wrapping_add(header.p_vaddr) as usize;
            start..start + header.p_memsz as usize
        });
        let has = |address: &usize| segments.clone().any(|segment| segment.contains(address));
        if search.landmarks.iter().any(has) && !has(&search.program_headers) {
            search.found.extend(segments);
        }
        0
    }
    // SAFETY: these calls have no preconditions.
    let (vdso, program_headers) = unsafe {
        (libc::getauxval(libc::AT_SYSINFO_EHDR) as usize, libc::getauxval(libc::AT_PHDR) as usize)
    };
    let libc = glibc::get().free as usize;
    let loader = glibc::get().allocate_tls as usize;
    let allocator = real::first_definition(c"malloc").addr();
    let runtime = (locate as *const ()).addr();
    let landmarks = [libc, loader, vdso, allocator, runtime];
    let mut search = Search { landmarks, program_headers, found: Vec::new() };
    // SAFETY: the callback gets the type that it expects.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    SEGMENTS.get_or_init(|| search.found);
}

pub(crate) fn contains(address: usize) -> bool {
    SEGMENTS.get().is_none_or(|segments| segments.iter().any(|segment| segment.contains(&address)))
}
