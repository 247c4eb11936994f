//! Anonymous mappings, and advice about their pages.

use super::{Errno, kernel, syscall};
use std::ffi::c_int;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};

/// Makes pages fault without splitting their mapping. Linux 6.13.
pub(crate) const MADV_GUARD_INSTALL: c_int = 102;
const MADV_DONTNEED_LOCKED: c_int = 24;
const KIND: c_int = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE | libc::MAP_STACK;
const PIDFD_SELF_THREAD: c_int = -10000;

/// What accessible pages allow. Nearly all of them are stacks.
static ACCESS: AtomicI32 = AtomicI32::new(libc::PROT_READ | libc::PROT_WRITE);

/// Call this before any stack is mapped.
pub(crate) fn make_stacks_executable() {
    ACCESS.fetch_or(libc::PROT_EXEC, Ordering::Relaxed);
}

pub(crate) fn are_stacks_executable() -> bool {
    ACCESS.load(Ordering::Relaxed) & libc::PROT_EXEC != 0
}

pub(crate) fn page_size() -> usize {
    // SAFETY: `getauxval` has no preconditions.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// `RLIMIT_AS`, if it is set, so that even address space is scarce.
pub(crate) fn address_space_limit() -> Option<usize> {
    Some(kernel::soft_limit(libc::RLIMIT_AS))
        .filter(|&limit| limit != libc::RLIM_INFINITY)
        .map(|limit| limit as usize)
}

/// Whether the kernel could read these bytes.
pub(crate) fn is_readable(range: Range<usize>) -> bool {
    // SAFETY: the call reads eight bytes, and then refuses the operation that it is asked for.
    let faults = |at: usize| unsafe { syscall!(SYS_rt_sigprocmask, -1i32, at, 0, 8) } == Err(Errno(libc::EFAULT));
    let mut pages = (range.start & !4095..range.end).step_by(4096);
    // The call takes a null pointer for no set at all.
    range.start >= 4096 && !pages.any(faults)
}

/// Starts to fetch the first KiBs of a range into the cache, so that their misses overlap.
#[inline]
pub(crate) fn prefetch(range: Range<usize>) {
    const LINE: usize = 64;
    /// Enough for a thread descriptor. A program's own TLS may be far larger, and mostly unused.
    const MOST_LINES: usize = 48;
    let lines = (range.start & !(LINE - 1)..range.end).step_by(LINE);
    for line in lines.take(MOST_LINES) {
        crate::arch::prefetch(line);
    }
}

/// Zeroed, writable address space that costs memory only where it is touched.
pub(crate) struct Mapping {
    start: usize,
    length: usize,
}

impl Mapping {
    pub(crate) fn new(length: usize) -> Result<Self, Errno> {
        /// Too little for a huge page, and no loss if `mlockall` fills it.
        const SMALL: usize = 128 << 10;
        let map = |access: c_int| {
            // SAFETY: the kernel picks an unused address.
            unsafe { syscall!(SYS_mmap, 0, length, access, KIND, -1i32, 0) }
                .map(|start| Self { start, length })
        };
        if length < SMALL {
            return map(libc::PROT_READ | libc::PROT_WRITE);
        }
        let mapping = map(libc::PROT_NONE)?;
        // SAFETY: the pages are ours, and unused.
        unsafe { Pages { start: mapping.start, length }.open_up() }.map(|()| mapping)
    }

    pub(crate) fn start(&self) -> usize {
        self.start
    }

    pub(crate) fn len(&self) -> usize {
        self.length
    }

    /// Makes the last `length` bytes, which are whole pages, a mapping of their own.
    pub(crate) fn split_off_end(&mut self, length: usize) -> Self {
        assert!(length < self.length && length.is_multiple_of(page_size()));
        self.length -= length;
        Self { start: self.start + self.length, length }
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
    pub(crate) fn of(addresses: Range<usize>) -> Self {
        Self { start: addresses.start, length: addresses.len() }
    }

    pub(crate) fn end(self) -> usize {
        self.start + self.length
    }

    /// Makes the pages accessible or not.
    ///
    /// # Safety
    /// The pages must be the caller's, with nothing in use in them.
    pub(crate) unsafe fn set_accessible(self, accessible: bool) -> Result<(), Errno> {
        let access = if accessible { ACCESS.load(Ordering::Relaxed) } else { libc::PROT_NONE };
        // SAFETY: the caller owns the pages.
        unsafe { syscall!(SYS_mprotect, self.start, self.length, access) }.map(drop)
    }

    /// Makes a new mapping usable. It starts with no access, or `mlockall` would fill it all at
    /// once.
    ///
    /// # Safety
    /// The pages must be the caller's, with nothing in use in them.
    unsafe fn open_up(self) -> Result<(), Errno> {
        // SAFETY: the caller owns the pages.
        unsafe {
            // This fails only on a kernel that has no huge pages.
            let _ = syscall!(SYS_madvise, self.start, self.length, libc::MADV_NOHUGEPAGE);
            // And this only on locked memory.
            if syscall!(SYS_madvise, self.start, page_size(), libc::MADV_DONTNEED).is_err() {
                let _ = syscall!(SYS_mlock2, self.start, self.length, libc::MLOCK_ONFAULT);
            }
            self.set_accessible(true)
        }
    }

    /// Gives the pages' memory back, so that they read as zero.
    ///
    /// # Safety
    /// The pages must be the caller's, with nothing in use in them.
    pub(crate) unsafe fn discard(self) -> Result<usize, Errno> {
        // SAFETY: the caller owns the pages.
        let advise = |advice| unsafe { syscall!(SYS_madvise, self.start, self.length, advice) };
        advise(libc::MADV_DONTNEED).or_else(|_| advise(MADV_DONTNEED_LOCKED))
    }

    /// Maps the pages afresh, which also frees their page tables and removes their guards.
    ///
    /// # Safety
    /// The pages must be the caller's, with nothing in use in them. After an error they must be
    /// left alone.
    pub(crate) unsafe fn renew(self) -> Result<(), Errno> {
        // SAFETY: the caller owns the pages.
        unsafe {
            syscall!(
                SYS_mmap,
                self.start,
                self.length,
                libc::PROT_NONE,
                KIND | libc::MAP_FIXED,
                -1i32,
                0
            )?;
            self.open_up()
        }
    }

    /// Whether the kernel refuses to write to the first page, which must hold nothing in use.
    ///
    /// # Safety
    /// The page must be the caller's.
    pub(crate) unsafe fn refuses_writes(self) -> bool {
        // SAFETY: the kernel writes a few bytes, to a page that holds nothing.
        unsafe { syscall!(SYS_rt_sigpending, self.start, 8) == Err(Errno(libc::EFAULT)) }
    }
}

static BATCHES: AtomicBool = AtomicBool::new(true);

pub(crate) fn batches_advice() -> bool {
    BATCHES.load(Ordering::Relaxed)
}

/// Gives the same advice for many ranges, in one call where the kernel allows it.
///
/// # Safety
/// The pages must be the caller's, and hold nothing in use if the advice discards contents.
pub(crate) unsafe fn advise(ranges: &[Pages], advice: c_int) -> Result<(), Errno> {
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

pub(crate) fn address_space_in_use() -> Option<usize> {
    let sizes = std::fs::read_to_string("/proc/self/statm").ok()?;
    Some(sizes.split(' ').next()?.parse::<usize>().ok()? * page_size())
}
