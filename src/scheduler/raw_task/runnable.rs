//! The right to run a task, and the host's side of a turn.

use super::header::{Header, Placement, Request, Route, Runnable, Task, TaskRef};
use super::reason::{Wait, WaitKind};
use super::{current, recording};
use crate::continuation::Continuation;
use crate::fibre::{Fibre, Locals, Step};
use crate::scheduler::run_queue::{Class, Queued};
use crate::scheduler::{quota::Client, tick};
use crate::signal;
use crate::start_error::StartError;
use crate::sys::{gate, handover::Handover, safe_point};
use std::ptr::NonNull;
use std::sync::Arc;

impl Runnable {
    #[inline]
    pub(crate) fn task(&self) -> &TaskRef {
        &self.0
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        &self.0.header
    }

    pub(crate) fn has_started(&self) -> bool {
        self.header().whole.get().is_some()
    }

    pub(in crate::scheduler) fn stack_size(&self) -> usize {
        self.header().stack_size
    }

    /// Which of its dispatcher's threads the task is confined to.
    pub(crate) fn confined_to(&self) -> Option<u32> {
        self.header().confined_to.get()
    }

    /// Makes a task that has not started use its host's thread-locals.
    ///
    /// # Safety
    /// It must always be run with the same TLS block in effect, which must last until it has ended.
    pub(crate) unsafe fn confine(&mut self, thread: u32) {
        assert!(
            !self.has_started() || self.confined_to() == Some(thread),
            "a task cannot change its TLS"
        );
        self.header().bar_withdrawal();
        self.header().confined_to.set(Some(thread));
    }

    /// Hands the task to its dispatcher.
    #[inline]
    pub(crate) fn schedule(self, placement: Placement) {
        // Nobody else can run the task while we hold it, and it goes to our carrier's queue.
        let _disabled = safe_point::disable();
        // One of the runtime's own tasks carries out part of a wake, so it must not queue behind a
        // backlog of new tasks.
        let is_new = !self.has_started() && !self.header().identity.is_internal();
        self.header().class.set(match placement {
            Placement::Due => Class::Due,
            _ if is_new => Class::New,
            _ => Class::Woken,
        });
        if recording::is_on() {
            self.trace_ready(placement);
        }
        // The task may end before the call returns, and take its own handle to the route with it.
        let route = self.route().clone();
        match self.header().wait.get().kind {
            WaitKind::Suspending => route.dispatch(self, placement),
            WaitKind::Blocking => route.base().dispatch(self, placement),
        }
    }

    /// Like [`schedule`](Self::schedule), for a pool worker that could run the task itself.
    #[inline]
    pub(in crate::scheduler) fn schedule_from_pool(self) -> Option<(Self, Client)> {
        self.header().class.set(Class::Woken);
        if recording::is_on() {
            self.trace_ready(Placement::Next);
        }
        self.route().clone().dispatch_from_pool(self)
    }

    /// Gives another route to a task that has been withdrawn from the queue of `left`, and
    /// schedules it.
    pub(crate) fn divert(self, left: &Route, choose: impl FnOnce(&Route) -> Route) {
        self.header().bar_withdrawal();
        let route = choose(self.route());
        // SAFETY: we hold the right to run, and no reference to the route.
        unsafe { self.header().replace_route(Some(route)) }.release_slots_before(Some(left));
        self.schedule(Placement::Back);
    }

    /// Whether the task is coming back from a blocking wait.
    pub(crate) fn was_blocked(&self) -> bool {
        self.header().wait.get().kind == WaitKind::Blocking
    }

    pub(in crate::scheduler) fn was_preempted(&self) -> bool {
        self.header().request.get() == Request::Preempt
    }

    /// Whether the task belongs on the compute processors, where there is preemption.
    #[inline]
    pub(in crate::scheduler) fn is_cpu_bound(&self) -> bool {
        self.header().cpu_usage.is_cpu_bound() || self.was_preempted()
    }

    pub(in crate::scheduler) fn fair_time(&self) -> u64 {
        self.header().fair_time.get()
    }

    pub(in crate::scheduler) fn set_fair_time(&self, nanos: u64) {
        self.header().fair_time.set(nanos);
    }

    /// Hands back a task that has its slots already.
    pub(crate) fn requeue(self, placement: Placement) {
        self.route().base().clone().dispatch(self, placement);
    }

    #[inline]
    pub(in crate::scheduler) fn route(&self) -> &Route {
        // SAFETY: we hold the right to run, and the route changes only when that is consumed.
        unsafe { self.header().route() }
    }

    #[inline]
    fn continuation(&mut self) -> &mut Option<Continuation> {
        // SAFETY: we hold the right to run, and the running task never touches this field.
        unsafe { &mut *self.header().continuation.get() }
    }

