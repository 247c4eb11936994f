//! Waiting for several tasks at once.

use super::failures;
use super::lineage::SELF_WAIT;
use crate::scheduler::{Deadline, Notify, Parker, Reason, Waker};
use crate::sys::{Lock, fork};
use crate::task::{Cancelled, JoinError, ScopedJoinHandle, cancel::suspend::suspend_until};
use scopeguard::guard;
use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;

/// From this many tasks on, it is cheaper to watch for any failure than to watch each task.
const MANY: usize = 16;

/// Joins all the tasks, and gives their values in the order of the handles.
///
/// # Errors
/// The first [`JoinError`] to happen, or the caller's cancellation. The other tasks are then
/// detached, not cancelled. A task that returns an `Err` has not failed in that sense: for those,
/// use [`try_join_all`].
///
/// # Panics
/// If one of the tasks cannot end before the caller does.
pub fn join_all<'scope, T>(
    handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, T>>,
) -> Result<Vec<T>, JoinError> {
    let mut handles = Vec::from_iter(handles);
    for handle in &handles {
        handle.refuse_self_wait();
    }
    // A forked child cannot use the queue of `failures`.
    let watches_failures = handles.len() >= MANY && !fork::is_child();
    let have_ended = watches_failures && await_all_until_any_failure(&handles)?;
    let failed = handles
        .iter()
        .enumerate()
        .filter_map(|(index, handle)| Some((handle.control().failure.get()?, index)));
    if let Some((_, first)) = failed.min() {
        return handles.swap_remove(first).join().map(|_| unreachable!("it has failed"));
    }
    if have_ended {
        return handles.into_iter().map(ScopedJoinHandle::join).collect();
    }
    let mut values: Vec<Option<T>> = handles.iter().map(|_| None).collect();
    let mut finishers = Finishers::watch(handles);
    for _ in 0..values.len() {
        let (index, handle) = finishers.next_of_all()?;
        values[index] = Some(handle.join()?);
    }
    Ok(values.into_iter().flatten().collect())
}

/// True if the tasks have all ended. False as soon as one of them, or a task of another
/// `join_all`, has failed.
fn await_all_until_any_failure<T>(handles: &[ScopedJoinHandle<'_, T>]) -> Result<bool, Cancelled> {
    let parker = Parker::suspending(Reason::Join);
    let mut failure = pin!(failures::waiter());
    failure.as_mut().enqueue(parker.waker());
    if handles.iter().any(|handle| handle.control().watch_for_failure()) {
        return Ok(false);
    }
    // The last task to be spawned ends about last, so in this order there are few waits.
    for handle in handles.iter().rev().filter(|handle| !handle.is_finished()) {
        let _awaiting = handle.completion().note_awaited();
        let mut joiner = pin!(handle.control().joiner());
        joiner.as_mut().enqueue(parker.waker());
        suspend_until(&parker, Deadline::NEVER, || handle.is_finished() || !failure.is_queued())?;
        if !failure.is_queued() {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Gives the outcome of the task that ends first, and cancels the others without waiting for them.
///
/// ```
/// use std::time::Duration;
///
/// let fastest = fibreloom::scope(|s| {
///     let after = |seconds| s.spawn(move || fibreloom::delay(Duration::from_secs(seconds)).map(|()| seconds));
///     fibreloom::race([after(60), after(0)])
/// });
/// assert_eq!(fastest.unwrap(), Ok(0));
/// ```
///
/// # Errors
/// If that task failed, or if the caller is cancelled, which cancels them all.
///
/// # Panics
/// If there are no tasks, or none that can end before the caller does.
#[track_caller]
pub fn race<'scope, T>(
    handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, T>>,
) -> Result<T, JoinError> {
    let mut finishers = Finishers::watch(handles);
    assert!(!finishers.handles.is_empty(), "a race needs at least one task");
    let can_win = |handle: &ScopedJoinHandle<'_, T>| !handle.completion().waits_for_caller();
    assert!(finishers.handles.iter().flatten().any(can_win), "{SELF_WAIT}");
    let winner = finishers.next();
    finishers.cancel();
    winner?.1.join()
}

/// Joins tasks that can fail, and gives their values in the order of the handles.
///
/// # Errors
/// The first `Err` to happen, or [`Cancelled`] if the caller or a task is. The others are then
/// cancelled, and not waited for.
///
/// # Panics
/// If a task does, or could not start, which cancels the others too. Also as [`join_all`] does.
pub fn try_join_all<'scope, T, E: From<Cancelled>>(
    handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, Result<T, E>>>,
) -> Result<Vec<T>, E> {
    let mut finishers = guard(Finishers::watch(handles), |finishers| finishers.cancel());
    finishers.refuse_self_wait();
    let mut values: Vec<Option<T>> = finishers.handles.iter().map(|_| None).collect();
    for _ in 0..values.len() {
        let (index, handle) = finishers.next_of_all()?;
        values[index] = Some(flatten(handle.join())?);
    }
    Ok(values.into_iter().flatten().collect())
}

/// Gives the first `Ok` of tasks that can fail, and cancels the others without waiting for them.
///
/// # Errors
/// Every task's error, in the order of the handles. If the caller is cancelled, those so far and
/// then [`Cancelled`].
///
/// # Panics
/// As [`try_join_all`] does.
pub fn race_ok<'scope, T, E: From<Cancelled>>(
    handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, Result<T, E>>>,
) -> Result<T, Vec<E>> {
    let mut finishers = guard(Finishers::watch(handles), |finishers| finishers.cancel());
    finishers.refuse_self_wait();
    let mut errors: Vec<Option<E>> = finishers.handles.iter().map(|_| None).collect();
    for _ in 0..errors.len() {
        match finishers.next().map(|(index, handle)| (index, flatten(handle.join()))) {
            Ok((_, Ok(value))) => return Ok(value),
            Ok((index, Err(error))) => errors[index] = Some(error),
            Err(cancelled) => {
                errors.push(Some(cancelled.into()));
                break;
            }
        }
    }
    Err(errors.into_iter().flatten().collect())
}

fn flatten<T, E: From<Cancelled>>(joined: Result<Result<T, E>, JoinError>) -> Result<T, E> {
    joined.unwrap_or_else(
        |error| if error.is_cancelled() { Err(Cancelled.into()) } else { error.raise() },
    )
}

/// Joins the tasks in the order in which they end, and first, in the order of the handles, those
/// that have. Dropping the iterator detaches the rest.
///
/// If the caller is cancelled, the iterator gives that error and ends.
///
/// # Panics
/// As [`join_all`] does.
pub fn as_completed<'scope, T>(
    handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, T>>,
) -> impl Iterator<Item = Result<T, JoinError>> {
    let mut finishers = Finishers::watch(handles);
    finishers.refuse_self_wait();
    let mut left = finishers.handles.len();
    std::iter::from_fn(move || {
        left = left.checked_sub(1)?;
        match finishers.next() {
            Ok((_, handle)) => Some(handle.join()),
            Err(cancelled) => {
                left = 0;
                Some(Err(cancelled.into()))
            }
        }
    })
}

