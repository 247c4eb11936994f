//! The virtual clock, with the tasks and timers that go by it.

use super::real_work::{RealWork, is_for_kernel};
use crate::Dispatcher;
use crate::dispatcher::in_place;
use crate::scheduler::{
    Deadline, Dispatch, DispatchKind, Identity, Parker, Placement, Reason, Route, Runnable,
    TaskRef, VirtualClock, Waker, current,
};
use crate::sys::{Lock, gate, moment::Moment};
use std::collections::{BTreeMap, VecDeque};
use std::num::NonZero;
use std::sync::{Arc, Weak};
use std::time::Duration;

/// The ways onto a timeline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Standard,
    Eager,
    Background,
}

impl Mode {
    fn is_background(self) -> bool {
        self == Self::Background
    }

    /// What one task or timer adds to the count of foreground work.
    fn weight(self) -> usize {
        usize::from(!self.is_background())
    }

    pub(super) fn on(self, timeline: &Arc<Timeline>) -> Dispatcher {
        let entry = Arc::new_cyclic(|this| Entry {
            timeline: timeline.clone(),
            mode: self,
            this: this.clone(),
        });
        Dispatcher::from_route(Route::Shared(entry))
    }
}

type Fire = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Timeline(Lock<State>);

#[derive(Default)]
struct State {
    now: Duration,
    timers_set: u64,
    ready: VecDeque<(Mode, Runnable)>,
    timers: BTreeMap<(Duration, u64), (Mode, Fire)>,
    /// How many of those two are not the background's.
    foreground_work: usize,
    /// The foreground's and the background's. Those that have moved to another dispatcher stay
    /// until they are seen to have ended.
    tasks: [BTreeMap<NonZero<u64>, TaskRef>; 2],
    driver: Option<Waker>,
    real_work: RealWork,
    /// The panics of tasks that nobody has joined.
    failures: Vec<String>,
}

impl Timeline {
    pub(super) fn behind(dispatcher: &Dispatcher) -> Option<Arc<Self>> {
        dispatcher.route().downcast::<Entry>().map(|entry| entry.timeline.clone())
    }

    pub(super) fn now(&self) -> Duration {
        self.0.lock().now
    }

    /// Runs one turn, if a task is ready.
    pub(super) fn run_ready(&self) -> bool {
        let mut state = self.0.lock();
        let Some((mode, task)) = state.ready.pop_front() else { return false };
        state.foreground_work -= mode.weight();
        let record = task.task().clone();
        state.real_work.has_turn(&record);
        drop(state);
        task.run();
        if Runnable::wait_of(&record).is_some_and(|wait| is_for_kernel(wait.reason)) {
            self.0.lock().real_work.add(record);
        }
        true
    }

    /// The time to the next timer, and its number, if there is one and real work is under way.
    pub(super) fn held_gap(&self, limit: Duration) -> Option<(Duration, u64)> {
        let mut state = self.0.lock();
        let gap = state
            .timers
            .keys()
            .next()
            .map(|&(due, number)| (due.saturating_sub(state.now), number))?;
        // Looking at a task may hand it to this timeline.
        let mut real_work = std::mem::take(&mut state.real_work);
        drop(state);
        let is_held = real_work.holds_clock(limit);
        self.0.lock().real_work.absorb(real_work);
        is_held.then_some(gap)
    }

    /// # Panics
    /// If a task has, and nobody has joined it.
    #[track_caller]
    pub(super) fn raise_failures(&self) {
        let failures = std::mem::take(&mut self.0.lock().failures);
        assert!(
            failures.is_empty(),
            "tasks of the test have failed, and were not joined:\n  {}",
            failures.join("\n  ")
        );
    }

    /// Moves to the next timer, or to `limit` if that is sooner, and readies all who are due then.
    pub(super) fn advance(&self, limit: Option<Duration>) -> bool {
        let mut state = self.0.lock();
        let Some(next) = state.timers.keys().next().map(|key| key.0).into_iter().chain(limit).min()
        else {
            return false;
        };
        state.now = state.now.max(next);
        let due = Vec::from_iter(state.timers.extract_if(..(next, u64::MAX), |_, _| true));
        state.foreground_work -= due.iter().map(|(_, (mode, _))| mode.weight()).sum::<usize>();
        drop(state);
        // With the gate closed even eager tasks queue, so all run in order.
        let _closed = gate::close();
        for (_, (_, fire)) in due {
            fire();
        }
        true
    }

    /// Runs a turn, or else moves the clock. False if there is nothing to do.
    pub(super) fn step(&self) -> bool {
        self.run_ready() || self.advance(None)
    }

