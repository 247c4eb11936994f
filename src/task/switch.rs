//! Running a closure on another dispatcher, and waiting for it.

use super::frame::Frame;
use super::group::{Group, Policy};
use super::job::StandIn;
use super::spawn::Launch;
use super::suspend::aside;
use super::{Builder, ScopedJoinHandle, current_task, lineage, scope};
use crate::dispatcher::event_loop::{EventLoop, Leftovers};
use crate::dispatcher::{ensure_started, loop_behind};
use crate::scheduler::{Parker, Route, current};
use crate::settings::config;
use crate::sys::gate;
use crate::{Dispatcher, Dispatchers};
use scopeguard::defer;
use std::sync::Arc;

/// The body of an event loop stands in for its thread, so it gets a main thread's stack.
const LOOP_BODY_STACK: usize = 8 << 20;

/// Runs `f` on `dispatcher`, and comes back. `f` may borrow, and runs even if the task is cancelled.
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
    let target = dispatcher.route();
    if let Some(task) = current::task() {
        let origin = task.with_route(Route::clone);
        if origin == target {
            return f();
        }
        if !origin.confines() && !target.confines() && !task.is_confined() {
            task.move_to(target);
            let mut origin = Some(origin);
            defer!(origin.take().into_iter().for_each(|origin| task.move_to(origin)));
            return f();
        }
    }
    stand_in(Builder::new(), target, f, |_| {})
}

/// Runs `f` in a child that takes the caller's place, calls `meanwhile`, and joins the child.
#[track_caller]
fn stand_in<T: Send>(
    mut builder: Builder,
    route: Route,
    f: impl FnOnce() -> T + Send,
    meanwhile: impl FnOnce(&ScopedJoinHandle<'_, T>),
) -> T {
    let identity = current_task().map(|task| task.0);
    builder.name = identity.as_ref().and_then(|identity| identity.name.clone());
    let group = Arc::new(Group::new(Policy::Supervise, lineage::caller()));
    let outcome = scope::run(&group, || {
        let mut launch = Launch::new(builder, route, Some(group.clone()));
        launch.stand_in =
            Some(Box::new(StandIn { identity, interruptible: gate::is_interruptible() }));
        // SAFETY: `run` waits for the group, and the handle stays in here.
        let child = unsafe { launch.start(|| Ok(f())) };
        meanwhile(&child);
        child.join_regardless()
    });
    match outcome {
        Ok(value) => value,
        Err(failure) => failure.raise(),
    }
}

/// Runs `f` as a task on an event loop on this thread, and blocks until all that loop's tasks end.
///
/// The tasks take turns at their suspensions, and see this thread's thread-locals. A blocking call
/// in one blocks them all. A nested call shares the loop, and waits only for its own closure.
///
/// A task that calls this is suspended while the loop has nothing to run, which frees its slots.
/// As at any suspension, it should hold no `std` lock that other tasks of its dispatcher may block on.
///
/// ```
/// use std::time::Duration;
///
/// fibreloom::run_blocking(|| {
///     fibreloom::scope(|s| {
///         s.spawn(|| (fibreloom::delay(Duration::from_millis(10)), println!("world")));
///         println!("hello");
///     });
/// });
/// ```
///
/// # Panics
/// If `f` does, or if the runtime cannot start.
#[track_caller]
pub fn run_blocking<T>(f: impl FnOnce() -> T) -> T {
    ensure_started();
    let own_loop =
        |route: &Route| loop_behind(route).filter(|own| own.is_ours()).map(EventLoop::route);
    match current::task().and_then(|task| task.with_route(own_loop)) {
        // Whoever has opened that loop drives it. A second driver, on top of this task, would pin it.
        Some(outer) => run_on_this_thread(outer, f, |_| {}),
        None => EventLoop::open("run_blocking".into(), None, Leftovers::Await, |opened| {
            drive(opened, f)
        }),
    }
}

/// Like [`run_blocking`], with the loop installed as [`Dispatchers::main`] until `f` returns. Tasks
/// that remain on it then are cancelled, and run to their end.
///
/// # Panics
/// If `f` does, or if the runtime cannot start.
#[track_caller]
pub fn run_main<T>(f: impl FnOnce() -> T) -> T {
    ensure_started();
    let mut installed = None;
    EventLoop::open("Dispatchers.Main".into(), None, Leftovers::Cancel, |opened| {
        installed = Some(Dispatchers::set_main(&Dispatcher::from_route(opened.route())));
        drive(opened, f)
    })
}

/// Runs `f` on a loop that the caller has opened, and the loop until `f` has returned.
fn drive<T>(event_loop: &EventLoop, f: impl FnOnce() -> T) -> T {
    run_on_this_thread(event_loop.route(), f, |has_returned| {
        Frame::with(|frame| {
            aside(frame, || event_loop.run_until(Parker::suspending, has_returned))
        });
    })
}

/// `event_loop` must be this thread's. `meanwhile` can ask whether `f` has returned.
fn run_on_this_thread<T>(
    event_loop: Route,
    f: impl FnOnce() -> T,
    meanwhile: impl FnOnce(&dyn Fn() -> bool),
) -> T {
    struct SameThread<T>(T);
    // SAFETY: the value goes only to a task on this thread's loop, and back.
    unsafe impl<T> Send for SameThread<T> {}
    impl<T> SameThread<T> {
        fn into_inner(self) -> T {
            self.0
        }
    }
    let f = SameThread(f);
    let builder = Builder::new().stack_size(config().stack_size.max(LOOP_BODY_STACK));
    let body = || SameThread(f.into_inner()());
    stand_in(builder, event_loop, body, |child| meanwhile(&|| child.is_finished())).into_inner()
}