    #[inline]
    fn fibre(&mut self) -> Option<&mut Fibre> {
        self.continuation().as_mut()?.as_fibre()
    }

    /// Gets the task its stack and guard before its turn is timed, because the kernel may take a
    /// while. If this fails, running the task tries again and reports the failure.
    #[inline]
    pub(in crate::scheduler) fn prepare(&mut self) {
        match self.continuation() {
            Some(Continuation::Fibre(fibre)) => fibre.secure(),
            Some(_) => {}
            None => _ = self.make_continuation(),
        }
    }

    /// Gets the task its stack, unless it has one.
    #[inline]
    pub(crate) fn reserve_stack(&mut self) -> Result<(), StartError> {
        if self.continuation().is_none() { self.make_continuation() } else { Ok(()) }
    }

    /// The extent of its stack, if it has a fibre, and the size of the guard below.
    pub(crate) fn stack(&mut self) -> (std::ops::Range<usize>, usize) {
        self.fibre().map(|fibre| fibre.stack()).unwrap_or_default()
    }

    /// Starts a turn on the task's own thread, which calls `then` at its end. A task that has
    /// finished must be passed on by another thread.
    ///
    /// # Panics
    /// If the task has no such thread.
    pub(in crate::scheduler) fn resume_on_own_thread(
        mut self,
        then: impl FnOnce(EndedTurn) + Send + 'static,
    ) {
        if recording::is_on() {
            self.trace_start_of_turn(false).add_to_profile(self.fibre_to_unwind());
        }
        let then = |ended: EndedTurn| then(ended.traced());
        if self.header().pinned_thread().is_some() {
            return self.resume_on_pinned_thread(then);
        }
        let resumer = self.continuation().as_ref().and_then(Continuation::resumer);
        resumer.expect("the task has a thread").pass(|step| then(EndedTurn { task: self, step }));
    }

    fn resume_on_pinned_thread(mut self, then: impl FnOnce(EndedTurn) + Send + 'static) {
        let task = self.0.clone();
        task.header.pinned_thread().expect("the task is pinned").run(move || {
            let step = self.resume_with_own_locals();
            then(EndedTurn { task: self, step });
        });
    }

    /// Blocks the caller's OS thread while a pinned task takes a turn on its own. That keeps the
    /// rules of a dispatcher which runs its tasks itself, such as Unconfined.
    fn await_pinned_turn(self) -> EndedTurn {
        let _closed = gate::close();
        let ending = Handover::new();
        let host = ending.clone();
        self.resume_on_pinned_thread(move |ended| host.put(ended));
        ending.take()
    }

    /// Runs one turn, and passes the task on.
    #[inline]
    pub(crate) fn run(self) {
        self.run_turn().conclude();
    }

    #[inline(always)]
    pub(crate) fn run_turn(mut self) -> EndedTurn {
        if recording::is_on() || self.header().pinned_thread().is_some() {
            return self.run_traced_or_pinned_turn();
        }
        // A recording may begin during the turn.
        EndedTurn { step: self.resume(), task: self }.traced()
    }

    /// Inside the carrier's loop, these rare cases would slow every yield by a tenth.
    #[cold]
    #[inline(never)]
    fn run_traced_or_pinned_turn(mut self) -> EndedTurn {
        let is_pinned = self.header().pinned_thread().is_some();
        if recording::is_on() {
            let is_here = self.confined_to().is_none() && !is_pinned;
            self.trace_start_of_turn(is_here).add_to_profile(self.fibre_to_unwind());
        }
        if is_pinned {
            return self.await_pinned_turn().traced();
        }
        EndedTurn { step: self.resume(), task: self }.traced()
    }

    /// A preempted task may hold the unwinder's own lock, so its stack is left alone.
    fn fibre_to_unwind(&mut self) -> Option<&mut Fibre> {
        let was_preempted = self.header().request.get() == Request::Preempt;
        self.fibre().filter(|_| !was_preempted)
    }

    #[inline(always)]
    fn resume(&mut self) -> Step {
        if let Err(error) = self.reserve_stack() {
            self.0.work.abandon(error);
            return Step::Finished;
        }
        // The host may be a virtual thread itself, and this reads its OS thread's clock.
        let _stays_on_thread = safe_point::disable();
        let is_confined = self.confined_to().is_some();
        if !is_confined && self.fibre().is_some() {
            self.header().cpu_usage.begin_turn();
            let step = self.resume_with_own_locals();
            self.header().cpu_usage.end_turn(self.was_preempted());
            return step;
        }
        // A confined task uses its host's CPU clock and signals, and a task with an OS thread has
        // that one's.
        let Some(continuation) = self.continuation() else { unreachable!("it has a stack") };
        // SAFETY: a task uses its host's TLS only after `confine`, which requires that it always
        // runs with the same block.
        let mut resume = || unsafe { continuation.resume() };
        if is_confined { current::sharing_locals(resume) } else { resume() }
    }

