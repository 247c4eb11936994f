//! Tells a forked child from its parent.
//!
//! A child has a copy of the runtime's memory but none of its threads, and shares its epoll set. So
//! in a child every shim passes through, except inside `interruptible`, and no task is woken or
//! spawned.

use super::{memory, syscall};
use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32};

static NOT_STARTED: AtomicBool = AtomicBool::new(true);
/// Points to a flag that reads `false` in a child.
static IS_ORIGINAL: AtomicPtr<AtomicBool> = AtomicPtr::new((&raw const NOT_STARTED).cast_mut());
static ORIGINAL_PROCESS: AtomicU32 = AtomicU32::new(0);

#[inline]
fn flag() -> &'static AtomicBool {
    // SAFETY: the pointer is to a static, or to a page that is never unmapped.
    unsafe { &*IS_ORIGINAL.load(std::sync::atomic::Ordering::Acquire) }
}

/// Whether this process was forked from one whose runtime had started.
#[inline]
pub(crate) fn is_child() -> bool {
    !flag().load(Relaxed)
}

/// Like [`is_child`], but also true after `vfork`, at the price of a system call.
pub(crate) fn is_any_child() -> bool {
    crate::sys::kernel::process_id() != ORIGINAL_PROCESS.load(Relaxed)
}

thread_local! {
    static HAS_FORKED: Cell<bool> = const { Cell::new(false) };
    /// During a `vfork`, the id of the parent. Otherwise zero.
static VFORK_PARENT: Cell<u32> = const { Cell::new(0) };
}

/// Whether the caller is the child of a `vfork` that a shim has seen. It shares its parent's memory
/// and thread-locals.
#[inline]
pub(crate) fn is_vfork_child() -> bool {
    VFORK_PARENT.get() != 0 && VFORK_PARENT.get() != crate::sys::kernel::process_id()
}

/// Marks the start of a `vfork`. It returns false in a process that is such a child already.
pub(crate) fn begin_vfork() -> bool {
    let is_outermost = VFORK_PARENT.get() == 0;
    if is_outermost {
        VFORK_PARENT.set(crate::sys::kernel::process_id());
    }
    is_outermost
}

pub(crate) fn end_vfork() {
    VFORK_PARENT.set(0);
}

/// Whether the caller has ever forked.
pub(crate) fn has_forked() -> bool {
    HAS_FORKED.get()
}

/// Notes that the caller is a forked child, for a fork handler that runs before ours.
pub(crate) fn note_child() {
    flag().store(false, Relaxed);
}

pub(crate) fn call_in_child(handler: extern "C" fn()) {
    // SAFETY: the handler is a plain function.
    unsafe { libc::pthread_atfork(None, None, Some(handler)) };
}

/// Starts telling the two apart.
pub(crate) fn prepare() -> std::io::Result<()> {
    extern "C" fn in_parent() {
        HAS_FORKED.set(true);
    }
    extern "C" fn in_child() {
        note_child();
        crate::sys::host::disown();
    }
    let page = memory::Mapping::new(memory::page_size())?.leak();
    ORIGINAL_PROCESS.store(crate::sys::kernel::process_id(), Relaxed);
    // The kernel's wipe covers fork handlers that run before ours, and children made by a raw
    // `clone`. The handler covers sandboxes that refuse the advice.
    // SAFETY: the page is ours and stays mapped, and the handler is a plain function.
    unsafe {
        page.write(1);
        let _ = syscall!(SYS_madvise, page, memory::page_size(), libc::MADV_WIPEONFORK);
        IS_ORIGINAL.store(page.cast(), std::sync::atomic::Ordering::Release);
        libc::pthread_atfork(None, Some(in_parent), Some(in_child));
    }
    Ok(())
}
