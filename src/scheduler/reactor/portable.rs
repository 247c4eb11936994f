//! What a target without fibres has in place of this folder. No descriptor is ever waited for, so
//! the poller only sleeps.

use super::processor::PollLimit;
use crate::sys::moment::Moment;
use crate::sys::parker::ThreadParker;
use std::io;
use std::time::Duration;

static POLLER: ThreadParker = ThreadParker::new();

pub(super) struct Poller;

impl Poller {
    pub(super) fn wait(&mut self, deadline: Moment) {
        POLLER.park(deadline);
    }

    pub(super) fn wake_ready(&mut self) {}
}

pub(super) fn prepare() -> io::Result<()> {
    Ok(())
}

/// Only the one carrier asks for it.
pub(super) fn poller() -> Poller {
    Poller
}

pub(super) fn interrupt() {
    POLLER.unpark();
}

pub(super) fn poll_now(_: PollLimit) {}

pub(super) fn is_neglected(_: Moment, _: Duration) -> bool {
    true
}

pub(super) struct Verifier;

impl Verifier {
    pub(super) fn new() -> Self {
        Self
    }

    pub(super) fn tick(&mut self, _: Moment, _: bool) -> bool {
        false
    }
}
