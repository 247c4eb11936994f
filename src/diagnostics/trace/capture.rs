//! Takes a trace.

use crate::diagnostics::dump::{look_at_parked, started_tasks};
use crate::dispatcher::{ensure_started, limited, standing_limits};
use crate::scheduler::recording::{Recording, Stack, Turn, WaitSite};
use crate::scheduler::{Deadline, Identity, Parker, Reason, TaskRef, backend};
use crate::settings::config;
use crate::sys::{fork, moment::Moment};
use crate::task::suspend_quietly;
use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::num::NonZero;
use std::time::Duration;

/// What the tasks did during a [`trace`].
#[derive(Clone)]
pub struct Trace {
    /// The timeline's start, which is later than the trace's if turns have been dropped.
    pub(super) start: Moment,
    pub(super) end: Moment,
    pub(super) has_dropped_turns: bool,
    /// By task, and then by time. A task's last one may be unfinished.
    pub(super) turns: Vec<Turn>,
    pub(super) tasks: BTreeMap<NonZero<u64>, Identity>,
    /// The nanoseconds that tasks have waited at each site.
    pub(super) profile: HashMap<WaitSite, u64>,
}

impl fmt::Debug for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trace")
            .field("duration", &self.end.since(self.start))
            .field("turns", &self.turns.len())
            .finish_non_exhaustive()
    }
}

/// Records what every task does for `duration` of real time, while the caller suspends. If the
/// caller is cancelled, the trace ends early.
///
/// The timeline keeps the latest 262,144 turns at the most, and the wait profile covers the whole
/// time. Several traces may be taken at once.
///
/// ```
/// use std::time::Duration;
///
/// let trace = fibreloom::diagnostics::trace(Duration::from_millis(10));
/// let (mut timeline, mut profile) = (Vec::new(), Vec::new());
/// trace.write_json(&mut timeline)?;
/// trace.write_wait_profile(&mut profile)?;
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
/// If the runtime cannot start, or the caller is in a forked child, which has no tasks.
#[track_caller]
pub fn trace(duration: Duration) -> Trace {
    ensure_started();
    assert!(!fork::is_child(), "a forked child has no tasks to trace");
    let recording = Recording::begin(config().carriers);
    let (start, earlier) = (Moment::now(), recording.profile());
    for task in started_tasks() {
        task.header.prepare_for_trace();
    }
    let _ = suspend_quietly(
        &Parker::suspending(Reason::Delay),
        Deadline::after_in_real_time(duration),
        || false,
    );
    let mut trace = Trace::of(&recording, start);
    for (site, nanos) in earlier {
        if let Some(total) = trace.profile.get_mut(&site) {
            *total = total.saturating_sub(nanos);
        }
    }
    trace
}

impl Trace {
    /// What has been recorded from `start` until now.
    pub(super) fn of(recording: &Recording, start: Moment) -> Self {
        let (end, mut profile) = (Moment::now(), recording.profile());
        let (mut turns, mut tasks) = (Vec::new(), BTreeMap::new());
        // The tasks come before the rings, so that a turn which ends meanwhile is not missed.
        for (task, mut turn) in unfinished_turns(start) {
            let mut stack = Stack::EMPTY;
            if let Some((wait, address, addresses)) = look_at_parked(&task) {
                if turn.ready == Moment::NEVER {
                    (turn.reason, turn.address) = (Some(wait.reason), address.unwrap_or_default());
                }
                for (place, address) in stack.0.iter_mut().zip(addresses) {
                    *place = address;
                }
            } else if turn.ready == Moment::NEVER && turn.began == Moment::NEVER {
                // It has been ready, or running, ever since its last turn or the trace's start.
                turn.ready = turn.since;
                if task.header.running_on().is_some() || !backend::has_carriers() {
                    turn.began = turn.since;
                }
            }
            // The profile takes a task's waits as its next turn begins.
            for (spent, from, to) in turn.waits().filter(|_| turn.began == Moment::NEVER) {
                let site =
                    WaitSite { origin: task.header.identity.origin, stack: stack.clone(), spent };
                *profile.entry(site).or_default() +=
                    to.min(end).0.saturating_sub(from.max(start).0);
            }
            tasks.insert(turn.task, task.header.identity.clone());
            turns.push(turn);
        }
        let (finished, ended, whole_from) = recording.turns();
        tasks.extend(ended.into_iter().map(|identity| (identity.id, identity)));
        let timeline_start = start.max(whole_from).min(end);
        turns.extend(finished);
        turns.retain(|turn| turn.ended > timeline_start && turn.since < end);
        // Of two copies of a turn, the one that has ended comes first, and stays.
        turns.sort_unstable_by_key(|turn| (turn.task, turn.since, turn.ended));
        turns.dedup_by_key(|turn| (turn.task, turn.since));
        let has_dropped_turns = timeline_start > start;
        Self { start: timeline_start, end, has_dropped_turns, turns, tasks, profile }
    }
}

/// Each task that has a stack or waits for a slot, and its record since its last turn.
fn unfinished_turns(start: Moment) -> impl Iterator<Item = (TaskRef, Turn)> {
    let record = |task: &TaskRef| {
        task.header.unfinished_turn().unwrap_or(Turn::new(task.header.identity.id, start))
    };
    let mut all = BTreeMap::new();
    for task in started_tasks() {
        all.insert(task.header.identity.id, (task.clone(), record(&task)));
    }
    let views = limited::views();
    for limit in standing_limits().into_iter().chain(views.iter().map(|view| &**view)) {
        for task in limit.queued() {
            let mut turn = record(&task);
            // It may have queued before the trace began.
            if turn.ready == Moment::NEVER {
                (turn.ready, turn.limit) = (turn.since, Some(limit.label()));
            }
            all.insert(turn.task, (task, turn));
        }
    }
    all.into_values().filter(|(task, _)| !task.header.identity.is_internal())
}
