//! Running a closure, and the tasks that it spawns, on an event loop on the caller's thread.

use super::switch::{Meanwhile, run_in_child};
use crate::dispatcher::event_loop::{EventLoop, Leftovers};
use crate::dispatcher::{ensure_started, loop_behind};
use crate::scheduler::{Parker, Route, current};
use crate::settings::config;
use crate::task::{Builder, cancel::suspend::without_hooks, frame::current::Frame};
use crate::{Dispatcher, Dispatchers};

/// The body of an event loop stands in for its thread, so it gets a main thread's stack.
const LOOP_BODY_STACK: usize = 8 << 20;

/// Runs `f` as a task on an event loop on this thread, and blocks until all that loop's tasks end.
///
/// The tasks take turns at their suspensions, and see this thread's thread-locals. A blocking call
/// in one blocks them all. A nested call shares the loop, and waits only for its own closure.
///
/// A task that calls this is suspended while the loop has nothing to run, which frees its slots.
/// As at any suspension, it should hold no `std` lock that other tasks of its dispatcher may block
/// on.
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
        // Whoever has opened that loop drives it. A second driver, on top of this task, would keep
        // the task from going on until that driver returned.
        Some(outer) => run_on_this_thread(outer, f, None),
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
    let run_until = |has_returned: &dyn Fn() -> bool| {
        Frame::with(|frame| {
            without_hooks(frame, || event_loop.run_until(Parker::suspending, has_returned))
        });
    };
    run_on_this_thread(event_loop.route(), f, Some(&run_until))
}

/// `event_loop` must be this thread's. `meanwhile` can ask whether `f` has returned.
fn run_on_this_thread<T>(
    event_loop: Route,
    f: impl FnOnce() -> T,
    meanwhile: Option<Meanwhile<'_>>,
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
    let value = run_in_child(builder, event_loop, false, body, meanwhile);
    value.expect("it runs regardless").into_inner()
}
