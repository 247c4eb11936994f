//! One helper that watches for the exit or stop of any child, for the waits that cannot use a
//! pidfd.
//!
//! `waitid` with `WNOWAIT` shows the helper the first child that has exited or stopped, and no
//! other until that one has been reaped. If nobody here waits for that child, the helper can only
//! poll each child that somebody does wait for.

use crate::scheduler::{BlockingQueue, Deadline, Parker, Reason, WaitQueue, Waiter};
use crate::shims::{interrupt, polling::Backoff};
use crate::sys::{kernel::peek_at_children, moment::Moment, parker::ThreadParker};
use libc::{c_int, pid_t};
use scopeguard::defer;
use std::pin::pin;
use std::time::Duration;

const ENDS: c_int = libc::WEXITED | libc::WSTOPPED | libc::__WALL;
/// A waiter that has been woken gets this long to reap its child, before the helper starts to poll.
const TIME_TO_REAP: Duration = Duration::from_millis(20);

/// The waiters, by child. Each one's value is its options for `waitid`.
static WAITERS: [WaitQueue<pid_t, c_int>; 64] = [const { WaitQueue::new() }; _];
/// The helper parks here while a waiter reaps the child that it was shown.
static WATCHER: ThreadParker = ThreadParker::new();

fn waiters_for(pid: pid_t) -> &'static WaitQueue<pid_t, c_int> {
    &WAITERS[pid as usize % WAITERS.len()]
}

/// Passes `f` a function that waits until the child may have done what `options` ask about, or
/// until a deadline.
pub(super) fn watching<R>(
    pid: pid_t,
    options: c_int,
    f: impl FnOnce(&mut dyn FnMut(Deadline)) -> R,
) -> R {
    let (parker, mut backoff) = (Parker::blocking(Reason::Process), Backoff::default());
    defer!(WATCHER.unpark());
    let mut waiter = pin!(Waiter::new(waiters_for(pid), pid, options));
    f(&mut |deadline| {
        if !waiter.is_queued() {
            waiter.as_mut().enqueue(parker.waker());
        }
        let is_watched = BlockingQueue::ExitWatcher.spawn_watcher(watch);
        let pause = (!is_watched).then(|| backoff.next_pause());
        let _ = interrupt::wait(&parker, deadline, pause, || !waiter.is_queued());
    })
}

/// Wakes those who wait for what this child has done. It returns false if there are none.
fn announce(pid: pid_t) -> bool {
    let has_happened = |options: &mut c_int| {
        peek_at_children(libc::P_PID, pid as u32, *options | libc::WNOHANG) != Ok(0)
    };
    let mut has_woken = false;
    while let Some(waker) = waiters_for(pid).pop(pid, has_happened) {
        waker.wake();
        has_woken = true;
    }
    has_woken
}

fn watch() {
    let (mut backoff, mut last_announced) = (Backoff::default(), None);
    while WAITERS.iter().any(|waiters| waiters.len() > 0) {
        let shown = peek_at_children(libc::P_ALL, 0, ENDS);
        let is_being_reaped = last_announced
            .is_some_and(|(child, until): (_, Moment)| child == shown && !until.has_passed());
        if shown.is_ok_and(announce) {
            (backoff, last_announced) =
                (Backoff::default(), Some((shown, Moment::after(TIME_TO_REAP))));
        } else if !is_being_reaped {
            for pid in WAITERS.iter().flat_map(WaitQueue::keys) {
                announce(pid);
            }
        }
        WATCHER.park(Moment::after(backoff.next_pause()));
    }
}
