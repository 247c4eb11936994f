//! A carrier's life, and the timers and descriptors that it drives.

use super::processor::instance::{processors, set_own};
use super::processor::{Carrier, Driver, Gather, Phase, TurnId};
use super::quota::Client;
use super::raw_task::EndedTurn;
use super::{pool, reactor, stall_hook, tick, timer};
use crate::sys::moment::Moment;
use crate::sys::{Lock, kernel};
use crate::thread_state::main_mask;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// What the monitor and a processor's carriers tell each other.
#[derive(Default)]
struct Mailbox {
    thread_id: AtomicU32,
    /// The turn that the monitor has sent another thread to take the processor from.
    overdue: Lock<Option<TurnId>>,
}

static MAILBOXES: OnceLock<Box<[Mailbox]>> = OnceLock::new();
static CARRYING: AtomicUsize = AtomicUsize::new(0);
static HANDOFFS: AtomicU64 = AtomicU64::new(0);

pub(super) fn prepare(count: usize) {
    MAILBOXES.get_or_init(|| (0..count).map(|_| Mailbox::default()).collect());
    crate::scheduler::processor::instance::prepare(count, Box::new(TimersAndReactor));
}

fn mailbox(index: usize) -> &'static Mailbox {
    &MAILBOXES.get().expect("the runtime has started")[index]
}

/// The kernel's id of the processor's carrier.
pub(super) fn thread_id(index: usize) -> u32 {
    mailbox(index).thread_id.load(Ordering::Relaxed)
}

/// How many processors have been taken from stuck carriers.
pub(crate) fn handoffs() -> u64 {
    HANDOFFS.load(Ordering::Relaxed)
}

/// About how many threads have lost their processor, and are still in the turn that cost them it.
pub(super) fn handed_off() -> usize {
    CARRYING.load(Ordering::Relaxed).saturating_sub(processors().all.len())
}

/// Finds a processor its first carrier. False if no thread can be had.
pub(super) fn start_carrier(index: usize) -> bool {
    pool::lend(Client::Carriers, carry, index)
}

/// Sends a thread to take the processor, if it is then still in this turn. It changes hands only once
/// that thread runs, so it is never lost for want of one. False if no thread can be had.
pub(super) fn hand_off(index: usize, turn: TurnId) -> bool {
    let take_over = |index| {
        let overdue = *mailbox(index).overdue.lock();
        if overdue.is_some_and(|turn| processors().all[index].state.end_turn(turn)) {
            HANDOFFS.fetch_add(1, Ordering::Relaxed);
            carry(index);
        }
    };
    *mailbox(index).overdue.lock() = Some(turn);
    [Client::Carriers, Client::SpareCarrier]
        .into_iter()
        .any(|client| pool::lend(client, take_over, index))
}

/// Runs virtual threads until the processor is handed off.
fn carry(index: usize) {
    let processor = &*processors().all[index];
    let mut carrier = Carrier::new(processors(), index, tick::coarse_now);
    mailbox(index).thread_id.store(kernel::thread_id(), Ordering::Relaxed);
    set_own(Some(processor));
    tick::notice_activity();
    CARRYING.fetch_add(1, Ordering::Relaxed);
    let mut task = carrier.next_task();
    loop {
        task.prepare();
        let (turn, began) = (processor.state.begin_turn(), stall_hook::start_timing());
        let ended = task.run_turn();
        if !processor.state.end_turn(turn) {
            set_own(None);
            stall_hook::check(ended, began).into_iter().for_each(conclude_after_handoff);
            CARRYING.fetch_sub(1, Ordering::Relaxed);
            return;
        }
        let yielded = stall_hook::check(ended, began)
            .and_then(|ended| ended.into_yield().map_err(EndedTurn::conclude).ok());
        task = match yielded {
            Some(yielded) => carrier.next_after_yield(yielded),
            None => carrier.next_task(),
        };
    }
}

#[cold]
fn conclude_after_handoff(ended: EndedTurn) {
    ended.conclude();
}

/// Queues the tasks whose descriptors are ready or whose timers are due.
pub(super) fn gather(processor: usize, amount: Gather) {
    if !timer::is_awaited() {
        reactor::poll_now(amount);
    }
    timer::fire_due(processor);
}

struct TimersAndReactor;

impl Driver for TimersAndReactor {
    fn gather(&self, processor: usize, amount: Gather) {
        main_mask::refresh_signal_mask();
        gather(processor, amount);
    }

    fn wait(
        &self,
        processor: usize,
        deadline: Moment,
        is_called: &dyn Fn() -> bool,
        returned: &dyn Fn(),
    ) {
        let mut poller = reactor::poller();
        // From here on nobody else can use up an interruption that is meant for us.
        if !is_called() {
            poller.wait(timer::start_wait(deadline));
            timer::end_wait();
            returned();
            poller.wake_ready();
            timer::fire_due(processor);
        }
    }

    fn interrupt(&self) {
        reactor::interrupt();
    }

    fn notice(&self, phase: Phase) {
        if phase == Phase::Wanted { tick::poke() } else { tick::notice_activity() }
    }
}
