//! The running task, and the fibre's side of a turn.
//!
//! Two tasks can be current at once: a confined task, and the virtual thread inside whose
//! `run_blocking` it runs. A suspending wait suspends the *innermost*. A blocking wait parks the
//! *owner* of the TLS block, with all that is nested in it, just as it would block a thread.

use super::header::{Header, Request, Route, Task, TaskRef};
use super::identity::Identity;
use super::reason::{Reason, Wait, WaitKind};
use crate::continuation::Suspender;
use crate::fibre::{Locals, unwinding};
use crate::scheduler::{VirtualClock, tick};
use crate::signal;
use crate::sys::{deferral, fork, gate, moment::Moment, safe_point};
use crate::thread_state::{carried, creation};
use scopeguard::defer;
use std::cell::Cell;
use std::ptr::{self, NonNull};
use std::sync::Arc;

thread_local! {
    static INNERMOST: Cell<Option<Current>> = const { Cell::new(None) };
    static OWNER: Cell<Option<Current>> = const { Cell::new(None) };
    /// Set while the caller relies on staying on its OS thread.
    static MUST_STAY: Cell<bool> = const { Cell::new(false) };
    /// The innermost frame outside any task.
    static THREAD_FRAME: Cell<*const ()> = const { Cell::new(ptr::null()) };
}

/// A task that the caller is running in. Do not keep it beyond the call that asked for it.
#[derive(Clone, Copy)]
pub(crate) struct Current(NonNull<Header>);

/// The task that a suspending call suspends. There is none in a forked child, in the runtime's
/// own code, in a handler that has interrupted libc, or during `exit`. In those cases the call
/// blocks.
#[inline]
pub(crate) fn task() -> Option<Current> {
    INNERMOST.get().filter(|_| !gate::blocks() && !fork::is_child())
}

/// The virtual thread that a blocking call parks.
#[inline]
pub(crate) fn virtual_thread() -> Option<Current> {
    if gate::parks() { OWNER.get() } else { None }
}

/// The task that owns the TLS block in effect, whether or not it may park.
pub(crate) fn owner() -> Option<Current> {
    OWNER.get()
}

/// The task whose stack the caller is on, whether or not it may suspend.
pub(crate) fn innermost() -> Option<Current> {
    INNERMOST.get()
}

/// Makes the calling virtual thread's next park return at once.
pub(in crate::scheduler) fn wake_own() {
    for task in [OWNER.get(), INNERMOST.get()].into_iter().flatten() {
        // The task is running, so nobody gains the right to run it.
        let _ = task.header().state.wake();
    }
}

/// The caller's innermost `task::Frame`, or null.
#[inline]
pub(crate) fn frame() -> *const () {
    INNERMOST.get().map_or_else(|| THREAD_FRAME.get(), |task| task.header().frame.get())
}

#[inline]
pub(crate) fn set_frame(frame: *const ()) {
    match INNERMOST.get() {
        Some(task) => task.header().frame.set(frame),
        None => THREAD_FRAME.set(frame),
    }
}

/// The function that each task's stack starts in. It makes the task current, and runs its work.
///
/// # Safety
/// This must be the body of `task`'s continuation, which has the given `suspender` and `locals`.
pub(super) unsafe fn live(task: &Task, suspender: &Suspender<'_>, locals: Locals) {
    let current = Current(NonNull::from(&task.header));
    task.header.suspender.set(ptr::from_ref(suspender).cast());
    INNERMOST.set(Some(current));
    if locals == Locals::Host {
        gate::set_interruptible(false);
        // The host has disabled preemption in the thread-locals that we share, which would keep
        // every signal's handler waiting.
        let was_disabled = safe_point::set_disabled(false);
        deferral::check();
        work(task);
        safe_point::set_disabled(was_disabled);
        return;
    }
    OWNER.set(Some(current));
    #[cfg(fibres)]
    if let Some(glibc) = crate::sys::glibc::try_get() {
        let lock_id = &task.header.awaited.lock_id;
        lock_id.store(glibc.own_thread_id(), std::sync::atomic::Ordering::Relaxed);
    }
    let body = || {
        current.with_route(adopt_dispatcher);
        // A virtual pthread does this itself, once a handler could unwind it.
        if !task.header.signals.is_pthread() {
            // SAFETY: the state is this task's.
            unsafe { signal::handler::attach(&task.header.signals) };
        }
        work(task);
    };
    // SAFETY: this is the body of the continuation, and `locals` is what it was made with.
    unsafe { suspender.as_thread(task.header.identity.name.as_deref(), body) };
    signal::handler::detach();
    // An OS thread's destructors must not park.
    gate::set_parks(false);
    gate::set_interruptible(false);
    INNERMOST.set(None);
}

