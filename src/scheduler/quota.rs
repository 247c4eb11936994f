//! Who may have how many of the pool's threads.
//!
//! All clients share `FIBRELOOM_MAX_THREADS`. Each also has a small *floor*: a number of threads that
//! it gets even when the others have used up the cap. So none can stop another.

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
    /// A carrier that takes a processor over when those have no room. It runs no task in place, since that could block
    /// it too, and then nothing would run the virtual thread that they all wait for.
    SpareCarrier,
    Files,
    Names,
    /// Each blocks in one call, for an event that only a blocked thread is told of.
    Waits,
    Unconfined,
    Exits,
    UserCode,
}

impl Client {
    /// Those that bring tasks. The others bring errands.
    pub(super) const DISPATCHERS: [Self; 3] = [Self::Default, Self::Io, Self::IoViews];
    const COUNT: usize = Self::UserCode as usize + 1;
}

pub(super) struct Quota {
    cap: usize,
    /// So many of the carriers do not count against the cap.
    processors: usize,
    floors: [usize; Client::COUNT],
    busy: [usize; Client::COUNT],
    total: usize,
}

impl Quota {
    pub(super) fn new(config: &Config) -> Self {
        let (cap, mut floors) = (config.max_threads, [1; Client::COUNT]);
        floors[Client::Default as usize] = config.default_parallelism.min(cap);
        floors[Client::Io as usize] = config.default_parallelism.min(cap);
        floors[Client::Carriers as usize] = config.carriers;
        Self { cap, processors: config.carriers, floors, busy: [0; _], total: 0 }
    }

    /// How many more threads are free for anyone.
    #[inline]
    pub(super) fn below_cap(&self) -> usize {
        let carriers = self.busy(Client::Carriers) + self.busy(Client::SpareCarrier);
        let exempt = carriers.min(self.processors);
        self.cap.saturating_sub(self.total - exempt)
    }

    /// How many more threads this client may have whatever the others do.
    #[inline]
    pub(super) fn below_floor(&self, client: Client) -> usize {
        self.floors[client as usize].saturating_sub(self.busy[client as usize])
    }

    pub(super) fn busy(&self, client: Client) -> usize {
        self.busy[client as usize]
    }

    /// Counts one more thread for the client, if it may have one.
    #[inline]
    #[must_use]
    pub(super) fn acquire(&mut self, client: Client) -> bool {
        // The carriers leave their last thread below the cap to the spare one.
        let kept =
            if client == Client::Carriers { self.below_floor(Client::SpareCarrier) } else { 0 };
        let granted = self.below_floor(client) > 0 || self.below_cap() > kept;
        self.busy[client as usize] += usize::from(granted);
        self.total += usize::from(granted);
        granted
    }

    #[inline]
    pub(super) fn release(&mut self, client: Client) {
        self.busy[client as usize] -= 1;
        self.total -= 1;
    }
}