    pub(super) fn has_foreground_work(&self) -> bool {
        self.0.lock().foreground_work > 0
    }

    pub(super) fn has_tasks(&self, with_background: bool) -> bool {
        let has_any = |tasks: &mut BTreeMap<_, TaskRef>| {
            while tasks.first_key_value().is_some_and(|(_, task)| has_ended(task)) {
                tasks.pop_first();
            }
            !tasks.is_empty()
        };
        let [foreground, background] = &mut self.0.lock().tasks;
        has_any(foreground) || with_background && has_any(background)
    }

    /// The tasks that have not ended, by id.
    pub(super) fn tasks(&self) -> Vec<TaskRef> {
        let mut tasks =
            Vec::from_iter(self.0.lock().tasks.iter().flat_map(BTreeMap::values).cloned());
        tasks.retain(|task| !has_ended(task));
        tasks.sort_by_key(|task| task.header.identity.id);
        tasks
    }

    pub(super) fn cancel_all(&self) {
        for task in self.tasks().iter() {
            task.work.cancel();
        }
    }

    /// Waits in real time for another thread to ready a task. False if none has by `deadline`.
    pub(super) fn await_task(&self, deadline: Moment) -> bool {
        let parker = Parker::suspending_unless_confined(Reason::EventLoop);
        let _previous = self.0.lock().driver.replace(parker.waker());
        parker.wait(Deadline::At(deadline), || !self.0.lock().ready.is_empty())
    }
}

fn has_ended(task: &TaskRef) -> bool {
    task.header.current_route().is_none()
}

/// A mode of a timeline, as a dispatcher and as a clock.
struct Entry {
    timeline: Arc<Timeline>,
    mode: Mode,
    this: Weak<Self>,
}

impl Dispatch for Entry {
    fn name(&self) -> String {
        let name = match self.mode {
            Mode::Standard => "TestDispatcher",
            Mode::Eager => "TestDispatcher.unconfined",
            Mode::Background => "TestDispatcher.background",
        };
        name.into()
    }

    fn dispatch(&self, task: Runnable, placement: Placement) {
        let (id, is_users_call) = (task.task().header.identity.id, !gate::is_closed());
        let mut state = self.timeline.0.lock();
        if !state.tasks.iter().any(|tasks| tasks.contains_key(&id)) {
            state.tasks[usize::from(self.mode.is_background())].insert(id, task.task().clone());
        }
        let is_eager =
            self.mode == Mode::Eager && placement != Placement::Back && !task.was_blocked();
        if is_eager && is_users_call {
            drop(state);
            return in_place::run(task);
        }
        state.ready.push_back((self.mode, task));
        state.foreground_work += self.mode.weight();
        let driver = state.driver.take();
        drop(state);
        if let Some(waker) = driver {
            waker.wake();
        }
    }

    fn finished(&self, task: &Identity) {
        let _records = self.timeline.0.lock().tasks.each_mut().map(|tasks| tasks.remove(&task.id));
    }

    fn kind(&self) -> DispatchKind {
        DispatchKind::Parking
    }

    fn virtual_clock(&self) -> Option<Arc<dyn VirtualClock>> {
        Some(self.this.upgrade()?)
    }
}

impl VirtualClock for Entry {
    fn now(&self) -> Duration {
        self.timeline.now()
    }

    fn set(&self, at: Duration, fire: Fire) -> (Duration, u64) {
        let mut state = self.timeline.0.lock();
        state.timers_set += 1;
        let key = (at, state.timers_set);
        // The longest time there is means "never", and the clock does not jump to it.
        if key.0 < Duration::MAX {
            state.timers.insert(key, (self.mode, fire));
            state.foreground_work += self.mode.weight();
        }
        key
    }

    fn report(&self, failure: String) {
        self.timeline.0.lock().failures.push(failure);
    }

    fn note_departure(&self, task: TaskRef) {
        let is_caller =
            current::task().is_some_and(|it| it.identity().id == task.header.identity.id);
        if is_caller || task.header.current_route().is_some_and(|route| route.clock().is_none()) {
            self.timeline.0.lock().real_work.add(task);
        }
    }

    fn is_pending(&self, key: (Duration, u64)) -> bool {
        key.0 == Duration::MAX || self.timeline.0.lock().timers.contains_key(&key)
    }

    fn cancel(&self, key: (Duration, u64)) {
        let mut state = self.timeline.0.lock();
        let timer = state.timers.remove(&key);
        state.foreground_work -= timer.as_ref().map_or(0, |(mode, _)| mode.weight());
        drop(state);
    }
}