/// Tells the shims what kind of dispatcher the calling task is on.
#[inline]
fn adopt_dispatcher(route: &Route) {
    gate::set_parks(route.parks_blocking_calls());
    crate::sys::virtual_time::note_dispatcher(|| route.clock().is_some());
}

#[inline]
fn work(task: &Task) {
    task.work.run();
    if fork::is_child() {
        // The task has forked and returned. Its host must not go on to run the parent's others.
        crate::sys::kernel::exit_now();
    }
}

/// Runs `f` with no task to suspend, so that its waits keep the caller's slots, and its thread too
/// unless they park.
pub(crate) fn outside_task<R>(f: impl FnOnce() -> R) -> R {
    let innermost = INNERMOST.take();
    defer!(INNERMOST.set(innermost));
    f()
}

/// Runs `f` as a plain thread would: every wait in it blocks, so the caller stays on this OS
/// thread.
pub(crate) fn as_plain_thread<R>(f: impl FnOnce() -> R) -> R {
    let stays_off_rescuer = safe_point::disable();
    let (parks, must_stay) = (gate::set_parks(false), MUST_STAY.replace(true));
    drop(stays_off_rescuer);
    defer! {
        MUST_STAY.set(must_stay);
        gate::set_parks(parks);
    }
    outside_task(f)
}

/// Whether the caller is inside [`as_plain_thread`].
pub(in crate::scheduler) fn must_stay() -> bool {
    MUST_STAY.get()
}

/// Switches to or from a confined task. Other tasks use this TLS block meanwhile, so this saves and
/// restores the thread-locals that belong to one task.
#[inline(never)]
pub(super) fn sharing_locals<R>(switch: impl FnOnce() -> R) -> R {
    let (innermost, interruptible) = (INNERMOST.get(), gate::is_interruptible());
    let (panics, kind) = (unwinding::hide(), creation::chosen_kind());
    let result = switch();
    creation::choose_kind(kind);
    drop(panics);
    INNERMOST.set(innermost);
    gate::set_interruptible(interruptible);
    result
}

impl Current {
    #[inline]
    pub(crate) fn header(&self) -> &Header {
        // SAFETY: the task is running, so it is alive and the right to run it is ours.
        unsafe { self.0.as_ref() }
    }

    pub(crate) fn identity(&self) -> &Identity {
        &self.header().identity
    }

    /// Whether the task shares its host's thread-locals.
    #[inline]
    pub(crate) fn is_confined(self) -> bool {
        self.header().confined_to.get().is_some()
    }

    /// Shows the task's route to a function that does not move the task.
    #[inline]
    pub(crate) fn with_route<R>(self, f: impl FnOnce(&Route) -> R) -> R {
        // SAFETY: the task is running, and its route changes only when it moves.
        f(unsafe { self.header().route() })
    }

    #[inline]
    pub(crate) fn to_task_ref(self) -> TaskRef {
        // SAFETY: the task is running, so it has a stack.
        unsafe { self.header().to_task_ref() }
    }

