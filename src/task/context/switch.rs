//! Running a closure on another dispatcher, and waiting for it.

use crate::Dispatcher;
use crate::dispatcher::withdraw;
use crate::scheduler::{Notify, Route, TaskRef, Waker, current};
use crate::sys::{gate, moment::Moment};
use crate::task::cancel::check::note_seen_cancellation;
use crate::task::erased::{Body, Erased};
use crate::task::frame::current::Frame;
use crate::task::frame::token::TimeoutToken;
use crate::task::scope::lexical;
use crate::task::spawn::control::Inherited;
use crate::task::spawn::group::{FailurePolicy, Group};
use crate::task::spawn::launch::Launch;
use crate::task::spawn::lineage;
use crate::task::{Builder, Cancelled, JoinError, current_task, ensure_active, is_cancelled};
use scopeguard::defer;
use std::sync::Arc;
use std::sync::atomic::{Ordering, fence};

/// Runs `f` on `dispatcher`, and comes back. `f` may borrow, and runs even if the task is
/// cancelled: for one that does not, see [`try_with_context`].
///
/// The task gives up its slots on the dispatcher that it leaves, and keeps its stack and its
/// thread-locals. Into or out of a confined dispatcher, and from a plain thread, `f` gets those of
/// that dispatcher's thread or else fresh ones, while the caller waits.
///
/// ```
/// use fibreloom::{Dispatchers, with_context};
///
/// let task = Dispatchers::virtual_threads().spawn(|| {
///     let request = vec![3, 1, 2];
///     with_context(&Dispatchers::default(), || request.iter().sum::<i32>())
/// });
/// assert_eq!(task.join().unwrap(), 6);
/// ```
///
/// # Panics
/// If `f` does, if it needs a stack and none can be had, on Main when none is installed, and on the
/// dispatcher of an event loop that has ended.
#[track_caller]
pub fn with_context<T: Send>(dispatcher: &Dispatcher, f: impl FnOnce() -> T + Send) -> T {
    switch(dispatcher.route(), false, f).expect("it runs regardless")
}

/// Like [`with_context`], unless the caller is cancelled before `f` can begin. Then it leaves the
/// dispatcher's queue at once, and `f` never runs. So under overload, work whose deadline has
/// passed is shed.
///
/// ```
/// use fibreloom::{Dispatchers, try_with_context, try_with_timeout};
/// use std::{io, time::Duration};
///
/// let database = Dispatchers::virtual_threads().limited_parallelism(8);
/// let rows: io::Result<u32> = try_with_timeout(Duration::from_secs(60), || Ok(try_with_context(&database, || 42)?));
/// assert_eq!(rows.unwrap(), 42);
/// ```
///
/// # Errors
/// If `f` has not run: the caller was cancelled, or the dispatcher is a loop that has ended.
///
/// # Panics
/// If `f` does, if it needs a stack and none can be had, and on Main when none is installed.
#[track_caller]
pub fn try_with_context<T: Send>(
    dispatcher: &Dispatcher,
    f: impl FnOnce() -> T + Send,
) -> Result<T, Cancelled> {
    ensure_active()?;
    Frame::with(|Frame { deadline, .. }| {
        let in_time = || {
            if let Some(timeout) = deadline {
                timeout.fire_if_due();
            }
            // Another thread may be half-way through passing the cancellation down.
            ensure_active()
                .ok()
                .filter(|()| !deadline.is_some_and(TimeoutToken::has_fired))
                .map(|()| f())
        };
        let value = switch(dispatcher.route(), true, in_time).flatten();
        value.ok_or(Cancelled).inspect_err(|_| note_seen_cancellation())
    })
}

/// Runs `f` as a task on `dispatcher`, and waits for it unless the caller is cancelled. It is the
/// deadline for a call that nothing can interrupt.
///
/// A cancelled caller leaves at once, and cancels the task. If `f` has not begun it never does.
/// Otherwise it runs on, keeps its slots until it ends, and has its value dropped.
///
/// ```
/// use fibreloom::{Dispatchers, TimedOut, abandonable, with_timeout};
/// use std::{thread, time::Duration};
///
/// let stubborn = || thread::sleep(Duration::from_secs(60));
/// let outcome = with_timeout(Duration::from_millis(10), || abandonable(&Dispatchers::virtual_threads(), stubborn));
/// assert_eq!(outcome, Err(TimedOut));
/// ```
///
/// # Errors
/// If the caller is cancelled before `f` has returned, or the dispatcher is a loop that has ended.
///
/// # Panics
/// If `f` does while the caller waits, if the task cannot start, and on Main when none is
/// installed.
#[track_caller]
pub fn abandonable<T: Send + 'static>(
    dispatcher: &Dispatcher,
    f: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Cancelled> {
    ensure_active()?;
    Frame::with(|frame| {
        let due = frame.deadline.map_or(Moment::NEVER, |deadline| deadline.due);
        let group = Arc::new(Group::new(FailurePolicy::Supervise, None));
        let launch = Launch::new(Builder::new(), dispatcher.route(), Some(group.clone()));
        // SAFETY: nothing is borrowed.
        let start = || unsafe { launch.start(move || Ok((!due.has_passed()).then(f))) };
        match frame.adopting(group, || start().join()) {
            Ok(Some(value)) => return Ok(value),
            Err(error) if !error.is_cancelled() => error.raise(),
            _ => {}
        }
        if let Some(timeout) = frame.deadline {
            timeout.fire_if_due();
        }
        note_seen_cancellation();
        Err(Cancelled)
    })
}

