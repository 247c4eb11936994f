//! Finding threads for work that has none, and failing that work if none can ever be had.

use crate::scheduler::backend::threads;
use crate::scheduler::pool::helpers::{self, Helpers};
use crate::scheduler::pool::{self, Supply};
use crate::scheduler::processor::Phase;
use crate::scheduler::processor::instance::processors;
use crate::scheduler::raw_task::{Runnable, TaskQueue};
use crate::scheduler::{carrier, user_code};
use crate::settings::StartError;
use crate::sys::moment::Moment;
use crate::sys::thread::THREAD_LIMITS;
use std::time::Duration;

/// How long tasks wait, while the OS allows no thread that could run them, before they fail.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Staffing {
    has_had_carrier: bool,
    no_carrier_since: Option<Moment>,
    no_worker_since: Option<Moment>,
}

impl Staffing {
    /// Sees to the pool and its helpers. True if it is worth looking again.
    pub(super) fn tick(&mut self, now: Moment) -> bool {
        let (calls_wait, supply) = (helpers::grow_stalled(now), pool::replenish());
        if has_lost_patience(&mut self.no_worker_since, supply == Supply::None, now) {
            pool::take_unstarted().into_iter().for_each(abandon);
        }
        serve_task_threads() || calls_wait || supply != Supply::Adequate
    }

    /// Finds each processor that has been called its first carrier, and with `retry` those that have been
    /// refused one too.
    pub(super) fn start_carriers(&mut self, now: Moment, retry: bool) {
        let (processors, mut refused) = (processors(), false);
        for processor in &processors.all {
            let phase = processor.state.phase();
            if matches!(phase, Phase::Wanted | Phase::Refused) {
                let started = (retry || phase == Phase::Wanted)
                    && processors.staff(processor, || carrier::start_carrier(processor.index));
                (self.has_had_carrier, refused) =
                    (self.has_had_carrier || started, refused || !started);
            }
        }
        if has_lost_patience(&mut self.no_carrier_since, refused && !self.has_had_carrier, now) {
            abandon(processors.global.take_new());
            // The one exception to our rule: no other thread can tell the joiners, and there is no
            // carrier to watch.
            while Helpers::UserCode.help_once() {}
        }
    }
}

/// Starts the tasks that wait for a thread of their own, or fails them. True if it is worth looking again.
///
/// Those threads may have left no room for a helper. Then the monitor stands in, though that runs foreign code.
fn serve_task_threads() -> bool {
    while Helpers::Exits.is_unserved() && Helpers::Exits.help_once() {}
    let any_waits = threads::start_waiting(user_code::abandon);
    if any_waits && let Some((tasks, error)) = threads::take_refused(PATIENCE) {
        user_code::end_all(tasks, error, Runnable::refuse);
    }
    let is_desperate = || any_waits && threads::is_refused(PATIENCE);
    while is_desperate() && Helpers::UserCode.is_unserved() && Helpers::UserCode.help_once() {}
    any_waits
}

/// Whether `lacking` has held for longer than [`PATIENCE`].
fn has_lost_patience(since: &mut Option<Moment>, lacking: bool, now: Moment) -> bool {
    *since = lacking.then(|| since.unwrap_or(now));
    since.is_some_and(|since| now.since(since) > PATIENCE)
}

fn abandon(tasks: TaskQueue) {
    user_code::end_all(
        tasks,
        StartError::new(format!("no thread could be started to run it; {THREAD_LIMITS}")),
        Runnable::abandon,
    );
}
