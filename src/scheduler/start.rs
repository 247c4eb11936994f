//! Starting the runtime, once.

use super::raw_task::current;
use super::reactor::Reactor;
use super::runtime::Runtime;
use super::{backend, carrier, monitor, preemption, process_signals, runtime};
use crate::settings::{CONFIG, Config, Settings, config};
use crate::signal::{self, main_mask};
use crate::start_error::{StartError, StartErrorKind};
use crate::sys::{Lock, fork, futex, moment::Moment, thread::THREAD_LIMITS};
use crate::thread_state::baseline;
use crate::{continuation, fibre};
use std::panic::Location;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

static STARTED: AtomicBool = AtomicBool::new(false);
/// The outcome of the steps that cannot be tried twice.
static PREPARED: Lock<Option<Result<(), StartError>>> = Lock::new(None);

#[inline]
pub(crate) fn is_started() -> bool {
    STARTED.load(Ordering::Acquire)
}

/// Starts the runtime unless it has started. After a lack of descriptors or threads, it may be
/// called again.
#[inline]
#[track_caller]
pub(crate) fn start() -> Result<(), StartError> {
    if is_started() { Ok(()) } else { start_once(None) }
}

/// Starts the runtime with these settings, which fails if it already has its own.
#[track_caller]
pub(crate) fn start_with(settings: &Settings) -> Result<(), StartError> {
    start_once(Some(settings))
}

#[cold]
#[track_caller]
fn start_once(settings: Option<&Settings>) -> Result<(), StartError> {
    static FIRST_USE: OnceLock<&Location<'_>> = OnceLock::new();
    let (mut prepared, caller) = (PREPARED.lock(), Location::caller());
    if CONFIG.get().is_none() {
        let resolved: Config = settings.unwrap_or(&Settings::new()).resolve(baseline::cores())?;
        CONFIG.get_or_init(|| resolved);
        FIRST_USE.get_or_init(|| caller);
    } else if settings.is_some() {
        let first_use = FIRST_USE.get().unwrap_or(&caller);
        return Err(StartErrorKind::AlreadyStarted.error(format!(
            "settings must be applied before the runtime's first use, which was at {first_use}"
        )));
    }
    if is_started() {
        return Ok(());
    }
    continuation::choose(config().backend)?;
    prepared.get_or_insert_with(prepare_process).clone()?;
    if runtime::try_get().is_none() {
        let reactor = Reactor::new().map_err(|error| {
            StartErrorKind::OutOfDescriptors.error(format!(
"the reactor could not be made: {error}; the limit on descriptors is RLIMIT_NOFILE (`ulimit -n`)"))
        })?;
        runtime::build(backend::processors_wanted(), reactor, Box::new(carrier::TimersAndReactor));
    }
    baseline::spawn_thread(c"fibreloom-mon", monitor::run).map_err(|error| {
        StartErrorKind::OutOfThreads
            .error(format!("the monitor thread could not be started: {error}; {THREAD_LIMITS}"))
    })?;
    if backend::has_carriers() {
        signal::start(current::wake_own);
        process_signals::watch();
    }
    // If a sandbox refuses this call, the program cannot be calling `setuid` either.
    if backend::has_carriers() && fibre::reroute_credential_signal().is_ok() {
        preemption::start();
    }
    while preemption::is_stressed() && !monitor::rescuer::ensure_ready() {
        futex::sleep(Duration::from_micros(50));
    }
    STARTED.store(true, Ordering::Release);
    Ok(())
}

fn prepare_process() -> Result<(), StartError> {
    fork::prepare().map_err(|errno| {
        StartErrorKind::OutOfMemory.error(format!("no memory could be mapped: {errno}"))
    })?;
    baseline::record();

    Ok(())
}

/// Call this when more signals are contested. It waits until each thread that runs no task has
/// blocked them.
pub(crate) fn spread_contested_signals() {
    if is_started() && !fork::is_any_child() {
        let (Runtime { pool, processors, compute, .. }, limit) =
            (runtime::get(), Moment::after(Duration::from_millis(500)));
        while pool.unpark_idle() + processors.unpark_idle() + compute.unpark_idle()
            > main_mask::followers()
            && !limit.has_passed()
        {
            futex::sleep(Duration::from_micros(50));
        }
        if backend::has_carriers() {
            process_signals::watch();
        }
    }
}
