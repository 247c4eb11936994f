//! What a target without fibres has in place of this folder. No descriptor is ever waited for
//! there, so the poller only sleeps.

use crate::scheduler::processor::PollLimit;
use crate::sys::{moment::Moment, parker::ThreadParker};
use std::io;

pub(crate) struct Reactor(ThreadParker);

impl Reactor {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(ThreadParker::new()))
    }

    /// There is only one carrier, so it needs no lock to be the poller.
    pub(super) fn poller(&self) -> Poller<'_> {
        Poller(&self.0)
    }

    pub(super) fn interrupt(&self) {
        self.0.unpark();
    }

    pub(super) fn poll_now(&self, _: PollLimit) {}

    pub(crate) fn flush(&self) {}

    pub(super) fn is_neglected(&self, _: Moment) -> bool {
        true
    }

    pub(super) fn tick(&self, _: Moment, _: bool) -> bool {
        false
    }
}

pub(super) struct Poller<'a>(&'a ThreadParker);

impl Poller<'_> {
    pub(super) fn wait(&mut self, deadline: Moment) {
        self.0.park(deadline);
    }

    pub(super) fn wake_ready(&mut self) {}
}
