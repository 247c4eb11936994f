//! Who may have how many of the pool's threads.
//!
//! All clients share one cap, `FIBRELOOM_MAX_THREADS`. Each client also has a small *reserve*: a
//! number of threads that it gets even when the others have used up the cap. So no client can stop
//! another.

use crate::settings::Config;

/// Whom a pool thread works for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Client {
    Default,
    Io,
    /// The views of IO that are limits of their own.
    IoViews,
    /// The carriers, and those that were still in a turn when their processor was handed off.
    Carriers,
    /// A carrier that takes a processor over when the quota has no room for an ordinary one. It
    /// runs no Unconfined task in place. Such a task could block this last carrier too, and then
    /// nothing would run the virtual thread that they are all waiting for.
    SpareCarrier,
    /// The carriers of the compute processors.
    ComputeCarriers,
    Files,
    Names,
    /// Helpers that block for an event that the kernel reports only to a blocked thread.
    Waits,
    Unconfined,
    ThreadExits,
    UserCode,
}

impl Client {
    /// The clients that bring tasks. The others bring jobs.
    pub(super) const DISPATCHERS: [Self; 3] = [Self::Default, Self::Io, Self::IoViews];
    const COUNT: usize = Self::UserCode as usize + 1;
}

pub(super) struct Quota {
    cap: usize,
    /// One carrier for each processor, and for each compute processor, does not count against the
    /// cap.
    processors: usize,
    reserves: [usize; Client::COUNT],
    busy: [usize; Client::COUNT],
    total: usize,
}

impl Quota {
    pub(super) fn new(config: &Config) -> Self {
        let (cap, mut reserves) = (config.max_threads, [1; Client::COUNT]);
        reserves[Client::Default as usize] = config.default_parallelism.min(cap);
        reserves[Client::Io as usize] = config.default_parallelism.min(cap);
        reserves[Client::Carriers as usize] = config.carriers;
        reserves[Client::ComputeCarriers as usize] = config.carriers;
        Self { cap, processors: config.carriers, reserves, busy: [0; _], total: 0 }
    }

    /// How many more threads are free for anyone.
    pub(super) fn below_cap(&self) -> usize {
        let carriers = self.busy(Client::Carriers) + self.busy(Client::SpareCarrier);
        let exempt =
            carriers.min(self.processors) + self.busy(Client::ComputeCarriers).min(self.processors);
        self.cap.saturating_sub(self.total - exempt)
    }

    /// How many more threads this client may have whatever the others do.
    pub(super) fn unused_reserve(&self, client: Client) -> usize {
        self.reserves[client as usize].saturating_sub(self.busy[client as usize])
    }

    pub(super) fn busy(&self, client: Client) -> usize {
        self.busy[client as usize]
    }

    /// Counts one more thread for the client, if it may have one.
    #[must_use]
    pub(super) fn acquire(&mut self, client: Client) -> bool {
        // The carriers leave their last thread below the cap to the spare one.
        let kept =
            if client == Client::Carriers { self.unused_reserve(Client::SpareCarrier) } else { 0 };
        let granted = self.unused_reserve(client) > 0 || self.below_cap() > kept;
        self.busy[client as usize] += usize::from(granted);
        self.total += usize::from(granted);
        granted
    }

    pub(super) fn release(&mut self, client: Client) {
        self.busy[client as usize] -= 1;
        self.total -= 1;
    }
}
