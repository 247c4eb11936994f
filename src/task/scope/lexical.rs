//! Structured concurrency: children that may borrow, and that end before their scope does.

use crate::scheduler::{Route, contain_panic, current};
use crate::sys::gate;
use crate::task::cancel::cause::{FirstError, is_cancellation};
use crate::task::cancel::check::has_seen_cancellation;
use crate::task::erased::{Body, Erased};
use crate::task::frame::current::Frame;
use crate::task::frame::token::Cancellable;
use crate::task::spawn::group::{FailurePolicy, Group};
use crate::task::spawn::launch::Launch;
use crate::task::spawn::lineage;
use crate::task::{
    Builder, CancelHandle, Cancelled, JoinError, ScopedJoinHandle, current_task, is_cancelled,
};
use crate::{Dispatcher, Dispatchers};
use parking_lot::Mutex;
use std::fmt;
use std::marker::PhantomData;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;

/// Runs `f`, and waits for every child that it spawns. Children may borrow.
///
/// They inherit the caller's dispatcher, name and task-locals, and are
/// cancelled with it. **On a plain thread they run on Default**, where few can block at once: for
/// blocking calls, use [`Dispatcher::scope`]. The first panic, of a child or of `f`, cancels the
/// rest, and goes on in the caller once they have ended.
///
/// ```
/// let words = ["fibre", "loom"];
/// let letters = fibreloom::scope(|s| {
///     let counts = words.each_ref().map(|word| s.spawn(|| word.len()));
///     fibreloom::join_all(counts)
/// })?;
/// assert_eq!(letters, [5, 4]);
/// # Ok::<(), fibreloom::JoinError>(())
/// ```
///
/// A child cannot borrow what ends before the scope does, nor can its handle leave:
///
/// ```compile_fail,E0373
/// fibreloom::scope(|s| {
///     let local = 1;
///     s.spawn(|| local + 1);
/// });
/// ```
///
/// ```compile_fail
/// let escaped = fibreloom::scope(|s| s.spawn(|| 1));
/// ```
///
/// ```compile_fail,E0277
/// let shared = std::rc::Rc::new(1);
/// fibreloom::scope(|s| drop(s.spawn(|| *shared)));
/// ```
///
/// # Panics
/// As above, and if a child could not start and nobody has joined it to learn of that.
#[track_caller]
pub fn scope<'env, T>(f: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T) -> T {
    let scope = Scope::new(FailurePolicy::FailTogether);
    run(&scope.group, || f(&scope))
}

impl Dispatcher {
    /// Like [`scope`], with children that run on this dispatcher unless told otherwise. `f` runs in
    /// the caller.
    ///
    /// ```
    /// use std::{thread, time::Duration};
    ///
    /// fibreloom::Dispatchers::virtual_threads().scope(|s| {
    ///     for _ in 0..100 {
    ///         s.spawn(|| thread::sleep(Duration::from_millis(100)));
    ///     }
    /// });
    /// ```
    ///
    /// # Panics
    /// As [`scope`] does, and if this is Main and none is installed.
    #[track_caller]
    pub fn scope<'env, T>(
        &self,
        f: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
    ) -> T {
        let scope = Scope::on(self, FailurePolicy::FailTogether);
        run(&scope.group, || f(&scope))
    }

    /// Like [`supervisor_scope`], with children that run on this dispatcher unless told otherwise.
    ///
    /// # Panics
    /// As [`supervisor_scope`] does, and if this is Main and none is installed.
    #[track_caller]
    pub fn supervisor_scope<'env, T>(
        &self,
        f: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
    ) -> T {
        let scope = Scope::on(self, FailurePolicy::Supervise);
        run(&scope.group, || f(&scope))
    }

    /// Like [`try_scope`], with children that run on this dispatcher unless told otherwise.
    ///
    /// ```
    /// let outcome = fibreloom::Dispatchers::virtual_threads().try_scope(|s| {
    ///     s.spawn(|| std::fs::read("/no/such/file"));
    ///     Ok(())
    /// });
    /// assert_eq!(outcome.unwrap_err().kind(), std::io::ErrorKind::NotFound);
    /// ```
    ///
    /// # Errors
    /// As for [`try_scope`].
    ///
    /// # Panics
    /// As [`try_scope`] does, and if this is Main and none is installed.
    #[track_caller]
    pub fn try_scope<'env, T, E: Send + 'env>(
        &self,
        f: impl for<'scope> FnOnce(TryScope<'scope, 'env, E>) -> Result<T, E>,
    ) -> Result<T, E> {
        try_scope_on(Some(self), f)
    }
}