/// Gives nothing only if it is `cancellable`, and `f` has not run.
#[track_caller]
fn switch<T: Send>(target: Route, cancellable: bool, f: impl FnOnce() -> T + Send) -> Option<T> {
    if let Some(task) = current::task() {
        let origin = task.with_route(Route::clone);
        if origin == target {
            return Some(f());
        }
        if origin.allows_moves() && target.allows_moves() && !task.is_confined() {
            if let Some(clock) = origin.clock() {
                clock.note_departure(task.to_task_ref());
            }
            let has_arrived = if cancellable {
                move_unless_cancelled(task, &target)
            } else {
                task.move_to(target);
                true
            };
            let mut origin = Some(origin).filter(|origin| task.with_route(|here| here != origin));
            defer! {
                if let Some(origin) = origin.take() {
                    task.move_to(origin);
                }
            }
            return has_arrived.then(f);
        }
    }
    run_in_child(Builder::new(), target, cancellable, f, None)
}

/// A task that does not arrive may be left on a third dispatcher.
fn move_unless_cancelled(task: current::Current, target: &Route) -> bool {
    struct Withdraw(TaskRef);
    impl Notify for Withdraw {
        fn notify(&self) {
            withdraw(&self.0.header);
        }
    }
    let request = Arc::new(Withdraw(task.to_task_ref()));
    let has_arrived = || task.with_route(|here| here == target);
    Frame::with(|frame| {
        let outer = frame
            .token
            .map(|token| (token, token.replace_waiter(Some(Waker::Callback(request.clone())))));
        // A cancellation that does not reach the caller may still send it out of the dispatcher's
        // queue.
        while !has_arrived() {
            request.0.header.allow_withdrawal();
            // It pairs with the fence of whoever asks, so that one of the two sees the other.
            fence(Ordering::SeqCst);
            if is_cancelled() {
                break;
            }
            task.move_to(target.clone());
        }
        request.0.header.bar_withdrawal();
        if let Some((token, outer)) = outer {
            token.replace_waiter(outer);
        }
    });
    has_arrived()
}

/// Runs `f` in a child that takes the caller's place, and joins the child. Before that it calls
/// `meanwhile`, with what says whether the child has finished.
#[track_caller]
pub(crate) fn run_in_child<T: Send>(
    builder: Builder,
    route: Route,
    cancellable: bool,
    f: impl FnOnce() -> T + Send,
    meanwhile: Option<Meanwhile<'_>>,
) -> Option<T> {
    let mut body = Erased::new(f);
    let outcome = run_child(builder, route, cancellable, &mut body, meanwhile);
    // A closure that has not run is dropped here, before a failure unwinds.
    let value = body.into_value();
    match outcome {
        Err(failure) if !(cancellable && failure.is_cancelled()) => failure.raise(),
        _ => value,
    }
}

pub(crate) type Meanwhile<'a> = &'a dyn Fn(&dyn Fn() -> bool);

#[track_caller]
fn run_child(
    mut builder: Builder,
    route: Route,
    cancellable: bool,
    body: &mut (dyn Body + Send),
    meanwhile: Option<Meanwhile<'_>>,
) -> Result<(), JoinError> {
    let identity = current_task().map(|task| task.0);
    builder.name = identity.as_ref().and_then(|identity| identity.name.clone());
    let group = Arc::new(Group::new(FailurePolicy::Supervise, lineage::caller()));
    lexical::run(&group, || {
        let mut launch = Launch::new(builder, route, Some(group.clone()));
        launch.inherited = Some(Box::new(Inherited { identity, runs_regardless: !cancellable }));
        launch.interruptible = gate::is_interruptible();
        // SAFETY: `run` waits for the group, and the handle stays in here.
        let child = unsafe {
            launch.start(|| {
                body.call();
                Ok(())
            })
        };
        if let Some(meanwhile) = meanwhile {
            meanwhile(&|| child.is_finished());
        }
        child.join_regardless()
    })
}
