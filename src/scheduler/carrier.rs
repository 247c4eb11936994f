//! A carrier's loop, and the timers and descriptors that it polls between turns.

use super::preemption::Registration;
use super::processor::{Driver, PollLimit, Search, TurnId};
use super::quota::Client;
use super::raw_task::EndedTurn;
use super::runtime::Runtime;
use super::{compute_carrier, runtime, stall_hook, tick};
use crate::signal;
use crate::sys::moment::Moment;
use std::sync::atomic::Ordering;

/// Runs virtual threads on the processor with this index, until that processor is handed off, or
/// until the compute processors need this thread more.
fn carry(index: usize) {
    let runtime = runtime::get();
    runtime::set_own_processor(Some(&runtime.processors.all[index]));
    tick::ensure_ticking();
    runtime.carriers.fetch_add(1, Ordering::Relaxed);
    run_turns(index);
    runtime.carriers.fetch_sub(1, Ordering::Relaxed);
    runtime::set_own_processor(None);
    if runtime.compute.wants_idle_carriers.load(Ordering::Relaxed)
        && let Some(index) = runtime.compute.reserve()
    {
        if runtime.pool.change_client(Client::ComputeCarriers) {
            compute_carrier::carry(index);
        } else {
            runtime.compute.unreserve(index);
        }
    }
}

fn run_turns(index: usize) {
    let (runtime, registration) = (runtime::get(), Registration::for_carrier());
    let (processor, preempter) = (&*runtime.processors.all[index], &*registration.preempter);
    *runtime.preempters[index].lock() = Some(registration.preempter.clone());
    let mut search = Search::new(&runtime.processors, index, tick::coarse_now);
    let mut yielded = None;
    while let Some(mut task) = search.next_task(yielded.take()) {
        task.header().ready_wait.end();
        task.prepare();
        preempter.begin_turn();
        let (turn, began) = (processor.state.begin_turn(), stall_hook::start_timing());
        let ended = task.run_turn();
        if !processor.state.end_turn(turn) {
            // Another thread has taken the processor during this turn.
            runtime::set_own_processor(None);
            if let Some(ended) = stall_hook::check(ended, began) {
                conclude_after_handoff(ended);
            }
            return;
        }
        match stall_hook::check(ended, began).map(EndedTurn::into_yield) {
            Some(Ok(task)) => yielded = Some(task),
            Some(Err(ended)) => ended.conclude(),
            None => {}
        }
    }
}

/// This keeps a second inlined copy of `conclude` out of the carrier's loop.
#[cold]
fn conclude_after_handoff(ended: EndedTurn) {
    ended.conclude();
}

/// Starts a processor's first carrier. It returns false if no thread can be had.
pub(super) fn start(index: usize) -> bool {
    runtime::get().pool.spawn(Client::Carriers, carry, index)
}

/// Starts a thread that takes the processor over, if the processor is then still in this turn. It
/// returns false if no thread can be had.
///
/// The processor changes hands only once the new thread runs. So it is never left without a
/// carrier.
pub(super) fn hand_off(index: usize, turn: TurnId) -> bool {
    let take_over = |index: usize| {
        let processor = &runtime::get().processors.all[index];
        let stuck_turn = *processor.stuck_turn.lock();
        if let Some(turn) = stuck_turn
            && processor.state.end_turn(turn)
        {
            runtime::get().handoffs.fetch_add(1, Ordering::Relaxed);
            carry(index);
        }
    };
    let runtime = runtime::get();
    *runtime.processors.all[index].stuck_turn.lock() = Some(turn);
    runtime.pool.spawn(Client::Carriers, take_over, index)
        || runtime.pool.spawn(Client::SpareCarrier, take_over, index)
}

/// Queues the tasks whose descriptors are ready or whose timers are due. It does not block.
pub(super) fn poll(processor: usize, limit: PollLimit) {
    if !runtime::get().poller_deadline.has_poller() {
        runtime::get().reactor.poll_now(limit);
    }
    fire_timers(processor);
}

/// No processor has a timer that is due before this moment.
fn next_timer() -> Moment {
    let all = runtime::get().processors.all.iter();
    all.map(|processor| processor.timers.next_due()).min().unwrap_or(Moment::NEVER)
}

/// Fires the due timers of every processor, starting with the one that has this index.
fn fire_timers(first: usize) {
    if next_timer() != Moment::NEVER {
        let now = Moment::now();
        let (before, from_first) = runtime::get().processors.all.split_at(first);
        for processor in from_first.iter().chain(before) {
            processor.timers.fire_due(now);
        }
    }
}

/// The runtime's real [`Driver`].
pub(super) struct TimersAndReactor;

impl Driver for TimersAndReactor {
    fn poll(&self, processor: usize, limit: PollLimit) {
        poll(processor, limit);
    }

    fn wait(
        &self,
        processor: usize,
        deadline: Moment,
        is_woken: &dyn Fn() -> bool,
        returned: &dyn Fn(),
    ) {
        let Runtime { reactor, poller_deadline, .. } = runtime::get();
        let mut poller = reactor.poller();
        // Until we held the poller, another thread's poll could have used up an interruption that
        // was meant for us. So we check only now whether we have been woken.
        if !is_woken() {
            poller.wait(poller_deadline.begin_wait(|| next_timer().min(deadline)));
            poller_deadline.end_wait();
            returned();
            poller.wake_ready();
            fire_timers(processor);
        }
    }

    fn before_sleep(&self) {
        signal::host::before_sleep();
    }

    fn interrupt(&self) {
        runtime::get().reactor.interrupt();
    }

    fn request_carrier(&self) {
        tick::wake_monitor();
    }

    fn wants_idle_carrier(&self) -> bool {
        runtime::get().compute.wants_idle_carriers.load(Ordering::Relaxed)
    }

    fn note_activity(&self) {
        tick::ensure_ticking();
    }
}
