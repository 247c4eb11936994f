//! The one thread-local word that tells a shim whether to divert a call or pass it to libc.
//!
//! ```text
//!  | how often the gate is closed ... | PINNED | INTERRUPTIBLE | PARKS |
//! ```
//!
//! The word is zero on a plain thread. Runtime code closes the gate while it holds a lock or does
//! its own waiting, so that libc calls made there, by mio or the allocator, never re-enter it. A
//! task is not preempted while its gate is closed.

use super::{fork, loader, safe_point};
use scopeguard::defer;
use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering, compiler_fence};

const PARKS: u32 = 1;
const INTERRUPTIBLE: u32 = 2;
/// Overrules `PARKS`, which callers save and restore around code that may pin the task.
const PINNED: u32 = 4;
const CLOSED_ONCE: u32 = 8;

thread_local! {
    static GATE: Cell<u32> = const { Cell::new(0) };
    static HANDLERS_RUNNING: Cell<u32> = const { Cell::new(0) };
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
    (gate == PARKS || gate < CLOSED_ONCE && gate & INTERRUPTIBLE != 0)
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
}

/// Runs `f` with the gate open, on a thread of the runtime's that holds no lock and may block.
pub(crate) fn opened<R>(f: impl FnOnce() -> R) -> R {
    let outer = GATE.replace(GATE.get() % CLOSED_ONCE);
    defer!(GATE.set(outer));
    f()
}

/// Whether the caller is a signal handler, which may have interrupted the holder of any lock.
#[inline]
pub(crate) fn in_signal_handler() -> bool {
    HANDLERS_RUNNING.get() > 0
}

/// Whether the caller is a signal handler whose thread may hold one of the runtime's locks.
pub(crate) fn handler_has_interrupted_runtime() -> bool {
    in_signal_handler() && GATE.get() / CLOSED_ONCE > HANDLERS_RUNNING.get()
}

/// Marks the start of a signal handler. Gives the value for [`leave_signal_handler`].
///
/// These are two calls and not a guard, since a handler may leave by `longjmp`.
pub(crate) fn enter_signal_handler() -> (u32, u32) {
    (GATE.replace(GATE.get() + CLOSED_ONCE), HANDLERS_RUNNING.replace(HANDLERS_RUNNING.get() + 1))
}

pub(crate) fn leave_signal_handler((gate, handlers): (u32, u32)) {
    HANDLERS_RUNNING.set(handlers);
    GATE.set(gate);
}

/// Marks a `longjmp`, which is taken to leave every handler that is running.
pub(crate) fn jump_out_of_signal_handlers() {
    GATE.set(GATE.get() - HANDLERS_RUNNING.replace(0) * CLOSED_ONCE);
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