/// Like [`scope`], but a child's panic stays in its handle and disturbs nobody.
///
/// # Panics
/// If `f` panics, which cancels the children, or if an unjoined child could not start.
#[track_caller]
pub fn supervisor_scope<'env, T>(
    f: impl for<'scope> FnOnce(&'scope Scope<'scope, 'env>) -> T,
) -> T {
    let scope = Scope::new(FailurePolicy::Supervise);
    run(&scope.group, || f(&scope))
}

/// Like [`scope`], where the first `Err`, of a child or of `f`, also cancels the rest.
///
/// ```
/// use std::{io, time::Duration};
///
/// let outcome: io::Result<()> = fibreloom::try_scope(|s| {
///     s.spawn(|| Ok(fibreloom::delay(Duration::from_secs(60))?));
///     s.spawn(|| std::fs::read("/no/such/file"));
///     Ok(())
/// });
/// assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::NotFound);
/// ```
///
/// Where nothing else fixes the type of the error, as before a `?`, name it in the closure:
/// `try_scope(|s| -> anyhow::Result<_> { .. })?`.
///
/// # Errors
/// That first error, or a later one if the first [only
/// reports](Cancelled#errors-that-only-report-a-cancellation) a cancellation. Such a report from a
/// child that was cancelled on its own, by its handle or by [`race`](crate::race), is no error.
///
/// # Panics
/// As [`scope`] does.
#[track_caller]
pub fn try_scope<'env, T, E: Send + 'env>(
    f: impl for<'scope> FnOnce(TryScope<'scope, 'env, E>) -> Result<T, E>,
) -> Result<T, E> {
    try_scope_on(None, f)
}

#[track_caller]
fn try_scope_on<'env, T, E: Send + 'env>(
    dispatcher: Option<&Dispatcher>,
    f: impl for<'scope> FnOnce(TryScope<'scope, 'env, E>) -> Result<T, E>,
) -> Result<T, E> {
    let first_error = Arc::new(Mutex::new(FirstError::NONE));
    let scope = match dispatcher {
        Some(dispatcher) => Scope::on(dispatcher, FailurePolicy::FailTogether),
        None => Scope::new(FailurePolicy::FailTogether),
    };
    let value = run(&scope.group, || {
        let value = f(TryScope { inner: &scope, first_error: first_error.clone() });
        value
            .map_err(|error| keep(&first_error, is_cancellation_error(&error), error))
            .inspect_err(|()| scope.cancel())
    });
    let error = first_error.lock().take();
    error.map_or_else(|| Ok(value.expect("an error is recorded")), Err)
}

fn is_cancellation_error<E>(error: &E) -> bool {
    is_cancellation(error).unwrap_or_else(has_seen_cancellation)
}

fn keep<E>(first_error: &Mutex<FirstError<E>>, is_cancellation: bool, error: E) {
    let other = first_error.lock().offer(error, is_cancellation);
    drop(other);
}

/// Runs a scope's body below the caller's token, and then waits for its children, come what may.
#[track_caller]
pub(crate) fn run<T>(group: &Arc<Group>, body: impl FnOnce() -> T) -> T {
    let mut body = Erased::new(body);
    let outcome = run_erased(group, &mut body);
    let value = body.into_value();
    match outcome {
        Ok(()) => value.expect("a panic is recorded"),
        Err(failure) => {
            // Not while it unwinds, which would poison a lock that the value holds.
            drop(value);
            failure.raise()
        }
    }
}

fn run_erased(group: &Arc<Group>, body: &mut dyn Body) -> Result<(), JoinError> {
    Frame::with(|frame| {
        frame.adopting(group.clone(), || {
            let call = || frame.under(group.token()).enter(|| body.call());
            if let Err(payload) = panic::catch_unwind(AssertUnwindSafe(call)) {
                contain_panic(|| drop(group.record_panic(payload)));
                group.token().cancel();
            }
            group.token().release_waiter();
            group.finish()
        })
    })
}

/// Spawns the children of a [`scope`] or a [`supervisor_scope`].
///
/// `'env` is what children may borrow, and `'scope` the time in which they may run.
pub struct Scope<'scope, 'env: 'scope> {
    group: Arc<Group>,
    route: Option<Route>,
    name: Option<Arc<str>>,
    interruptible: bool,
    lifetimes: PhantomData<(&'scope mut &'scope (), &'env mut &'env ())>,
}

