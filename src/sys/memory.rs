//! Anonymous mappings, and advice about their pages.

use super::{Errno, syscall};
use crate::settings::StartError;
use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

/// Makes pages fault without splitting their mapping. Linux 6.13.
pub(crate) const MADV_GUARD_INSTALL: c_int = 102;
const PIDFD_SELF_THREAD: c_int = -10000;

pub(crate) fn page_size() -> usize {
    // SAFETY: `getauxval` has no preconditions.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// Whether `RLIMIT_AS` is set, so that even address space is scarce.
pub(crate) fn is_address_space_limited() -> bool {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the structure is valid for the write.
    let _ = unsafe { syscall!(SYS_prlimit64, 0, libc::RLIMIT_AS, 0, &raw mut limit) };
    limit.rlim_cur != libc::RLIM_INFINITY
}

/// Starts to fetch the first KiBs of a range into the cache, so that their misses overlap.
#[inline]
pub(crate) fn prefetch(range: Range<usize>) {
    const LINE: usize = 64;
    /// Enough for a thread descriptor. A program's own TLS may be far larger, and mostly unused.
    const MOST_LINES: usize = 48;
    let lines = (range.start & !(LINE - 1)..range.end).step_by(LINE);
    lines.take(MOST_LINES).for_each(crate::arch::prefetch);
}

/// Zeroed, writable address space that costs memory only where it is touched.
pub(crate) struct Mapping {
    start: usize,
    length: usize,
}

impl Mapping {
    pub(crate) fn new(length: usize) -> Result<Self, Errno> {
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let kind = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
        // SAFETY: the kernel picks an unused address, and the advice changes no contents.
        unsafe {
            let start = syscall!(SYS_mmap, 0, length, access, kind, -1i32, 0)?;
            // This fails only on a kernel that has no huge pages.
            let _ = syscall!(SYS_madvise, start, length, libc::MADV_NOHUGEPAGE);
            Ok(Self { start, length })
        }
    }

    pub(crate) fn start(&self) -> usize {
        self.start
    }

    pub(crate) fn len(&self) -> usize {
        self.length
    }

    /// Splits off the last `length` bytes, which must be whole pages. `None` if it has fewer.
    pub(crate) fn split_off(&mut self, length: usize) -> Option<Self> {
        // Dropping either part would otherwise unmap a page of the other.
        assert!(
            (self.length | length).is_multiple_of(page_size()),
            "only whole pages can be split"
        );
        self.length = self.length.checked_sub(length)?;
        Some(Self { start: self.start + self.length, length })
    }

    pub(crate) fn leak(self) -> *mut u8 {
        std::mem::ManuallyDrop::new(self).start as *mut u8
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours. Splitting a mapping can fail at `vm.max_map_count`; then the
        // address space is lost, but not the memory.
        unsafe {
            if self.length > 0 && syscall!(SYS_munmap, self.start, self.length).is_err() {
                let _ = syscall!(SYS_madvise, self.start, self.length, libc::MADV_DONTNEED);
            }
        }
    }
}

/// A range of whole pages, laid out as the kernel's `iovec`.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Pages {
    pub(crate) start: usize,
    pub(crate) length: usize,
}

impl Pages {
    /// Makes the pages accessible or not.
    ///
    /// # Safety
    /// The pages must be the caller's, with nothing in use in them.
    pub(crate) unsafe fn set_accessible(self, accessible: bool) -> Result<(), Errno> {
        let access = if accessible { libc::PROT_READ | libc::PROT_WRITE } else { libc::PROT_NONE };
        // SAFETY: the caller owns the pages.
        unsafe { syscall!(SYS_mprotect, self.start, self.length, access) }.map(drop)
    }

    /// Whether the kernel refuses to read the first page.
    pub(crate) fn faults(self) -> bool {
        // SAFETY: the kernel reads a path from the page, at worst an empty one.
        let read = unsafe { syscall!(SYS_faccessat, libc::AT_FDCWD, self.start, libc::F_OK) };
        read == Err(Errno(libc::EFAULT))
    }
}

/// Gives the same advice for many ranges, in one call where the kernel allows it.
///
/// # Safety
/// The pages must be the caller's, and hold nothing in use if the advice discards contents.
pub(crate) unsafe fn advise(ranges: &[Pages], advice: c_int) -> Result<(), Errno> {
    static BATCHES: AtomicBool = AtomicBool::new(true);
    if BATCHES.load(Ordering::Relaxed) {
        let total: usize = ranges.iter().map(|pages| pages.length).sum();
        // SAFETY: the caller owns the pages, and `Pages` has the layout of `iovec`.
        match unsafe {
            syscall!(SYS_process_madvise, PIDFD_SELF_THREAD, ranges.as_ptr(), ranges.len(), advice)
        } {
            Ok(advised) if advised == total => return Ok(()),
            Ok(_) | Err(Errno::NOMEM | Errno::INTR) => {}
            Err(_) => BATCHES.store(false, Ordering::Relaxed),
        }
    }
    ranges.iter().try_for_each(|pages| {
        // SAFETY: the caller owns the pages.
        unsafe { syscall!(SYS_madvise, pages.start, pages.length, advice) }.map(drop)
    })
}

/// Explains a failure to map or guard a stack.
pub(crate) fn out_of_memory(errno: Errno) -> StartError {
    StartError::new(format!(
        "no stack could be mapped: {errno}; the limits are the address space (RLIMIT_AS, `ulimit -v`), \
         vm.max_map_count and vm.overcommit_memory"
    ))
}
