//! Values that tasks inherit, and the hooks that mirror them into thread-locals.

use crate::scheduler::contain_panic;
use parking_lot::RwLock;
use scopeguard::defer;
use std::any::Any;
use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// Undoes what a hook has installed, when it is dropped.
#[must_use = "dropping it undoes the installation at once"]
pub struct Restore(Option<Box<dyn FnOnce()>>);

impl Restore {
    /// Wraps the function that undoes it.
    pub fn new(undo: impl FnOnce() + 'static) -> Self {
        Self(Some(Box::new(undo)))
    }
}

impl Drop for Restore {
    fn drop(&mut self) {
        if let Some(undo) = self.0.take() {
            undo();
        }
    }
}

impl fmt::Debug for Restore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Restore").finish_non_exhaustive()
    }
}

pub(crate) trait Element: Any + Send + Sync {
    fn install(&self) -> Option<Restore>;
}

pub(crate) struct Bound<T> {
    pub(crate) value: T,
    pub(crate) hook: Option<fn(&T) -> Restore>,
}

impl<T: Send + Sync + 'static> Element for Bound<T> {
    fn install(&self) -> Option<Restore> {
        self.hook.map(|hook| hook(&self.value))
    }
}

/// An element, and the address of the task-local or the hook that it is for.
type Entry = (usize, Arc<dyn Element>);

/// The elements in force, outermost first.
#[derive(Clone)]
pub(crate) struct Context(Option<Arc<[Entry]>>);

impl Context {
    pub(crate) const EMPTY: Self = Self(None);

    pub(crate) fn entries(&self) -> &[Entry] {
        self.0.as_deref().unwrap_or_default()
    }

    pub(crate) fn rebind(&self, key: usize, element: Option<Arc<dyn Element>>) -> Self {
        let others = self.entries().iter().filter(|entry| entry.0 != key).cloned();
        let entries: Vec<Entry> = others.chain(element.map(|element| (key, element))).collect();
        Self((!entries.is_empty()).then(|| entries.into()))
    }

    /// This context, with what the context hooks capture from the caller's thread-locals.
    #[inline]
    pub(crate) fn for_child(&self) -> Self {
        let mut context = self.clone();
        #[cfg(feature = "tracing")]
        {
            static SPAN: u8 = 0;
            let key = (&raw const SPAN).addr();
            let inherited = self.entries().iter().find(|entry| entry.0 == key);
            context = context.rebind(key, span::capture(inherited.map(|entry| &*entry.1)));
        }
        if HAS_HOOKS.load(Ordering::Acquire) {
            let hooks = HOOKS.read().clone();
            for capture in hooks {
                context = context.rebind(Arc::as_ptr(&capture).addr(), capture());
            }
        }
        context
    }

    /// Runs a new task's body with the hooks installed.
    #[inline]
    pub(crate) fn installing<R>(&self, installed: &Installed, f: impl FnOnce() -> R) -> R {
        defer!(installed.truncate(0));
        for (_, element) in self.entries().iter() {
            installed.push(element.clone());
        }
        f()
    }
}

/// The elements that one task has installed, in order.
#[derive(Default)]
pub(crate) struct Installed(RefCell<Vec<(Arc<dyn Element>, Restore)>>);

impl Installed {
    pub(crate) fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub(crate) fn push(&self, element: Arc<dyn Element>) {
        if let Some(restore) = element.install() {
            self.0.borrow_mut().push((element, restore));
        }
    }

    fn pop(&self) -> Option<Arc<dyn Element>> {
        let last = self.0.borrow_mut().pop();
        last.map(|(element, _undo)| element)
    }

    #[inline]
    pub(crate) fn truncate(&self, len: usize) {
        while self.len() > len {
            self.pop();
        }
    }

    /// Runs a wait with everything undone, since other tasks will use the same thread-locals. A
    /// hook that panics cannot cut the wait short, for others may borrow from the waiter.
    pub(crate) fn lifted<R>(&self, wait: impl FnOnce() -> R) -> R {
        let lifted = self.lift();
        let result = wait();
        self.put_back(lifted);
        result
    }

    fn lift(&self) -> Vec<Arc<dyn Element>> {
        let mut lifted = Vec::new();
        while !self.0.borrow().is_empty() {
            contain_panic(|| lifted.extend(self.pop()));
        }
        lifted
    }

    fn put_back(&self, lifted: Vec<Arc<dyn Element>>) {
        for element in lifted.into_iter().rev() {
            contain_panic(|| self.push(element));
        }
    }
}

type Capture = Arc<dyn Fn() -> Option<Arc<dyn Element>> + Send + Sync>;

static HOOKS: RwLock<Vec<Capture>> = RwLock::new(Vec::new());
static HAS_HOOKS: AtomicBool = AtomicBool::new(false);

/// Carries some thread-local state into every task from now on, and across
/// [`with_context`](crate::with_context).
///
/// `capture` reads it where a task is spawned, and `install` puts it in place inside the task.
///
/// ```
/// use fibreloom::{Dispatchers, Restore};
/// use std::cell::Cell;
///
/// thread_local!(static TENANT: Cell<Option<u32>> = Cell::new(None));
///
/// fibreloom::add_context_hook(|| TENANT.get(), |&tenant| {
///     let before = TENANT.replace(Some(tenant));
///     Restore::new(move || TENANT.set(before))
/// });
/// TENANT.set(Some(3));
/// assert_eq!(Dispatchers::io().spawn(|| TENANT.get()).join().unwrap(), Some(3));
/// ```
pub fn add_context_hook<T: Send + Sync + 'static>(
    capture: fn() -> Option<T>,
    install: fn(&T) -> Restore,
) {
    HOOKS
        .write()
        .push(Arc::new(move || Some(Arc::new(Bound { value: capture()?, hook: Some(install) }))));
    HAS_HOOKS.store(true, Ordering::Release);
}

#[cfg(feature = "tracing")]
mod span {
    use super::{Any, Arc, Element, Restore};
    use ::tracing::{Dispatch, Span, dispatcher};

    /// A span keeps its ancestors alive. So where each task makes a span and starts the next task
    /// inside it, as a periodic job does, the chain is cut after this many tasks.
    const MOST_GENERATIONS: u32 = 32;

    struct InheritedSpan {
        subscriber: Dispatch,
        span: Span,
        /// How many tasks in a row have added spans to its ancestors.
        generation: u32,
    }

    /// Returns the current span for a new task. `inherited` is what the caller got when it began.
    pub(crate) fn capture(inherited: Option<&dyn Element>) -> Option<Arc<dyn Element>> {
        let span = Some(Span::current()).filter(|span| !span.is_none())?;
        let inherited =
            inherited.and_then(|element| (element as &dyn Any).downcast_ref::<InheritedSpan>());
        let generation = inherited.map_or(0, |own| own.generation + u32::from(own.span != span));
        let (span, generation) =
            if generation < MOST_GENERATIONS { (span, generation) } else { (Span::none(), 0) };
        let subscriber = dispatcher::get_default(Dispatch::clone);
        Some(Arc::new(InheritedSpan { subscriber, span, generation }))
    }

    impl Element for InheritedSpan {
        fn install(&self) -> Option<Restore> {
            let default = dispatcher::set_default(&self.subscriber);
            let entered = self.span.clone().entered();
            Some(Restore::new(move || drop((entered, default))))
        }
    }
}
