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
    let claims = |task: &Header| {
        let before = unclaimed;
        unclaimed =
            task.signals.own_mask().map_or(before, |blocked| SignalMask(before.0 & blocked.0));
        unclaimed != before
    };
    // Each taker claims at least one signal.
    let (mut takers, mut count) = ([const { None::<TaskRef> }; 64], 0);
    Header::for_each_started(claims, |task| {
        takers[count] = Some(task);
        count += 1;
    });
    for task in takers.into_iter().flatten() {
        Waker::Task(task).wake();
    }
}
