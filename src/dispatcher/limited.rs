//! `limited_parallelism`: a queue in front of another dispatcher.
//!
//! A view is a fair semaphore. A task takes a slot in each view on its way to a thread, innermost
//! first, and a freed slot passes straight to the task that has waited longest. So sibling views
//! take turns at their parent, and each turn under a limit of 1 happens before the next.

use super::withdrawal;
use crate::scheduler::quota::Client;
use crate::scheduler::recording::{self, Label, LabelCell};
use crate::scheduler::{Dispatch, DispatchQueue, Header, Placement, Route, Runnable, TaskRef};
use crate::sys::Lock;
use crossbeam_utils::CachePadded;
use std::sync::{Arc, Weak};

/// Every view, for metrics.
static VIEWS: Lock<Vec<Weak<Limited>>> = Lock::new(Vec::new());

pub(crate) struct Limited {
    parent: Route,
    limit: usize,
    name: String,
    label: LabelCell,
    slots: CachePadded<Lock<Slots>>,
}

#[derive(Default)]
struct Slots {
    in_use: usize,
    waiting: DispatchQueue,
}

impl Limited {
    pub(super) fn new(parent: Route, limit: usize, name: String) -> Self {
        Self {
            parent,
            limit,
            name,
            label: LabelCell::default(),
            slots: CachePadded::new(Lock::default()),
        }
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
    fn acquire(&self, task: Runnable) -> Option<Runnable> {
        let mut slots = self.slots.lock();
        if slots.in_use == self.limit {
            if recording::is_on() {
                task.trace_full_limit(self.label());
            }
            let asked = slots.waiting.push(task);
            drop(slots);
            withdrawal::if_asked(asked);
            return None;
        }
        slots.in_use += 1;
        Some(task)
    }

    /// Its name in a trace.
    pub(crate) fn label(&self) -> Label {
        self.label.get(&self.name)
    }

    /// The tasks that wait for a slot.
    pub(crate) fn queued(&self) -> Vec<TaskRef> {
        self.slots.lock().waiting.tasks()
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

impl Dispatch for Limited {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn dispatch(&self, task: Runnable, placement: Placement) {
        if let Some(task) = self.acquire(task) {
            self.parent.dispatch(task, placement);
        }
    }

    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        self.parent.dispatch_from_pool(self.acquire(task)?)
    }

    fn parent(&self) -> Option<&Route> {
        Some(&self.parent)
    }

    /// Passes the slot to the task that has waited longest, if there is one.
    fn release_slot(&self) {
        let mut slots = self.slots.lock();
        let Some(next) = slots.waiting.pop() else {
            slots.in_use -= 1;
            return;
        };
        drop(slots);
        if recording::is_on() {
            next.trace_slot(self.label());
        }
        self.parent.dispatch(next, Placement::Next);
    }

    fn take_out(&self, task: &Header) -> Option<Runnable> {
        self.slots.lock().waiting.take_out(task)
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
    fn name(&self) -> String {
        self.name.clone()
    }

    fn dispatch(&self, task: Runnable, placement: Placement) {
        self.inner.dispatch(task, placement);
    }

    fn dispatch_from_pool(&self, task: Runnable) -> Option<(Runnable, Client)> {
        self.inner.dispatch_from_pool(task)
    }

    fn parent(&self) -> Option<&Route> {
        Some(&self.inner)
    }
}
