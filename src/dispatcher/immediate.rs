//! The immediate form of Main.

use super::event_loop::EventLoop;
use super::in_place;
use super::limited::Relabelled;
use super::thread_group::ThreadGroup;
use crate::scheduler::{Dispatch, Placement, Route, Runnable};
use crate::sys::gate;

/// The event loop that runs this dispatcher's tasks, if one does.
pub(crate) fn loop_behind(route: &Route) -> Option<&EventLoop> {
    let route = Relabelled::strip(route);
    route.downcast::<Immediate>().map_or_else(|| route.downcast(), |main| loop_behind(&main.queued))
}

/// Skips a dispatcher's queue when the caller is already on its one thread.
pub(super) struct Immediate {
    pub(super) queued: Route,
}

impl Dispatch for Immediate {
    fn name(&self) -> String {
        format!("{}.immediate", &*self.queued)
    }

    fn dispatch(&self, mut task: Runnable, placement: Placement) {
        if placement != Placement::Back && !gate::blocks() {
            if let Some(event_loop) = self.queued.downcast::<EventLoop>()
                && event_loop.is_own_thread()
            {
                event_loop.admit(&mut task);
                return in_place::run(task);
            }
            if let Some(group) = self.queued.downcast::<ThreadGroup>()
                && group.admit_here(&mut task)
            {
                return in_place::run(task);
            }
        }
        self.queued.dispatch(task, placement);
    }

    fn parent(&self) -> Option<&Route> {
        Some(&self.queued)
    }
}
