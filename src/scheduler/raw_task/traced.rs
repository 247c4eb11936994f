//! Fills in a task's record for a trace, at each step from one turn to the next.
//!
//! All of this runs only while [`recording::is_on`].

use super::header::{Header, Placement, Request, Runnable};
use super::identity::Origin;
use super::party::Party;
use super::reason::Reason;
use super::recording::{self, Cause, Label, Spent, Stack, Turn, WaitSite};
use super::{awaiting, current};
use crate::fibre::Fibre;
use crate::sys::{Lock, callers, gate, host::host_local, moment::Moment};

host_local! {
    /// The task whose last turn this thread has just run, and whose joiners it now wakes.
    static JUST_ENDED: Option<Party> = None;
}

impl Header {
    /// Gives the task a place for its record. This allocates, so a park or a wake must not call it.
    pub(crate) fn prepare_for_trace(&self) {
        let _closed = gate::close();
        if self.traced_turn.get().is_none() && !self.identity.is_internal() {
            let _ =
                self.traced_turn.set(Box::new(Lock::new(Turn::new(self.identity.id, Moment(0)))));
        }
    }

    /// Shows `f` the record, without what an earlier recording has left in it.
    fn with_traced_turn<R>(&self, f: impl FnOnce(&mut Turn) -> R) -> Option<R> {
        let (mut turn, began) = (self.traced_turn.get()?.lock(), recording::began());
        if turn.since < began {
            *turn = Turn::new(turn.task, began);
        }
        Some(f(&mut turn))
    }

    /// What has been recorded since the task's last turn ended.
    pub(crate) fn unfinished_turn(&self) -> Option<Turn> {
        self.with_traced_turn(|turn| *turn)
    }

    /// Records the end of a turn. The caller holds the right to run.
    #[cold]
    pub(super) fn trace_end_of_turn(&self, has_finished: bool) {
        let now = Moment::now();
        // The turn goes to its ring under the record's lock, or a reader could find it in neither.
        self.with_traced_turn(|record| {
            let mut turn = std::mem::replace(record, Turn::new(self.identity.id, now));
            if turn.began == Moment::NEVER {
                turn.began = turn.since;
            }
            turn.ended = now;
            recording::keep(turn, has_finished.then_some(&self.identity));
            JUST_ENDED.replace(has_finished.then_some(Party::Task(turn.task)));
        });
    }
}

impl Runnable {
    /// What has made the task ready, if that was not a wake.
    fn cause_of_its_own(&self) -> Option<Cause> {
        match self.header().request.get() {
            Request::Park => None,
            Request::Yield => Some(Cause::Yield),
            Request::Preempt => Some(Cause::Preemption),
            Request::Pin | Request::Move => Some(Cause::Move),
        }
    }

    #[cold]
    pub(super) fn trace_ready(&self, placement: Placement) {
        let header = self.header();
        let caller = current::innermost().map(|task| Party::Task(task.identity().id));
        let thread = || Party::thread(awaiting::thread_id()).filter(|_| !gate::is_closed());
        // A pthread has its stack before it is first scheduled, but has not yet run on it.
        let is_new = header.suspender.get().is_null();
        let is_joiner =
            matches!(header.wait.get().reason, Reason::Join | Reason::Scope | Reason::Thread);
        let cause = self.cause_of_its_own().unwrap_or_else(|| match placement {
            _ if is_new => Cause::Spawn(caller.or_else(thread)),
            Placement::Due => Cause::Timer,
            Placement::Ready => Cause::Descriptor,
            _ => match caller.or_else(|| JUST_ENDED.get().filter(|_| is_joiner)).or_else(thread) {
                Some(waker) => Cause::Wake(waker),
                None => Cause::Unknown,
            },
        });
        if is_new {
            header.prepare_for_trace();
        }
        header.with_traced_turn(|turn| {
            (turn.ready, turn.cause) = (Moment::now(), cause);
            if is_new {
                turn.since = turn.ready;
            } else if header.request.get() == Request::Park {
                let reason = header.wait.get().reason;
                turn.reason = Some(reason);
                turn.address = if reason.has_address() { header.waited_address.get() } else { 0 };
            } else {
                // It has not waited, so it has been ready ever since its last turn.
                turn.ready = turn.since;
            }
        });
    }

    /// Records that the task is about to queue for a slot of this limit.
    #[cold]
    pub(crate) fn trace_full_limit(&self, limit: Label) {
        self.header().with_traced_turn(|turn| {
            (turn.limit, turn.has_slot) = (Some(limit), Moment::NEVER);
        });
    }

    /// Records that the task has got the slot that it has queued for.
    #[cold]
    pub(crate) fn trace_slot(&self, limit: Label) {
        if self.header().suspender.get().is_null() {
            self.header().prepare_for_trace();
        }
        self.header().with_traced_turn(|turn| {
            (turn.limit, turn.has_slot) = (Some(limit), Moment::now());
        });
    }

    /// Records the start of a turn, and gives the sites that need the task's stack for the profile.
    #[cold]
    pub(super) fn trace_start_of_turn(&self, is_on_this_thread: bool) -> ChosenWaits {
        let header = self.header();
        if header.suspender.get().is_null() {
            header.prepare_for_trace();
        }
        JUST_ENDED.replace(None);
        let turn = header.with_traced_turn(|turn| {
            // A yield may go straight back into its queue, and a task may have been ready already
            // when the recording began.
            if turn.ready == Moment::NEVER {
                turn.ready = turn.since;
                turn.cause = self.cause_of_its_own().unwrap_or(Cause::Unknown);
            }
            turn.thread = if is_on_this_thread { awaiting::thread_id() } else { 0 };
            turn.began = Moment::now();
            *turn
        });
        ChosenWaits {
            origin: header.identity.origin,
            parts: turn.map_or([None; _], |turn| recording::weigh(&turn)),
        }
    }
}

/// The parts of a task's last wait that the profile has chosen.
#[must_use]
pub(super) struct ChosenWaits {
    origin: Origin,
    parts: [Option<(Spent, u64)>; 3],
}

impl ChosenWaits {
    /// Adds them to the profile, with the stack of the task's fibre, which must not be running.
    pub(super) fn add_to_profile(self, fibre: Option<&mut Fibre>) {
        if self.parts.iter().all(Option::is_none) {
            return;
        }
        let (_closed, mut stack) = (gate::close(), Stack::EMPTY);
        if let Some(fibre) = fibre {
            // SAFETY: with the gate closed nothing in the closure can suspend, and it does not panic.
            unsafe { fibre.visit(&mut || _ = callers::fill(&mut stack.0)) };
        }
        for (spent, nanos) in self.parts.into_iter().flatten() {
            let site = WaitSite { origin: self.origin, stack: stack.clone(), spent };
            recording::add_to_profile(site, nanos);
        }
    }
}
