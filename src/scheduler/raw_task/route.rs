//! Walking the chain of dispatchers that a task passes on its way to a thread.

use super::header::{Dispatch, DispatchKind, Header, Route, Runnable, VirtualClock};
use std::{any::Any, iter, sync::Arc};

impl Route {
    /// The dispatcher, if it is a `D`.
    pub(crate) fn downcast<D: Dispatch>(&self) -> Option<&D> {
        (&**self as &dyn Any).downcast_ref()
    }

    /// The dispatcher at the end of the chain.
    pub(crate) fn base(&self) -> &Self {
        let mut route = self;
        while let Some(parent) = route.parent() {
            route = parent;
        }
        route
    }

    pub(crate) fn parks_blocking_calls(&self) -> bool {
        self.base().kind() == DispatchKind::Parking
    }

    /// Whether `with_context` can move a task onto this dispatcher, or off it.
    pub(crate) fn allows_moves(&self) -> bool {
        self.base().kind() != DispatchKind::Confined
    }

    pub(crate) fn clock(&self) -> Option<Arc<dyn VirtualClock>> {
        self.base().virtual_clock()
    }

    /// Takes a task that has been asked to withdraw out of the queue that it waits in, and says
    /// whose queue that was.
    pub(crate) fn withdraw(&self, task: &Header) -> Option<(Runnable, &Self)> {
        let mut chain = iter::successors(Some(self), |route| route.parent());
        chain.find_map(|route| Some((route.take_out(task)?, route)))
    }

    /// Frees all the slots that a task has taken.
    pub(in crate::scheduler) fn release_slots(&self) {
        self.release_slots_before(None);
    }

    /// Frees the slots that a task has taken before it came to `end`. A parent's slot goes first,
    /// so that the next task of a view queues behind those who already wait for that parent.
    pub(super) fn release_slots_before(&self, end: Option<&Self>) {
        if Some(self) != end {
            if let Some(parent) = self.parent() {
                parent.release_slots_before(end);
            }
            self.release_slot();
        }
    }
}
