//! Waiting for several tasks at once.

use super::lineage::SELF_WAIT;
use super::suspend::suspend_until;
use super::{Cancelled, JoinError, ScopedJoinHandle};
use crate::scheduler::{Notify, Parker, Reason, Timeout, Waker};
use crate::sys::Lock;
use std::collections::VecDeque;
use std::sync::Arc;

/// Joins all the tasks, and gives their values in the order of the handles.
///
/// # Errors
/// The first failure to happen, or the caller's cancellation. The other tasks are then detached,
/// not cancelled.
///
/// # Panics
/// If one of the tasks cannot end before the caller does.
pub fn join_all<'scope, T>(
    handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, T>>,
) -> Result<Vec<T>, JoinError> {
    let mut finishers = Finishers::watch(handles);
    finishers.handles.iter().flatten().for_each(ScopedJoinHandle::refuse_self_wait);
    let mut values: Vec<Option<T>> = finishers.handles.iter().map(|_| None).collect();
    for _ in 0..values.len() {
        let (index, handle) = finishers.next()?;
        values[index] = Some(handle.join()?);
    }
    Ok(values.into_iter().flatten().collect())
}

/// Gives the outcome of the task that ends first, and cancels the others without waiting for them.
///
/// ```
/// use std::time::Duration;
///
/// let fastest = fibreloom::scope(|s| {
///     let after = |seconds| s.spawn(move || (fibreloom::delay(Duration::from_secs(seconds)), seconds).1);
///     fibreloom::race([after(60), after(0)])
/// });
/// assert_eq!(fastest.unwrap(), 0);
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
    let can_win = |handle: &ScopedJoinHandle<'_, T>| !handle.waits_for_caller();
    assert!(finishers.handles.iter().flatten().any(can_win), "{SELF_WAIT}");
    let winner = finishers.next();
    finishers.handles.iter().flatten().for_each(ScopedJoinHandle::cancel);
    winner?.1.join()
}

/// Tasks in the order in which they end.
struct Finishers<'scope, T> {
    handles: Vec<Option<ScopedJoinHandle<'scope, T>>>,
    parker: Parker,
    line: Arc<Line>,
}

struct Line {
    finished: Lock<VecDeque<usize>>,
    waker: Waker,
}

struct Finisher(Arc<Line>, usize);

impl Notify for Finisher {
    fn notify(&self) {
        self.0.finished.lock().push_back(self.1);
        self.0.waker.wake();
    }
}

impl<'scope, T> Finishers<'scope, T> {
    fn watch(handles: impl IntoIterator<Item = ScopedJoinHandle<'scope, T>>) -> Self {
        let handles: Vec<_> = handles.into_iter().map(Some).collect();
        let parker = Parker::suspending(Reason::Join);
        let line = Arc::new(Line { finished: Lock::default(), waker: parker.waker() });
        for (index, handle) in handles.iter().flatten().enumerate() {
            let waker = || Waker::Callback(Arc::new(Finisher(line.clone(), index)));
            if handle.is_finished() || handle.control().add_joiner(waker()).is_none() {
                line.finished.lock().push_back(index);
            }
        }
        Self { handles, parker, line }
    }

    fn next(&mut self) -> Result<(usize, ScopedJoinHandle<'scope, T>), Cancelled> {
        loop {
            let finished = self.line.finished.lock().pop_front();
            if let Some(index) = finished {
                return Ok((index, self.handles[index].take().expect("a task ends once")));
            }
            suspend_until(&self.parker, Timeout::NEVER, || !self.line.finished.lock().is_empty())?;
        }
    }
}
