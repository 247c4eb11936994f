//! The hook that is told of tasks which hold a carrier for long.

use super::raw_task::{EndedTurn, Identity, Reason};
use super::user_code::{self, UserValue};
use super::wait::Parker;
use super::{Deadline, tick};
use crate::sys::{Lock, gate, moment::Moment};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

/// How long the end of a task waits for the hook's report of its last turn.
const LONGEST_REPORT: Duration = Duration::from_millis(100);

/// Told of a task, and of how long it held its carrier.
type Hook = Box<dyn Fn(&Identity, Duration) + Send + Sync>;

static HOOK: Lock<Option<UserValue<Hook>>> = Lock::new(None);
static THRESHOLD_NANOS: AtomicU64 = AtomicU64::new(u64::MAX);

pub(crate) fn set(threshold: Duration, hook: Hook) {
    let previous = HOOK.lock().replace(UserValue::new(hook));
    THRESHOLD_NANOS.store(Moment(0).plus(threshold).0.max(1), Ordering::Release);
    drop(previous);
}

/// The time at which a turn begins, if there is a hook.
#[inline(always)]
pub(super) fn start_timing() -> Option<Moment> {
    (THRESHOLD_NANOS.load(Ordering::Relaxed) != u64::MAX).then(tick::coarse_now)
}

/// Gives the task back, unless its turn `began` too long ago. In that case this calls the hook, and
/// concludes the turn itself.
#[inline(always)]
pub(super) fn check(ended: EndedTurn, began: Option<Moment>) -> Option<EndedTurn> {
    match began {
        Some(began) if !ended.header().identity.is_internal() => check_run(ended, began),
        _ => Some(ended),
    }
}

/// A preemption does not end a task's run. It would have kept its carrier, so the hook is told of
/// the sum of those turns.
fn check_run(ended: EndedTurn, began: Moment) -> Option<EndedTurn> {
    let earlier = ended.header().run_before_preemption.take();
    let nanos = earlier + tick::coarse_now().0.saturating_sub(began.0);
    if ended.was_preempted() {
        ended.header().run_before_preemption.set(nanos);
    } else if nanos >= THRESHOLD_NANOS.load(Ordering::Acquire) {
        report(ended, Duration::from_nanos(earlier) + Moment::now().since(began));
        return None;
    }
    Some(ended)
}

#[cold]
fn report(ended: EndedTurn, time: Duration) {
    let hook = HOOK.lock().clone().expect("the hook is set before its threshold");
    let task = ended.header().identity.clone();
    if !ended.has_finished() {
        hook.call(move |hook| hook(&task, time));
        return ended.conclude();
    }
    // A program that joins the task and exits should see the report. But the hook may want a lock
    // that the joiner holds, so it gets a call of its own and only so much time.
    user_code::call(move || {
        let (parker, reported) = (Parker::blocking(Reason::Hook), Arc::new(AtomicBool::new(false)));
        let done = scopeguard::guard((reported.clone(), parker.waker()), |(reported, waker)| {
            reported.store(true, Ordering::Release);
            waker.wake();
        });
        let closed = gate::close();
        hook.call(move |hook| {
            let _done = done;
            hook(&task, time);
        });
        drop(closed);
        parker.wait(Deadline::after_in_real_time(LONGEST_REPORT), || {
            reported.load(Ordering::Acquire)
        });
        let _closed = gate::close();
        ended.conclude();
    });
}
