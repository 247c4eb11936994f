//! `pthread_cancel` for a virtual pthread.
//!
//! glibc acts on a cancellation in any of its own cancellation points, and shims call those with
//! their waits linked. So glibc is told only by the thread itself, at a safe point. From then on a
//! shim must look for it before it links anything.

use super::inbox::TaskSignals;
use super::info::Info;
use crate::arch;
use crate::fibre::{self, CREDENTIAL_SIGNAL};
use crate::sys::glibc;
use libc::{c_int, pthread_t};
use std::cell::Cell;
use std::ptr;
use std::sync::Once;
use std::sync::atomic::{AtomicU32, Ordering};

// The flags in a thread's descriptor, which debuggers read too.
const DISABLED: u32 = 1;
const ASYNCHRONOUS: u32 = 2;
const CANCELLED: u32 = 4 | 8;
const EXITING: u32 = 16;

// Where panics abort, saying that these unwind would abort too.
#[cfg(panic = "unwind")]
unsafe extern "C-unwind" {
    fn pthread_cancel(thread: pthread_t) -> c_int;
    fn pthread_testcancel();
}

#[cfg(not(panic = "unwind"))]
unsafe extern "C" {
    fn pthread_cancel(thread: pthread_t) -> c_int;
    fn pthread_testcancel();
}

thread_local! {
    /// The calling task's state, while it can handle signals.
    pub(super) static OWN: Cell<*const TaskSignals> = const { Cell::new(ptr::null()) };
}

#[inline]
pub(super) fn own() -> Option<&'static TaskSignals> {
    // SAFETY: a task outlives the use of its TLS block.
    unsafe { OWN.get().as_ref() }
}

fn descriptor_in(block: *mut u8) -> pthread_t {
    block.wrapping_offset(glibc::get().descriptor.start) as pthread_t
}

/// # Safety
/// The block must stay in use for as long as the reference does.
unsafe fn flags_in<'a>(block: *mut u8) -> &'a AtomicU32 {
    // SAFETY: the word is an aligned part of the block's descriptor.
    unsafe { AtomicU32::from_ptr(block.offset(glibc::get().cancel_handling).cast()) }
}

fn own_flags() -> u32 {
    // SAFETY: the block is the caller's own.
    unsafe { flags_in(arch::thread_pointer()) }.load(Ordering::Relaxed)
}

/// Cancels a virtual pthread. The caller must then wake it.
pub(crate) fn request(task: &TaskSignals) {
    // glibc's first cancellation loads the unwinder, which its target could not do in a handler.
    static FIRST: Once = Once::new();
    // SAFETY: that block is linked as a thread's is, and never runs.
    FIRST.call_once(|| _ = unsafe { pthread_cancel(descriptor_in(fibre::template_block())) });

    let inbox = task.inbox.lock();
    task.is_cancelled.store(true, Ordering::Relaxed);
    task.flag_deferred_work();
    let block = task.block.load(Ordering::Relaxed);
    if block.is_null() {
        return;
    }
    // A thread that has cancellation disabled needs no signal, which could make a call fail.
    let mark_if_disabled = |flags: u32| (flags & DISABLED != 0).then_some(flags | CANCELLED);
    // SAFETY: the block stays in use while we hold the inbox's lock.
    let marked = unsafe { flags_in(block) }.fetch_update(
        Ordering::SeqCst,
        Ordering::SeqCst,
        mark_if_disabled,
    );
    if let (Err(_), Some(host)) = (marked, inbox.host) {
        // The thread may be computing, or blocked in a call that has no shim.
        let _ = Info::from_caller(CREDENTIAL_SIGNAL, Some(0)).send_to(host.get());
    }
}

#[inline]
pub(super) fn is_requested() -> bool {
    own().is_some_and(|own| own.is_cancelled.load(Ordering::Relaxed))
}

/// Whether the caller must exit at a cancellation point.
#[inline]
pub(crate) fn is_due() -> bool {
    is_requested() && own_flags() & (DISABLED | EXITING) == 0
}

/// Whether the caller must exit wherever it is.
pub(crate) fn is_due_anywhere() -> bool {
    is_due() && own_flags() & ASYNCHRONOUS != 0
}

/// Tells glibc, at a safe point. The thread exits here if its cancellation is asynchronous.
pub(super) fn tell_glibc() {
    // SAFETY: the descriptor is the caller's own.
    unsafe { pthread_cancel(glibc::get().own_descriptor()) };
}

/// The same, for a caller that is about to call `pthread_testcancel`.
pub(crate) fn tell_glibc_if_due() {
    if is_due() {
        tell_glibc();
    }
}

/// Unwinds the calling thread. Its cancellation must be [due](is_due).
pub(super) fn exit() {
    tell_glibc();
    // SAFETY: the program has asked for the thread to be unwound from a cancellation point.
    unsafe { pthread_testcancel() };
}