/// Tasks in the order in which they end.
struct Finishers<'scope, T> {
    handles: Vec<Option<ScopedJoinHandle<'scope, T>>>,
    finished: Arc<Lock<Finished>>,
}

#[derive(Default)]
struct Finished {
    /// The indices of the handles whose tasks have ended.
    indices: VecDeque<usize>,
    /// The one caller that waits for the next index.
    waker: Option<Waker>,
}

/// Adds one handle's index when its task ends.
struct Finisher(Arc<Lock<Finished>>, usize);

impl Notify for Finisher {
    fn notify(&self) {
        let mut finished = self.0.lock();
        finished.indices.push_back(self.1);
        let waker = finished.waker.take();
        drop(finished);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

impl<'scope, T> Finishers<'scope, T> {
    fn watch(handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, T>>) -> Self {
        let mut handles: Vec<_> = handles.into_iter().map(Some).collect();
        let finished = Arc::<Lock<Finished>>::default();
        for (index, handle) in handles.iter_mut().flatten().enumerate() {
            if handle.is_finished()
                || !handle.subscribe(Arc::new(Finisher(finished.clone(), index)))
            {
                finished.lock().indices.push_back(index);
            }
        }
        Self { handles, finished }
    }

    fn refuse_self_wait(&self) {
        for handle in self.handles.iter().flatten() {
            handle.refuse_self_wait();
        }
    }

    fn cancel(&self) {
        for handle in self.handles.iter().flatten() {
            handle.cancel();
        }
    }

    /// Like `next`, for a caller that needs every task. A dump is told of one that is left, unless
    /// there are too many to search.
    fn next_of_all(&mut self) -> Result<(usize, ScopedJoinHandle<'scope, T>), Cancelled> {
        let awaited = self.handles.iter().take(MANY).flatten().next();
        let _awaiting = awaited.map(|handle| handle.completion().note_awaited());
        self.next()
    }

    fn next(&mut self) -> Result<(usize, ScopedJoinHandle<'scope, T>), Cancelled> {
        let parker = Parker::suspending(Reason::Join);
        loop {
            let mut finished = self.finished.lock();
            if let Some(index) = finished.indices.pop_front() {
                return Ok((index, self.handles[index].take().expect("a task ends once")));
            }
            finished.waker = Some(parker.waker());
            drop(finished);
            suspend_until(&parker, Deadline::NEVER, || self.finished.lock().waker.is_none())?;
        }
    }
}
