//! Seeing inside: task dumps, traces, metrics, and a hook for tasks that hold a carrier.
//!
//! Start with [`dump()`], [`trace()`] and [`metrics()`]. The manual's page on
//! [debugging](crate::manual::debugging) shows them at work.

mod deadlock;
#[cfg(fibres)]
mod debugger;
mod dump;
mod metrics;
#[cfg(fibres)]
mod modules;
#[cfg(not(fibres))]
mod portable;
mod render;
mod seen;
mod settings;
mod signal;
mod symbols;
mod text;
#[cfg(fibres)]
mod threads;
mod trace;

pub use deadlock::{Deadlock, Deadlocked};
pub(crate) use dump::dump_of;
pub use dump::{Dump, DumpedTask, DumpedThread, Waiting, dump};
#[cfg(fibres)]
pub(crate) use metrics::launchers_counts;
pub use metrics::{DispatcherMetrics, Metrics, metrics};
pub use settings::{SettingsInEffect, settings};
pub use signal::{Format, dump_on_signal};
pub use trace::{Trace, trace};

#[cfg(not(fibres))]
pub(crate) use portable::{modules, threads};

use crate::TaskInfo;
use crate::scheduler::stall_hook;
use std::time::Duration;

/// Calls `hook` whenever a virtual thread has held its carrier for `threshold` or longer, with the
/// task and the time, which is good to a few milliseconds. It replaces any earlier hook.
///
/// The hook runs on a virtual thread of its own when the task lets go, and may block. If that was
/// the task's last turn, a join waits up to 100 ms for it. To find a task that never lets go, take
/// a [`dump`].
///
/// ```
/// use std::time::Duration;
///
/// fibreloom::diagnostics::on_carrier_held(Duration::from_millis(50), |task, time| {
///     eprintln!("{task} held its carrier for {time:?}");
/// });
/// ```
pub fn on_carrier_held(
    threshold: Duration,
    hook: impl Fn(&TaskInfo, Duration) + Send + Sync + 'static,
) {
    stall_hook::set(threshold, Box::new(move |task, time| hook(&TaskInfo(task.clone()), time)));
}
