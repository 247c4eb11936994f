//! What a target without fibres has in place of this folder: a fibre that can never be made.

mod allocator;
mod owner;

pub use allocator::CarrierAlloc;
pub(crate) use owner::{Locals, OwnerPointer, StackOwner, Step, Unfit};

use crate::settings::Backend;
use crate::start_error::{StartError, StartErrorKind};

fn refusal() -> StartError {
    StartErrorKind::Unsupported.error(
        "fibres need Linux with a dynamically linked glibc, on x86-64 or aarch64, in a build with no sanitizer",
    )
}

pub(crate) fn examine(_: Option<Backend>) -> Result<(), Unfit> {
    Err(Unfit::Always(refusal()))
}

pub(crate) enum Fibre {}

impl Fibre {
    pub(crate) unsafe fn new(
        _: usize,
        _: Locals,
        _: &dyn StackOwner,
        _: impl FnOnce(&Suspender),
    ) -> Result<Self, StartError> {
        Err(refusal())
    }

    pub(crate) fn stack(&self) -> (std::ops::Range<usize>, usize) {
        match *self {}
    }

    pub(crate) fn secure(&mut self) {}

    pub(crate) fn prefetch(&self) {}

    pub(crate) unsafe fn resume(&mut self) -> Step {
        match *self {}
    }

    pub(crate) unsafe fn visit(&mut self, _: &mut dyn FnMut()) {}
}

pub(crate) enum PinnedThread {}

impl PinnedThread {
    pub(crate) fn start() -> Result<Self, StartError> {
        Err(refusal())
    }

    pub(crate) fn run(&self, _: impl FnOnce() + Send + 'static) {}

    pub(crate) fn stop(&self) {}
}

pub(crate) enum Suspender {}

impl Suspender {
    pub(crate) fn suspend(&self) {}
}

pub(crate) mod name {
    pub(crate) unsafe fn give_to_std(_: &str) {}
}

pub(crate) mod unwinding {
    pub(crate) fn hide() -> Option<Box<()>> {
        None
    }
}

pub(crate) unsafe fn destroy_locals() {}

pub(crate) unsafe fn on_home_tls<R>(f: impl FnOnce() -> R) -> R {
    f()
}

pub(crate) fn for_each_stack_owner(_: impl FnMut(&dyn StackOwner)) {}

pub(crate) fn reroute_credential_signal() -> Result<(), ()> {
    Ok(())
}

pub(crate) fn has_idle_stacks() -> bool {
    false
}

pub(crate) fn trim_stacks(_: bool) -> bool {
    false
}

pub(crate) fn stack_usage() -> (usize, usize, usize) {
    (0, 0, 0)
}

pub(crate) fn optimisations() -> [(&'static str, bool); 0] {
    []
}

pub(crate) fn has_room_for_stacks(_length: usize, _mapped: impl FnOnce() -> usize) -> bool {
    true
}

pub(crate) fn keep_heap_between_bursts() {}