impl<'scope> Scope<'scope, '_> {
    fn new(policy: FailurePolicy) -> Self {
        Self {
            group: Arc::new(Group::new(policy, lineage::caller())),
            route: current::task().map(|task| task.with_route(Route::clone)),
            name: current_task().and_then(|task| task.0.name),
            interruptible: gate::is_interruptible(),
            lifetimes: PhantomData,
        }
    }

    #[track_caller]
    fn on(dispatcher: &Dispatcher, policy: FailurePolicy) -> Self {
        Self { route: Some(dispatcher.route()), ..Self::new(policy) }
    }

    #[track_caller]
    fn own_route(&self) -> Route {
        self.route.clone().unwrap_or_else(|| Dispatchers::default().route())
    }

    /// Runs `f` as a child, on the scope's dispatcher.
    #[track_caller]
    pub fn spawn<T: Send + 'scope>(
        &'scope self,
        f: impl FnOnce() -> T + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        self.launch(Builder::new(), self.own_route(), || Ok(f()))
    }

    /// Runs `f` as a child, on another dispatcher.
    #[track_caller]
    pub fn spawn_on<T: Send + 'scope>(
        &'scope self,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> T + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        self.spawn_with(Builder::new(), dispatcher, f)
    }

    /// Like [`spawn_on`](Self::spawn_on), with a name or a stack size.
    #[track_caller]
    pub fn spawn_with<T: Send + 'scope>(
        &'scope self,
        builder: Builder,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> T + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        self.launch(builder, dispatcher.route(), || Ok(f()))
    }

    #[track_caller]
    fn launch<T: Send + 'scope>(
        &'scope self,
        builder: Builder,
        route: Route,
        body: impl FnOnce() -> Result<T, JoinError> + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        // SAFETY: `run` waits for the group within `'scope`, which the handle cannot leave.
        unsafe { self.prepare(builder, route).start(body) }
    }

    #[track_caller]
    fn prepare(&self, mut builder: Builder, route: Route) -> Launch {
        builder.name = builder.name.or_else(|| self.name.clone());
        let mut launch = Launch::new(builder, route, Some(self.group.clone()));
        launch.interruptible = self.interruptible;
        launch
    }

    /// Cancels the scope's body and all its children, those spawned later too.
    pub fn cancel(&self) {
        self.group.token().cancel();
    }

    /// A handle that can only cancel the scope, and may outlive it.
    pub fn cancel_handle(&self) -> CancelHandle {
        CancelHandle(self.group.clone())
    }
}

impl fmt::Debug for Scope<'_, '_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("running", &self.group.running()).finish_non_exhaustive()
    }
}

/// Spawns the children of a [`try_scope`].
///
/// A child's `Err` goes to the scope. Its handle then reports only that it failed. Clone this for a
/// child that spawns siblings.
// It is passed by value: behind a `&'scope`, an `E` such as `Box<dyn Error>` would lead the
// compiler to demand `'static` of all that children borrow.
pub struct TryScope<'scope, 'env: 'scope, E> {
    inner: &'scope Scope<'scope, 'env>,
    first_error: Arc<Mutex<FirstError<E>>>,
}

impl<'scope, E: Send + 'scope> TryScope<'scope, '_, E> {
    /// Runs `f` as a child, on the scope's dispatcher.
    #[track_caller]
    pub fn spawn<T: Send + 'scope>(
        &self,
        f: impl FnOnce() -> Result<T, E> + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        self.spawn_on(&Dispatcher::from_route(self.inner.own_route()), f)
    }

    /// Runs `f` as a child, on another dispatcher.
    #[track_caller]
    pub fn spawn_on<T: Send + 'scope>(
        &self,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> Result<T, E> + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        self.spawn_with(Builder::new(), dispatcher, f)
    }

    /// Like [`spawn_on`](Self::spawn_on), with a name or a stack size.
    #[track_caller]
    pub fn spawn_with<T: Send + 'scope>(
        &self,
        builder: Builder,
        dispatcher: &Dispatcher,
        f: impl FnOnce() -> Result<T, E> + Send + 'scope,
    ) -> ScopedJoinHandle<'scope, T> {
        let (first_error, group) = (self.first_error.clone(), &*self.inner.group);
        let fail = move |error| {
            let is_cancellation = is_cancellation_error(&error);
            if !is_cancellation {
                keep(&first_error, false, error);
                return JoinError::failed();
            }
            if !is_cancelled() || group.token().is_cancelled() {
                keep(&first_error, true, error);
                group.token().cancel();
            }
            Cancelled.into()
        };
        let body = || f().map_err(fail);
        self.inner.launch(builder, dispatcher.route(), body)
    }

    /// Cancels the scope's body and all its children, those spawned later too.
    pub fn cancel(&self) {
        self.inner.cancel();
    }

    /// A handle that can only cancel the scope, and may outlive it.
    pub fn cancel_handle(&self) -> CancelHandle {
        self.inner.cancel_handle()
    }
}

impl<E> Clone for TryScope<'_, '_, E> {
    fn clone(&self) -> Self {
        Self { inner: self.inner, first_error: self.first_error.clone() }
    }
}

impl<E> fmt::Debug for TryScope<'_, '_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TryScope").field(&self.inner).finish()
    }
}
