//! Wakes a parked task for a signal that has been sent to the process, and that no running thread
//! will take. The kernel delivers it once that task's mask is in effect.

use super::raw_task::{Header, TaskRef, Waker};
use super::runtime;
use crate::signal::main_mask;
use crate::thread_state::kernel::SignalMask;

/// Has the reactor report each new signal, once any can be left pending.
pub(super) fn watch() {
    if main_mask::contested() != SignalMask::EMPTY
        && runtime::get().reactor.watch_signals(wake_takers)
    {
        runtime::get().ensure_poller();
    }
}

fn wake_takers() {
    // The main thread takes any other signal by itself.
    let mut unclaimed = SignalMask(SignalMask::pending().0 & main_mask::mask().0);
    if unclaimed == SignalMask::EMPTY {
        return;
    }
    // A running task's mask may have changed since it was recorded, so it is woken but claims
    // nothing. Each other taker claims at least one of the 64 signals.
    let (mut takers, mut count, mut running) = ([const { None::<TaskRef> }; 128], 0, 0);
    let is_taker = |task: &Header| {
        let Some(blocked) = task
            .signals
            .own_mask()
            .filter(|&blocked| unclaimed.without(blocked) != SignalMask::EMPTY)
        else {
            return false;
        };
        if task.cpu_usage.is_in_turn() {
            running += 1;
            return running <= 64;
        }
        unclaimed = SignalMask(unclaimed.0 & blocked.0);
        true
    };
    Header::for_each_started(is_taker, |task| {
        takers[count] = Some(task);
        count += 1;
    });
    for task in takers.into_iter().flatten() {
        Waker::Task(task).wake();
    }
}
