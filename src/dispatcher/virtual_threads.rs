//! The dispatcher whose tasks the carriers run.

use crate::scheduler::{self, Dispatch, Placement, Runnable};
use std::fmt;

pub(super) static VIRTUAL_THREADS: VirtualThreads =
    VirtualThreads { name: "Dispatchers.VirtualThreads" };

pub(super) struct VirtualThreads {
    name: &'static str,
}

impl Dispatch for VirtualThreads {
    fn dispatch(&self, task: Runnable, placement: Placement) {
        scheduler::submit(task, placement);
    }

    fn parks(&self) -> bool {
        true
    }
}

impl fmt::Display for VirtualThreads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
