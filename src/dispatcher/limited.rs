//! `limited_parallelism`: a queue in front of another dispatcher.
//!
//! A view is a fair semaphore. A task takes a slot in each view on its way to a thread, innermost
//! first, and a freed slot passes straight to the task that has waited longest. So sibling views
//! take turns at their parent, and each turn under a limit of 1 happens before the next.

use super::withdrawal;
use crate::scheduler::quota::Client;
use crate::scheduler::{
    Dispatch, DispatchQueue, Header, Identity, Placement, Route, Runnable, VirtualClock,
};
use crate::sys::Lock;
use crossbeam_utils::CachePadded;
use std::fmt;
use std::sync::{Arc, Weak};

/// Every view, for metrics.
static VIEWS: Lock<Vec<Weak<Limited>>> = Lock::new(Vec::new());

pub(crate) struct Limited {
    parent: Route,
    limit: usize,
    name: String,
    slots: CachePadded<Lock<Slots>>,
}

#[derive(Default)]
struct Slots {
    in_use: usize,
    waiting: DispatchQueue,
}

impl Limited {
    pub(super) fn new(parent: Route, limit: usize, name: String) -> Self {
        Self { parent, limit, name, slots: CachePadded::new(Lock::default()) }
    }

    pub(super) fn share(parent: Route, limit: usize, name: String) -> Route {
        let view = Arc::new(Self::new(parent, limit, name));
        let mut views = VIEWS.lock();
        if views.len() == views.capacity() {
            views.retain(|view| view.strong_count() > 0);
            let live = views.len();
            views.reserve(live);
        }
        views.push(Arc::downgrade(&view));
        Route::Shared(view)
    }

    pub(crate) fn limit(&self) -> usize {
        self.limit
    }

    /// Gives the task back with a slot, or queues it for one.
    #[inline]
    fn acquire(&self, task: Runnable) -> Option<Runnable> {
        let mut slots = self.slots.lock();
        if slots.in_use == self.limit {
            let asked = slots.waiting.push(task);
            drop(slots);
            withdrawal::if_asked(asked);
            return None;
        }
        slots.in_use += 1;
        Some(task)
    }

    /// Passes a slot on, or frees it.
    #[inline]
    fn release_own(&self) {
        let mut slots = self.slots.lock();
        let Some(next) = slots.waiting.pop() else {
            slots.in_use -= 1;
            return;
        };
        drop(slots);
        self.parent.dispatch(next, Placement::Next);
    }

    /// The slots in use, and the tasks that wait for one.
    pub(crate) fn load(&self) -> (usize, usize) {
        let slots = self.slots.lock();
        (slots.in_use, slots.waiting.len())
    }
}

/// Each view that is alive.
pub(crate) fn views() -> Vec<Arc<Limited>> {
    VIEWS.lock().iter().filter_map(Weak::upgrade).collect()
}

/// The methods of [`Dispatch`] that a wrapper leaves to the dispatcher in `$field`.
macro_rules! forward_to {
    ($field:ident) => {
        fn resume(&self, task: Runnable, placement: Placement) {
            self.$field.resume(task, placement);
        }

        fn finished(&self, task: &Identity) {
            self.$field.finished(task);
        }

        fn parks(&self) -> bool {
            self.$field.parks()
        }

        fn confines(&self) -> bool {
            self.$field.confines()
        }

        fn clock(&self) -> Option<Arc<dyn VirtualClock>> {
            self.$field.clock()
        }

        fn clock_route(&self) -> Option<Route> {
            self.$field.clock_route()
        }

        fn sends_off(&self, task: &dyn Fn() -> $crate::scheduler::TaskRef) {
            self.$field.sends_off(task);
        }
    };
    // For a wrapper with no slots of its own.
    ($field:ident, with slots) => {
        forward_to!($field);

        fn release(&self) {
            self.$field.release();
        }

        fn take_out(&self, task: &$crate::scheduler::Header) -> Option<(Runnable, u64)> {
            self.$field.take_out(task)
        }

        fn release_before(&self, line: u64) {
            self.$field.release_before(line);
        }
    };
}
pub(super) use forward_to;

impl Dispatch for Limited {
    fn dispatch(&self, task: Runnable, placement: Placement) {
        if let Some(task) = self.acquire(task) {
            self.parent.dispatch(task, placement);
        }
    }

    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        self.parent.dispatch_from_pool(self.acquire(task)?)
    }

    fn release(&self) {
        self.parent.release();
        self.release_own();
    }

    fn take_out(&self, task: &Header) -> Option<(Runnable, u64)> {
        let here = self.slots.lock().waiting.take_out(task);
        here.or_else(|| self.parent.take_out(task))
    }

    fn release_before(&self, line: u64) {
        if self.slots.lock().waiting.id() != line {
            self.parent.release_before(line);
            self.release_own();
        }
    }

    forward_to!(parent);
}

impl fmt::Display for Limited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

/// Another name for a dispatcher, which adds no limit.
pub(super) struct Relabelled {
    pub(super) inner: Route,
    pub(super) name: String,
}

impl Relabelled {
    pub(super) fn strip(mut route: &Route) -> &Route {
        while let Some(label) = route.downcast::<Self>() {
            route = &label.inner;
        }
        route
    }
}

impl Dispatch for Relabelled {
    fn dispatch(&self, task: Runnable, placement: Placement) {
        self.inner.dispatch(task, placement);
    }

    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        self.inner.dispatch_from_pool(task)
    }

    forward_to!(inner, with slots);
}

impl fmt::Display for Relabelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