    /// Runs a turn of a fibre that is not confined.
    // Every frame around a switch costs a mispredicted return.
    #[inline(always)]
    fn resume_with_own_locals(&mut self) -> Step {
        let turn = signal::host::Turn::begin(&self.header().signals);
        let Some(fibre) = self.fibre() else { unreachable!("it has a fibre") };
        // SAFETY: the fibre has its own thread-locals, and the turn keeps the gate closed.
        let step = unsafe { fibre.resume() };
        if turn.end(&self.header().signals, step == Step::Finished) {
            // We hold the right to run, so this only makes the task's park fail.
            let _ = self.header().state.wake();
        }
        step
    }

    #[inline(never)]
    fn make_continuation(&mut self) -> Result<(), StartError> {
        let task: &Task = &self.0;
        let header = &task.header;
        header.whole.set(NonNull::new(Arc::as_ptr(&self.0).cast_mut()));
        header.bar_withdrawal();
        let locals = if self.confined_to().is_some() { Locals::Host } else { Locals::Own };
        // SAFETY: the task owns the continuation and is `Sync`, and `Work::run` does not unwind.
        // `current::live` is the function that a continuation of a task must start in.
        let made = unsafe {
            Continuation::new(header.stack_size, locals, header, move |suspender| {
                current::live(task, suspender, locals)
            })
        };
        *self.continuation() = Some(made.inspect_err(|_| header.whole.set(None))?);
        Ok(())
    }

    /// Parks a task that has switched out, by leaving the right to run in its state. If a wake has
    /// come meanwhile, this schedules the task instead.
    #[inline]
    fn publish(self) {
        // While the task is parked its state owns our reference. Once that is published a waker may
        // finish and free the task, so nothing but the raw pointer may outlast the exchange.
        let task = Arc::into_raw(self.0);
        // SAFETY: the reference keeps the task alive until the exchange, and is ours if it fails.
        unsafe {
            if !(*task).header.state.publish() {
                Self(Arc::from_raw(task)).schedule(Placement::Next);
            }
        }
    }

    /// Frees the stack of a task that has finished. If the task has an OS thread, this waits for
    /// that to exit.
    #[inline]
    fn free_stack(&mut self) {
        if let Some(thread) = self.header().pinned_thread() {
            thread.stop();
        }
        *self.continuation() = None;
    }

    fn finish(mut self) {
        self.free_stack();
        if let Some(pin) = self.header().pin.get() {
            pin.count_as_ended();
        }
        // SAFETY: we hold the right to run, and no reference to the route.
        let route = unsafe { self.header().replace_route(None) };
        route.release_slots();
        route.base().finished(&self.header().identity);
        drop(route);
        self.header().identity.count_as_ended();
        self.0.work.complete();
        tick::ensure_trimming();
    }

    /// Ends a task that has not started, without running it. This drops the task's closure, so only
    /// `user_code` may call it.
    pub(in crate::scheduler) fn abandon(self, error: StartError) {
        assert!(!self.has_started(), "a task that has started must run to its end");
        self.0.work.abandon(error);
        self.finish();
    }

    /// Ends a task that has not started, and holds no slots.
    pub(crate) fn refuse(self, error: StartError) {
        self.0.work.abandon(error);
        self.header().identity.count_as_ended();
        self.0.work.complete();
    }

    /// Takes over the reference that a parked task's state owned.
    ///
    /// # Safety
    /// The caller must just have taken the right to run from that state.
    #[inline]
    unsafe fn unparked(task: &TaskRef) -> Self {
        // SAFETY: `publish` left this reference behind.
        Self(unsafe { Arc::from_raw(Arc::as_ptr(task)) })
    }

    /// Schedules the task if it is parked, and otherwise makes its next park return at once.
    #[inline]
    pub(super) fn wake(task: &TaskRef, placement: Placement) {
        let _disabled = safe_point::disable();
        if task.header.state.wake() {
            // SAFETY: `wake` has given us the right to run.
            unsafe { Self::unparked(task) }.schedule(placement);
        }
    }

    /// What the task waits for, if it is parked.
    pub(crate) fn wait_of(task: &TaskRef) -> Option<Wait> {
        Self::while_parked(task, |wait, _| wait)
    }

    /// If the task is parked, shows `look` its wait and the address that this is for, if it has
    /// one. The task stays inside that wait until `look` returns, which must not block.
    pub(crate) fn while_parked<R>(
        task: &TaskRef,
        look: impl FnOnce(Wait, Option<usize>) -> R,
    ) -> Option<R> {
        Self::borrowing(task, |this| this.describe_wait(look))
    }

