//! What every task is doing.

use super::trace::Traces;
use crate::TaskInfo;
use crate::scheduler::{self, Header, WaitKind};
use crate::sys::moment::Moment;
use std::sync::Arc;
use std::time::Duration;

/// A snapshot of the tasks. It displays as text, with identical stacks grouped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Dump {
    /// The tasks that have started, by id.
    pub tasks: Vec<DumpedTask>,
    /// How many more wait for their first turn. They have no stack yet.
    pub not_started: u64,
}

/// One task in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DumpedTask {
    /// Its id, name and parent.
    pub info: TaskInfo,
    /// The name of its dispatcher.
    pub dispatcher: String,
    /// The function that has [pinned](crate::pin_to_os_thread) it, if one has.
    pub pinned_by: Option<&'static str>,
    /// Whether it only waits for a thread to run it. That is known of a fibre which is neither
    /// confined nor pinned.
    pub is_ready: bool,
    /// `None` if it is ready or running, which includes blocking an OS thread.
    pub waiting: Option<Waiting>,
}

/// The wait of a task in a [`Dump`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Waiting {
    /// Whether it is parked in a blocking call and keeps its slots, as opposed to suspended.
    pub is_blocked: bool,
    /// What it waits for, such as `sleep` or `read of descriptor 7`.
    pub reason: String,
    /// How long it has waited.
    pub time: Duration,
    /// Its frames, innermost first. Without the `symbols` feature they are bare addresses.
    pub backtrace: Arc<[String]>,
}

/// Takes a dump. It needs no carrier, so it works while they are all stuck, and it stops nothing:
/// each task is seen at a slightly different moment.
///
/// ```
/// println!("{}", fibreloom::diagnostics::dump());
/// ```
pub fn dump() -> Dump {
    let (spawned, ended) = scheduler::task_counts();
    let mut started = Header::all_started();
    started.sort_by_key(|task| task.header.identity.id);
    let not_started = spawned.saturating_sub(ended).saturating_sub(started.len() as u64);
    dump_of(started, not_started)
}

/// A dump of these tasks alone.
pub(crate) fn dump_of(started: Vec<scheduler::TaskRef>, not_started: u64) -> Dump {
    let mut traces = Traces::default();
    let seen: Vec<_> = started
        .iter()
        .filter_map(|task| {
            let dispatcher = task.header.current_route()?.to_string();
            Some((
                TaskInfo(task.header.identity.clone()),
                dispatcher,
                task.header.pinned_by(),
                task.header.is_between_turns(),
                traces.take(task),
                Moment::now(),
            ))
        })
        .collect();
    let backtraces = traces.symbolise();
    let tasks =
        seen.into_iter().map(|(info, dispatcher, pinned_by, is_between_turns, parked, seen_at)| {
            let waiting = parked.map(|(wait, index)| Waiting {
                is_blocked: wait.kind == WaitKind::Blocking,
                reason: wait.reason.to_string(),
                time: seen_at.since(wait.since),
                backtrace: backtraces[index].clone(),
            });
            DumpedTask {
                info,
                dispatcher,
                pinned_by,
                is_ready: is_between_turns && waiting.is_none(),
                waiting,
            }
        });
    Dump { tasks: tasks.collect(), not_started }
}