    /// Returns after a wake. That wake may have come earlier and been meant for something else, so
    /// the caller must check its condition again.
    #[inline(always)]
    pub(in crate::scheduler) fn park(self, kind: WaitKind, reason: Reason, is_timed: bool) {
        if !self.header().state.take_wake() {
            self.switch_out(Request::Park, kind, reason, is_timed);
            self.header().state.take_wake();
        }
    }

    /// Goes to the back of the queue.
    #[inline]
    pub(crate) fn yield_turn(self, kind: WaitKind) {
        self.switch_out(Request::Yield, kind, Reason::Yield, false);
    }

    /// Yields as a blocking wait would, so that the task keeps its slots.
    #[cfg(fibres)]
    pub(in crate::scheduler) fn yield_preempted(self) {
        self.switch_out(Request::Preempt, WaitKind::Blocking, Reason::Yield, false);
    }

    /// The CPU time that the task has used.
    #[cfg(fibres)]
    pub(crate) fn cpu_time(self) -> std::time::Duration {
        let _stays_on_thread = safe_point::disable_briefly();
        self.header().cpu_usage.time_this_turn();
        self.header().cpu_usage.read()
    }

    /// Continues on another dispatcher. Neither this task nor that dispatcher may be confined.
    pub(crate) fn move_to(self, route: Route) {
        assert!(!self.is_confined(), "a thread's own TLS never leaves it");
        self.header().destination.set(Some(route));
        self.header().cpu_usage.forget_load();
        self.switch_out(Request::Move, WaitKind::Suspending, Reason::Yield, false);
        self.with_route(adopt_dispatcher);
        if self.header().pinned_thread().is_some() {
            self.stop_parking();
        }
    }

    /// Continues on the thread that the task has just been given, and keeps the task's slots.
    pub(in crate::scheduler) fn move_to_pinned_thread(self) {
        self.switch_out(Request::Pin, WaitKind::Blocking, Reason::Yield, false);
        self.stop_parking();
        self.header().cpu_usage.begin_endless_turn();
        self.to_task_ref().work.note_pinned();
    }

    /// Makes a pinned task's blocking calls block. In virtual time they still park, because the
    /// clock must know of every wait.
    fn stop_parking(self) {
        gate::set_pinned(self.with_route(|route| route.clock().is_none()));
    }

    #[inline(always)]
    fn switch_out(self, request: Request, kind: WaitKind, reason: Reason, is_timed: bool) {
        if self.is_confined() {
            return self.switch_out_confined(request, kind, reason, is_timed);
        }
        // No handler may run with the task's thread-locals until it is back on its own stack.
        let _closed = gate::close();
        let suspender = self.prepare_switch(request, kind, reason, is_timed);
        carried::before_switch();
        suspender.suspend();
        carried::after_switch();
    }

    #[inline(never)]
    fn switch_out_confined(self, request: Request, kind: WaitKind, reason: Reason, is_timed: bool) {
        let _disabled = safe_point::disable();
        let suspender = self.prepare_switch(request, kind, reason, is_timed);
        sharing_locals(|| suspender.suspend());
    }

    /// Tells the host why the task is about to switch out.
    #[inline(always)]
    fn prepare_switch(
        &self,
        request: Request,
        kind: WaitKind,
        reason: Reason,
        is_timed: bool,
    ) -> &Suspender<'static> {
        // A task dump shows the time only for a parked task, so a yield does not read the clock.
        let since = if request == Request::Park { tick::coarse_now() } else { Moment(0) };
        self.header().request.set(request);
        self.header().wait.set(Wait { kind, reason, since, is_timed });
        // SAFETY: the suspender lives at the base of the task's stack.
        unsafe { &*self.header().suspender.get() }
    }
}

/// The clock of the calling task's test dispatcher, if it runs on one.
pub(crate) fn virtual_clock() -> Option<Arc<dyn VirtualClock>> {
    task()?.with_route(|route| route.clock())
}
