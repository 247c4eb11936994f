//! The one thread-local word that tells a shim whether to divert a call or pass it to libc.
//!
//! ```text
//!  | how often the gate is closed ... | BLOCKS | PINNED | INTERRUPTIBLE | PARKS |
//! ```
//!
//! The word is zero on a plain thread. Runtime code closes the gate while it holds a lock or does
//! its own waiting, so that libc calls made there, by mio or the allocator, never re-enter it. A
//! task is not preempted while its gate is closed.

use super::{deferral, fork, loader, safe_point};
use scopeguard::defer;
use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering, compiler_fence};

const PARKS: u32 = 1;
const INTERRUPTIBLE: u32 = 2;
/// Overrules `PARKS`, which callers save and restore around code that may pin the task.
const PINNED: u32 = 4;
/// Every wait blocks the OS thread, even one that would suspend.
const BLOCKS: u32 = 8;
const CLOSED_ONCE: u32 = 16;

thread_local! {
    static GATE: Cell<u32> = const { Cell::new(0) };
    static IS_IN_HANDLER: Cell<bool> = const { Cell::new(false) };
}

/// Set at start-up if every caller reaches the shims, and they know this libc.
static HAS_SHIMS: AtomicBool = AtomicBool::new(false);

/// Whether a blocking call should park the running fibre.
#[inline]
pub(crate) fn parks() -> bool {
    GATE.get() & !INTERRUPTIBLE == PARKS && may_divert()
}

/// Whether a wait for a descriptor should go through the reactor: to park, or to be interruptible.
#[inline]
pub(crate) fn diverts_io() -> bool {
    let gate = GATE.get();
    (gate == PARKS || gate < BLOCKS && gate & INTERRUPTIBLE != 0)
        && (may_divert()
            || gate & INTERRUPTIBLE != 0 && fork::is_child() && HAS_SHIMS.load(Ordering::Relaxed))
}

/// A task that holds the dynamic loader's lock blocks its carrier. Those who want that lock block
/// theirs, and might leave it none to go on with.
#[inline]
fn may_divert() -> bool {
    HAS_SHIMS.load(Ordering::Relaxed) && !fork::is_child() && !loader::is_locked_by_caller()
}

#[inline]
pub(crate) fn is_closed() -> bool {
    GATE.get() >= CLOSED_ONCE
}

/// Whether the caller is a virtual thread, which parks unless it holds the loader's lock.
pub(crate) fn may_park() -> bool {
    GATE.get() & !INTERRUPTIBLE == PARKS
}

/// Whether the caller must not leave its OS thread, even to suspend.
#[inline]
pub(crate) fn blocks() -> bool {
    GATE.get() >= BLOCKS
}

/// Makes every wait of the caller's block from now on.
pub(crate) fn block_for_good() {
    let _stays_off_rescuer = safe_point::disable();
    set_flag(BLOCKS, true);
}

#[inline]
pub(crate) fn is_interruptible() -> bool {
    GATE.get() & INTERRUPTIBLE != 0
}

/// Sets whether blocking calls park, and returns the previous setting.
#[inline]
pub(crate) fn set_parks(on: bool) -> bool {
    set_flag(PARKS, on)
}

/// Sets whether blocking calls block because the task has an OS thread to itself.
pub(crate) fn set_pinned(on: bool) {
    set_flag(PINNED, on);
}

/// Sets whether cancellation ends waits for descriptors, and returns the previous setting.
#[inline]
pub(crate) fn set_interruptible(on: bool) -> bool {
    set_flag(INTERRUPTIBLE, on)
}

/// Runs `f` where cancellation ends no wait for a descriptor.
pub(crate) fn uninterrupted<R>(f: impl FnOnce() -> R) -> R {
    let outer = set_interruptible(false);
    defer!(set_interruptible(outer););
    f()
}

#[inline]
fn set_flag(flag: u32, on: bool) -> bool {
    let before = GATE.get();
    GATE.set(if on { before | flag } else { before & !flag });
    before & flag != 0
}

/// Keeps the gate closed for as long as it lives.
pub(crate) struct Closed(PhantomData<*const ()>);

#[inline]
pub(crate) fn close() -> Closed {
    GATE.set(GATE.get() + CLOSED_ONCE);
    compiler_fence(Ordering::SeqCst);
    if safe_point::is_on_rescuer() {
        leave_rescuer();
    }
    Closed(PhantomData)
}

/// Opens the gate that has just been closed for long enough to yield.
#[cold]
fn leave_rescuer() {
    GATE.set(GATE.get() - CLOSED_ONCE);
    let _stays_off_rescuer = safe_point::disable();
    GATE.set(GATE.get() + CLOSED_ONCE);
}

impl Drop for Closed {
    #[inline]
    fn drop(&mut self) {
        compiler_fence(Ordering::SeqCst);
        GATE.set(GATE.get() - CLOSED_ONCE);
        compiler_fence(Ordering::SeqCst);
        deferral::check();
    }
}

/// Closes the gate, and returns its state before. This is for code that shares the caller's
/// thread-locals and may never come back to open it, as the child of a `vfork` does.
pub(crate) fn close_until_restored() -> u32 {
    let _stays_off_rescuer = safe_point::disable();
    GATE.replace(GATE.get() + CLOSED_ONCE)
}

pub(crate) fn restore(before: u32) {
    compiler_fence(Ordering::SeqCst);
    GATE.set(before);
    compiler_fence(Ordering::SeqCst);
    deferral::check();
}

/// Runs `f` with the gate open, on a thread of the runtime's that holds no lock and may block.
pub(crate) fn opened<R>(f: impl FnOnce() -> R) -> R {
    let outer = GATE.replace(GATE.get() % CLOSED_ONCE);
    defer!(GATE.set(outer));
    f()
}

/// Whether the caller is a signal handler that may have interrupted libc, and so must not allocate.
#[inline]
pub(crate) fn in_signal_handler() -> bool {
    IS_IN_HANDLER.get()
}

/// Whether the caller is the handler of a fault in the runtime, which may hold any of its locks.
pub(crate) fn handler_has_interrupted_runtime() -> bool {
    in_signal_handler() && is_closed()
}

/// Marks a signal handler whose waits must block, for as long as it lives.
pub(crate) struct InSignalHandler {
    was_in_handler: bool,
    did_block: bool,
}

pub(crate) fn enter_signal_handler() -> InSignalHandler {
    InSignalHandler {
        was_in_handler: IS_IN_HANDLER.replace(true),
        did_block: set_flag(BLOCKS, true),
    }
}

impl Drop for InSignalHandler {
    fn drop(&mut self) {
        set_flag(BLOCKS, self.did_block);
        IS_IN_HANDLER.set(self.was_in_handler);
    }
}

/// Marks a `longjmp`, which is taken to leave every handler that is running.
pub(crate) fn jump_out_of_signal_handlers() {
    if IS_IN_HANDLER.replace(false) {
        set_flag(BLOCKS, false);
    }
}

/// Lets the shims divert calls from now on.
pub(crate) fn enable_shims() {
    // A forked child starts outside `interruptible`, since it may be on its way to `exec`.
    extern "C" fn in_child() {
        set_interruptible(false);
    }
    fork::call_in_child(in_child);
    HAS_SHIMS.store(true, Ordering::Relaxed);
}
