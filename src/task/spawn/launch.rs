//! Making tasks.

use super::control::{Control, Inherited, Joinable, Spawned};
use super::group::Group;
use crate::scheduler::current::{self, Current};
use crate::scheduler::{Header, Identity, Origin, Placement, Route, Runnable, Task};
use crate::settings::config;
use crate::start_error::StartErrorKind;
use crate::sys::fork;
use crate::task::frame::current::{Frame, current_task};
use crate::task::frame::token::Cancellable;
use crate::task::frame::values::Context;
use crate::task::{JoinError, JoinHandle, ScopedJoinHandle};
use crate::{Dispatcher, Dispatchers};
use std::sync::atomic::Ordering;
use std::sync::{Arc, Once};

/// Runs `f` as a new task on [virtual threads](Dispatchers::virtual_threads). It takes the place of
/// [`std::thread::spawn`].
///
/// Unlike a thread, the task does not inherit a sandbox or an identity from its caller. It has
/// [the runtime's rights](crate::manual::state#who-gets-which-rights).
///
/// In a test with a [virtual clock](crate::testing::TestDispatcher::virtual_clock), the task joins
/// that test, as a new thread does.
///
/// ```
/// assert_eq!(fibreloom::spawn(|| 6 * 7).join().unwrap(), 42);
/// ```
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn spawn<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    default_dispatcher().spawn(f)
}

/// In a test with a virtual clock, [`spawn`] joins the test as a new thread does.
#[inline]
#[track_caller]
fn default_dispatcher() -> Dispatcher {
    match crate::scheduler::virtual_time::clock() {
        Some(test) => Dispatcher::from_route(test.route_for_threads()),
        None => Dispatchers::virtual_threads(),
    }
}

impl Dispatcher {
    /// Runs `f` as a new task on this dispatcher. Dropping the handle detaches the task.
    ///
    /// The task has fresh thread-locals, unless the dispatcher is confined, and inherits the
    /// caller's [`TaskLocal`](crate::TaskLocal)s. It is not the caller's child: for that, use
    /// [`scope`](crate::scope).
    ///
    /// ```
    /// let task = fibreloom::Dispatchers::default().spawn(|| 6 * 7);
    /// assert_eq!(task.join().unwrap(), 42);
    /// ```
    ///
    /// Nothing tied to one thread can cross to a task:
    ///
    /// ```compile_fail,E0277
    /// let shared = std::rc::Rc::new(1);
    /// fibreloom::Dispatchers::default().spawn(move || *shared);
    /// ```
    ///
    /// # Panics
    /// If this is Main and none is installed.
    #[track_caller]
    pub fn spawn<T: Send + 'static>(
        &self,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        Builder::new().spawn(self, f)
    }
}

/// Sets a task's name and stack size.
///
/// ```
/// use fibreloom::{Builder, Dispatchers};
///
/// let parser = Builder::new().name("parser").stack_size(16 << 20);
/// let task = parser.spawn(&Dispatchers::default(), || fibreloom::current_task().unwrap());
/// assert_eq!(task.join().unwrap().name(), Some("parser"));
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a builder does nothing until it spawns"]
pub struct Builder {
    pub(crate) name: Option<Arc<str>>,
    stack_size: Option<usize>,
}

impl Builder {
    /// A task with no name, and the stack size of the settings.
    pub fn new() -> Self {
        Self::default()
    }

    /// Names the task in panics, overflow reports and dumps, and for `std::thread::current()`
    /// unless it is confined.
    pub fn name(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into().into()), ..self }
    }

    /// Reserves this many bytes of stack; less than 128 KiB is rounded up. Only the pages that the
    /// task touches cost memory.
    pub fn stack_size(self, bytes: usize) -> Self {
        Self { stack_size: Some(bytes), ..self }
    }

    /// Like [`Dispatcher::spawn`]. Scopes take a builder in their `spawn_with`.
    ///
    /// # Panics
    /// If `dispatcher` is Main and none is installed.
    #[track_caller]
    pub fn spawn<T: Send + 'static>(
        self,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        // SAFETY: nothing is borrowed.
        unsafe { Launch::new(self, dispatcher.route(), None).start(|| Ok(f())) }
    }
}

