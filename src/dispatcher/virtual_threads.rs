//! The dispatcher whose tasks the carriers run.

use crate::scheduler::{Dispatch, Placement, Runnable, backend};
use std::fmt;

pub(super) static VIRTUAL_THREADS: VirtualThreads =
    VirtualThreads { name: "Dispatchers.VirtualThreads" };

pub(super) struct VirtualThreads {
    name: &'static str,
}

impl Dispatch for VirtualThreads {
    fn dispatch(&self, task: Runnable, placement: Placement) {
        backend::submit(task, placement);
    }

    fn parks(&self) -> bool {
        backend::has_carriers()
    }
}

impl fmt::Display for VirtualThreads {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