    fn describe_wait<R>(&self, look: impl FnOnce(Wait, Option<usize>) -> R) -> R {
        let wait = self.header().wait.get();
        look(wait, Some(self.header().waited_address.get()).filter(|_| wait.reason.has_address()))
    }

    fn borrowing<R>(task: &TaskRef, f: impl FnOnce(&mut Self) -> R) -> Option<R> {
        let _disabled = safe_point::disable();
        if !task.header.state.borrow() {
            return None;
        }
        // SAFETY: `borrow` has given us the right to run.
        let mut this = unsafe { Self::unparked(task) };
        let result = f(&mut this);
        this.publish();
        Some(result)
    }

    /// If the task is parked, calls `f` on top of its stack, and says what it waits for and at which
    /// address.
    ///
    /// # Safety
    /// `f` must neither suspend nor unwind.
    pub(crate) unsafe fn inspect(
        task: &TaskRef,
        f: &mut dyn FnMut(),
    ) -> Option<(Wait, Option<usize>)> {
        Self::borrowing(task, |this| {
            if let Some(fibre) = this.fibre() {
                // SAFETY: `f` neither suspends nor unwinds.
                unsafe { fibre.visit(f) };
            }
            this.describe_wait(|wait, address| (wait, address))
        })
    }
}

impl Queued for Runnable {
    #[inline]
    fn class(&self) -> Class {
        self.header().class.get()
    }

    #[inline]
    fn prefetch(&self) {
        // SAFETY: we hold the right to run.
        if let Some(Continuation::Fibre(fibre)) = unsafe { &*self.header().continuation.get() } {
            fibre.prefetch();
        }
    }
}

/// A task whose turn is over, and that still has its slots.
#[must_use = "the task is lost unless it is passed on"]
pub(crate) struct EndedTurn {
    task: Runnable,
    step: Step,
}

impl EndedTurn {
    #[inline(always)]
    fn traced(self) -> Self {
        if recording::is_on() {
            self.header().trace_end_of_turn(self.has_finished());
        }
        self
    }

    pub(in crate::scheduler) fn header(&self) -> &Header {
        self.task.header()
    }

    pub(in crate::scheduler) fn has_finished(&self) -> bool {
        self.step == Step::Finished
    }

    pub(in crate::scheduler) fn was_preempted(&self) -> bool {
        !self.has_finished() && self.task.was_preempted()
    }

    pub(in crate::scheduler) fn add_fair_time(&self, nanos: u64) {
        self.task.set_fair_time(self.task.fair_time() + nanos);
    }

    /// Frees the task's stack and its OS thread, if it has finished.
    pub(in crate::scheduler) fn free_stack(&mut self) {
        if self.has_finished() {
            self.task.free_stack();
        }
    }

    /// Gives the task if it has yielded and keeps its slots, so that it only needs the back of the
    /// same queue.
    #[inline(always)]
    pub(in crate::scheduler) fn into_yield(self) -> Result<Runnable, Self> {
        let header = self.task.header();
        let has_yielded = self.step == Step::Suspended && header.request.get() == Request::Yield;
        let gives_up_slots = header.wait.get().kind == WaitKind::Suspending;
        if !has_yielded || gives_up_slots || self.task.is_cpu_bound() {
            return Err(self);
        }
        header.ready_wait.begin();
        header.class.set(Class::Woken);
        Ok(self.task)
    }

    /// If the task is moving to another dispatcher, this returns the task and its old route. The
    /// caller must free its slots there.
    #[inline]
    pub(in crate::scheduler) fn into_move(self) -> Result<(Runnable, Route), Self> {
        let header = self.task.header();
        if self.has_finished() || header.request.get() != Request::Move {
            return Err(self);
        }
        let route = header.destination.take().expect("a task that moves says where to");
        // SAFETY: we hold the right to run, and no reference to the route.
        let left = unsafe { header.replace_route(Some(route)) };
        Ok((self.task, left))
    }

    /// Does what the task asked for when it switched out: finishes it, moves it, parks it or queues
    /// it again.
    #[inline(always)]
    pub(crate) fn conclude(self) {
        let task = match self.into_move() {
            Ok((task, left)) => {
                task.schedule(Placement::Next);
                return left.release_slots();
            }
            Err(Self { task, step: Step::Finished }) => return task.finish(),
            Err(Self { task, step: Step::Suspended }) => task,
        };
        if task.header().wait.get().kind == WaitKind::Suspending {
            task.route().release_slots();
        }
        match task.header().request.get() {
            Request::Park => task.publish(),
            _ => task.schedule(Placement::Back),
        }
    }
}
