//! Whether the running task may be preempted here, as far as its own thread-locals can tell.
//!
//! Code that uses its OS thread's state must not move to another OS thread half-way. So it
//! [disables](disable) preemption, as a kernel does. Closing the gate has that effect too. If a
//! tick of the preemption timer cannot stop the task, the preemption is left *pending*, and the
//! task yields at the next [`check`].
//!
//! Only the task and its signal handlers touch these flags, so compiler fences order them.

use super::deferral;
use std::marker::PhantomData;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, compiler_fence};

struct Flags {
    is_disabled: AtomicBool,
    is_pending: AtomicBool,
    /// Whether the task runs on the rescuer, which must not run the runtime's code.
    is_on_rescuer: AtomicBool,
    /// How many pthread mutexes the task holds.
    locks: AtomicU32,
    /// How many of them it has held ever since the last tick.
    locks_since_tick: AtomicU32,
    /// How many of them it has held ever since the tick before that.
    lasting_locks: AtomicU32,
}

thread_local! {
    static FLAGS: Flags = const {
        Flags {
            is_disabled: AtomicBool::new(false),
            is_pending: AtomicBool::new(false),
            is_on_rescuer: AtomicBool::new(false),
            locks: AtomicU32::new(0),
            locks_since_tick: AtomicU32::new(0),
            lasting_locks: AtomicU32::new(0),
        }
    };
}

/// The scheduler's function that preempts the caller if it should and may, and says whether it has.
pub(crate) static PREEMPT: OnceLock<fn() -> bool> = OnceLock::new();

/// Keeps preemption disabled for as long as it lives.
pub(crate) struct Disabled {
    was_disabled: bool,
    _stays_in_its_task: PhantomData<*const ()>,
}

impl Drop for Disabled {
    #[inline]
    fn drop(&mut self) {
        set_disabled(self.was_disabled);
        deferral::check();
    }
}

#[inline]
pub(crate) fn disable() -> Disabled {
    let disabled = disable_briefly();
    if !disabled.was_disabled {
        leave_rescuer();
    }
    disabled
}

/// Like [`disable`], for a few instructions that take no lock and allocate nothing. It never
/// yields.
#[inline]
pub(crate) fn disable_briefly() -> Disabled {
    Disabled { was_disabled: set_disabled(true), _stays_in_its_task: PhantomData }
}

/// Like [`disable`], for a call that may end in `longjmp` or `pthread_exit`. Their way out must
/// have nothing to drop.
#[inline(always)]
pub(crate) fn without_preemption<R>(call: impl FnOnce() -> R) -> R {
    let was_disabled = std::mem::ManuallyDrop::new(disable()).was_disabled;
    let result = call();
    set_disabled(was_disabled);
    result
}

/// Marks a `longjmp`, which is taken to leave every call that has disabled preemption.
pub(crate) fn note_jump() {
    set_disabled(false);
}

/// Returns the setting before.
#[inline]
pub(crate) fn set_disabled(is_disabled: bool) -> bool {
    compiler_fence(SeqCst);
    let before = FLAGS.with(|flags| {
        let before = flags.is_disabled.load(Relaxed);
        flags.is_disabled.store(is_disabled, Relaxed);
        before
    });
    compiler_fence(SeqCst);
    before
}

pub(crate) fn is_disabled() -> bool {
    FLAGS.with(|flags| flags.is_disabled.load(Relaxed))
}

/// Whether these flags allow a preemption.
///
/// A task is not preempted just after it has taken a mutex. That may be its allocator's, and others
/// would pile up behind it. A mutex that it has held from one tick to the next is no such reason.
pub(crate) fn is_allowed() -> bool {
    FLAGS.with(|flags| {
        !flags.is_disabled.load(Relaxed)
            && flags.locks.load(Relaxed) <= flags.lasting_locks.load(Relaxed)
    })
}

/// Counts a mutex that the caller is about to try.
#[inline]
pub(crate) fn note_lock() {
    FLAGS.with(|flags| flags.locks.store(flags.locks.load(Relaxed).saturating_add(1), Relaxed));
}

/// Stops counting a mutex, which the caller has released or has failed to get.
#[inline]
pub(crate) fn note_unlock() {
    FLAGS.with(|flags| {
        let locks = flags.locks.load(Relaxed).saturating_sub(1);
        flags.locks.store(locks, Relaxed);
        for count in [&flags.locks_since_tick, &flags.lasting_locks] {
            count.store(count.load(Relaxed).min(locks), Relaxed);
        }
    });
}

/// Makes a preemption pending. The handler of the preemption timer calls this.
pub(crate) fn note_tick() {
    FLAGS.with(|flags| {
        let since_last_tick = flags.locks_since_tick.swap(flags.locks.load(Relaxed), Relaxed);
        flags.lasting_locks.store(since_last_tick, Relaxed);
        flags.is_pending.store(true, Relaxed);
    });
}

pub(crate) fn forget_pending() {
    FLAGS.with(|flags| flags.is_pending.store(false, Relaxed));
}

/// Notes where a preempted task has been resumed.
pub(crate) fn note_new_turn(is_on_rescuer: bool) {
    FLAGS.with(|flags| {
        flags.is_pending.store(false, Relaxed);
        flags.is_on_rescuer.store(is_on_rescuer, Relaxed);
    });
}

#[inline]
pub(crate) fn is_pending() -> bool {
    FLAGS.with(|flags| flags.is_pending.load(Relaxed))
}

/// Yields if a preemption is pending and allowed.
#[inline]
pub(crate) fn check() {
    if is_pending() {
        preempt();
    }
}

#[inline]
pub(crate) fn is_on_rescuer() -> bool {
    FLAGS.with(|flags| flags.is_on_rescuer.load(Relaxed))
}

/// Yields until the caller is on a thread that may run the runtime's code. The caller has just
/// disabled preemption, so it cannot come back to the rescuer.
#[inline]
fn leave_rescuer() {
    while is_on_rescuer() && PREEMPT.get().is_some_and(|preempt| preempt()) {}
}

#[cold]
fn preempt() {
    if is_allowed()
        && let Some(preempt) = PREEMPT.get()
    {
        let _one_at_a_time = disable_briefly();
        preempt();
    }
}