/// All that a new task needs but its closure.
pub(crate) struct Launch {
    builder: Builder,
    route: Route,
    group: Option<Arc<Group>>,
    context: Context,
    origin: Origin,
    pub(crate) inherited: Option<Box<Inherited>>,
    pub(crate) interruptible: bool,
}

impl Launch {
    /// Takes the context from the caller.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn new(builder: Builder, route: Route, group: Option<Arc<Group>>) -> Self {
        let context = Frame::with(|frame| frame.context.for_child());
        let origin = Origin::caller();
        Self { builder, route, group, context, origin, inherited: None, interruptible: false }
    }

    /// # Safety
    /// What `body` and its result borrow must stay valid until the task has completed, and for as
    /// long as the handle is used.
    pub(crate) unsafe fn start<'a, T: Send + 'a>(
        self,
        body: impl FnOnce() -> Result<T, JoinError> + Send + 'a,
    ) -> ScopedJoinHandle<'a, T> {
        let Self { builder, route, group, context, origin, inherited, interruptible } = self;
        let parent = current::task();
        if let Some(parent) = parent {
            parent.header().cpu_usage.note_spawn();
        }
        let (identity, stack_size) = builder.resolve(parent, origin);
        let spawned = Spawned::new(Control::new(group, inherited, interruptible), context, body);
        // SAFETY: what `body` borrows stays valid until the task has completed. After that it holds
        // nothing borrowed, but for the handle.
        let (task, runnable) = unsafe { Task::new(identity, stack_size, route, spawned) };
        // SAFETY: only the lifetime changes, and the tree uses nothing but the token.
        let node = || unsafe {
            std::mem::transmute::<Arc<dyn Cancellable + 'a>, Arc<dyn Cancellable>>(task.clone())
        };
        send_off(runnable, parent, &task.header, task.control(), &node);
        ScopedJoinHandle::new(task)
    }
}

// These two are the parts of a start that need not be compiled again for each closure.

impl Builder {
    fn resolve(self, parent: Option<Current>, origin: Origin) -> (Identity, usize) {
        name_tasks_in_panics();
        let parent = parent.map(|parent| parent.identity().id);
        (Identity::new(self.name, parent, origin), self.stack_size.unwrap_or(config().stack_size))
    }
}

fn send_off(
    runnable: Runnable,
    parent: Option<Current>,
    header: &Header,
    control: &Control,
    node: &dyn Fn() -> Arc<dyn Cancellable>,
) {
    if !control.runs_regardless() {
        header.allow_withdrawal();
    }
    if let Some(parent) = parent
        && let Some(clock) = parent.with_route(Route::clock)
    {
        clock.note_departure(runnable.task().clone());
    }
    if let Some(group) = &control.group {
        group.child_spawned();
        control.key.store(group.token().attach(node()), Ordering::Relaxed);
        if control.token.is_cancelled() {
            header.ask_to_withdraw();
        }
    }
    if fork::is_child() {
        runnable.refuse(StartErrorKind::Unsupported.error("tasks cannot run in a forked child"));
    } else {
        runnable.schedule(Placement::Next);
    }
}

/// Wraps `std`'s default panic hook, once, so that a task's panic begins with a line that names it.
/// A program's own hook may have a format to keep, and is left alone.
#[inline]
fn name_tasks_in_panics() {
    static WRAPPED: Once = Once::new();
    if !WRAPPED.is_completed() && !std::thread::panicking() {
        WRAPPED.call_once(|| {
            // Taking a hook leaves the default one. That has no data, so its vtable tells it.
            let (inner, default) = (std::panic::take_hook(), std::panic::take_hook());
            if !std::ptr::eq(&*inner, &*default) {
                return std::panic::set_hook(inner);
            }
            std::panic::set_hook(Box::new(move |info| {
                if let Some((task, running)) = current_task().zip(current::task()) {
                    use std::io::Write;
                    let line =
                        running.with_route(|route| format!("\n{task} on {} panicked:", &**route));
                    let _ = std::io::stderr().write_all(line.as_bytes());
                }
                inner(info);
            }));
        });
    }
}
