//! Driving a timeline to its end, and saying why if it has none.

use super::real_work::Patience;
use super::timeline::Timeline;
use crate::scheduler::{Header, Reason, Runnable, TaskRef};
use crate::sys::moment::Moment;
use std::collections::BTreeSet;
use std::fmt::Write;
use std::time::Duration;

/// How often an idle driver looks whether a task has ended on another dispatcher.
const LOOK: Duration = Duration::from_millis(5);

/// Runs the timeline until `is_done`, or gives a report.
pub(super) fn drive(
    timeline: &Timeline,
    patience: Patience,
    deadline: Moment,
    is_done: impl Fn() -> bool,
) -> Result<(), String> {
    let (mut verdict_at, mut held_since) = (None, None::<(u64, Moment)>);
    // While real work is under way, virtual time goes no faster than real time.
    let mut advance = || {
        let is_held = timeline.held_gap(patience).is_some_and(|(gap, timer)| {
            held_since = held_since.filter(|&(held_for, _)| held_for == timer);
            !held_since.get_or_insert((timer, Moment::now())).1.plus(gap).has_passed()
        });
        !is_held && (timeline.run_ready() || timeline.advance(None))
    };
    let grace = || if timeline.may_depend_on_outside() { patience.work } else { patience.deadlock };
    while !is_done() {
        if deadline.has_passed() {
            return Err(give_up(timeline, "the test has reached its real-time limit"));
        }
        if timeline.run_ready()
            || advance()
            || timeline.await_task(Moment::after(LOOK))
            || can_be_woken_from_outside(&timeline.tasks())
        {
            verdict_at = None;
        } else if !timeline.has_foreground_work()
            && verdict_at.get_or_insert_with(|| Moment::after(grace())).has_passed()
        {
            return Err(give_up(timeline, "deadlock under the test dispatcher"));
        }
    }
    Ok(())
}

/// Whether any task waits for the kernel or for real time, or has work on another dispatcher.
fn can_be_woken_from_outside(tasks: &[TaskRef]) -> bool {
    let depends_on_tasks_alone = |task: &TaskRef| {
        use Reason::*;
        task.header.current_route().is_some_and(|route| route.clock().is_some())
            && Runnable::wait_of(task).is_some_and(|wait| {
                !wait.is_timed
                    && !matches!(
                        wait.reason,
                        Read(_) | Write(_) | Poll | File | NameLookup | Future
                    )
            })
    };
    let ids: BTreeSet<_> = tasks.iter().map(|task| task.header.identity.id).collect();
    let is_child_elsewhere = |task: &TaskRef| {
        let identity = &task.header.identity;
        !ids.contains(&identity.id) && identity.parent.is_some_and(|parent| ids.contains(&parent))
    };
    !tasks.iter().all(depends_on_tasks_alone)
        || Header::all_started().iter().any(is_child_elsewhere)
}

/// Lists the tasks, and cancels them so that those which can will clean up.
fn give_up(timeline: &Timeline, problem: &str) -> String {
    let mut report =
        format!("{problem}, at virtual time {:?}. These tasks have not ended:", timeline.now());
    for task in timeline.tasks() {
        let state = Runnable::wait_of(&task)
            .map_or("is ready or running".into(), |wait| format!("waits for {}", wait.reason));
        let _ = write!(report, "\n  {} {state}", task.header.identity);
    }
    if timeline.replaces_system_clocks() {
        let _ = write!(report, "\n\n{}", crate::diagnostics::dump_of(timeline.tasks(), 0));
    }
    timeline.cancel_all();
    let deadline = Moment::after(Duration::from_secs(1));
    while !deadline.has_passed() && timeline.run_ready() {}
    report
}
