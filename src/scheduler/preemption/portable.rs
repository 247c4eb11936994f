//! What a target without fibres has in place of preemption. Each task is an OS thread there, which
//! the kernel preempts.

use std::sync::Arc;

pub(super) fn start() {}

pub(crate) fn is_on() -> bool {
    false
}

pub(super) fn is_stressed() -> bool {
    false
}

pub(crate) fn count() -> u64 {
    0
}

pub(super) struct Preempter {
    pub(super) thread_id: u32,
}

impl Preempter {
    pub(super) fn request(&self) -> bool {
        false
    }

    pub(super) fn begin_turn(&self) {}
}

pub(super) struct Registration {
    pub(super) preempter: Arc<Preempter>,
}

impl Registration {
    pub(super) fn for_carrier() -> Self {
        Self { preempter: Arc::new(Preempter { thread_id: 0 }) }
    }

    pub(super) fn for_rescuer() -> Self {
        Self::for_carrier()
    }
}
