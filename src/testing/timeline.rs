//! The virtual clock, with the tasks and timers that go by it.

use super::origins::Origins;
use super::real_work::{Patience, RealWork, Work, is_for_descriptor, is_for_kernel};
use super::shuffle::Shuffle;
use crate::dispatcher::in_place;
use crate::scheduler::{
    Deadline, Dispatch, DispatchKind, Identity, Note, Parker, Placement, Reason, Route, Runnable,
    TaskRef, VirtualClock, Waker, current, runtime,
};
use crate::sys::{Lock, gate, moment::Moment, virtual_time};
use crate::{Dispatcher, Dispatchers};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem::discriminant;
use std::num::NonZero;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

/// The ways onto a timeline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Standard,
    Eager,
    Background,
    /// For the threads that a test with a virtual clock starts.
    Thread,
}

impl Mode {
    /// Which of the timeline's tables lists the task.
    fn table(self) -> usize {
        match self {
            Self::Standard | Self::Eager => 0,
            Self::Background => 1,
            Self::Thread => 2,
        }
    }

    /// What a task that is ready adds to the count of foreground work.
    fn weight(self) -> usize {
        usize::from(self != Self::Background)
    }

    /// What a timer adds to that count. A library's thread may set timers for ever.
    fn timer_weight(self) -> usize {
        usize::from(matches!(self, Self::Standard | Self::Eager))
    }

    fn route(self, timeline: &Arc<Timeline>) -> Route {
        Route::Shared(Arc::new_cyclic(|this| Entry {
            timeline: timeline.clone(),
            mode: self,
            this: this.clone(),
        }))
    }

    pub(super) fn on(self, timeline: &Arc<Timeline>) -> Dispatcher {
        Dispatcher::from_route(self.route(timeline))
    }
}

type Fire = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(super) struct Timeline {
    state: Lock<State>,
    /// Set if the timeline replaces the system's clocks.
    origins: OnceLock<Origins>,
}

#[derive(Default)]
struct State {
    now: Duration,
    timers_set: u64,
    ready: VecDeque<(Mode, Runnable)>,
    timers: BTreeMap<(Duration, u64), (Mode, Fire)>,
    /// How many of those two are not the background's.
    foreground_work: usize,
    /// The foreground's tasks, the background's and the threads. Those that have moved to another
    /// dispatcher stay until they are seen to have ended.
    tasks: [BTreeMap<NonZero<u64>, TaskRef>; 3],
    /// The dispatcher of the threads, until they are released.
    threads: Option<Route>,
    shuffle: Option<Shuffle>,
    /// What the running tasks have said in their turns.
    notes: BTreeMap<NonZero<u64>, Vec<Note>>,
    /// The tasks that are parked for something that may be outside the test.
    outside_waits: BTreeSet<NonZero<u64>>,
    /// Whether the test has ever started a thread or a task that is not on the timeline.
    has_started_outsider: bool,
    /// The tasks that are parked for a descriptor.
    descriptor_waits: BTreeSet<NonZero<u64>>,
    /// Whether a task has run since the reactor was last flushed.
    may_have_events: bool,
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
        self.state.lock().now
    }

    pub(super) fn replace_system_clocks(&self) {
        virtual_time::enable();
        self.origins.get_or_init(Origins::now);
    }

    pub(super) fn replaces_system_clocks(&self) -> bool {
        self.origins.get().is_some()
    }

    pub(super) fn shuffle(&self, seed: u64) {
        self.state.lock().shuffle = Some(Shuffle::new(seed));
    }

    /// Runs one turn, if a task is ready.
    pub(super) fn run_ready(&self) -> bool {
        self.collect_events();
        let mut state = self.state.lock();
        let Some((mode, task)) = state.take_ready() else { return false };
        state.foreground_work -= mode.weight();
        let record = task.task().clone();
        let earlier_work = state.real_work.begin_turn(&record);
        state.outside_waits.remove(&record.header.identity.id);
        state.descriptor_waits.remove(&record.header.identity.id);
        drop(state);
        task.run();
        self.end_turn(record, earlier_work);
        true
    }

    /// If the test would look idle, this first wakes the tasks whose descriptors other tasks have
    /// made ready. The clock must not move while such an event is still in the kernel.
    fn collect_events(&self) {
        let mut state = self.state.lock();
        let may_miss_event = state.ready.is_empty() && !state.descriptor_waits.is_empty();
        if may_miss_event && std::mem::take(&mut state.may_have_events) {
            drop(state);
            runtime::get().reactor.flush();
        }
    }

    /// Works out whether the task now waits for something in real time.
    fn end_turn(&self, task: TaskRef, earlier_work: Option<Work>) {
        let (id, wait) = (task.header.identity.id, Runnable::wait_of(&task));
        let mut state = self.state.lock();
        state.may_have_events = true;
        let notes = state.notes.remove(&id).unwrap_or_default();
        let Some(reason) = wait.map(|wait| wait.reason) else { return };
        let lock = notes.iter().find_map(|note| match (note, reason) {
            (&Note::AwaitsStaticLock(address), Reason::Lock | Reason::Futex) => Some(address),
            _ => None,
        });
        let is_real = if self.replaces_system_clocks() && reason == Reason::Thread {
            notes.contains(&Note::JoinsOutsider)
        } else {
            is_for_kernel(reason) || lock.is_some()
        };
        if !is_real {
            return;
        }
        if self.replaces_system_clocks() {
            state.outside_waits.insert(id);
            if is_for_descriptor(reason) {
                state.descriptor_waits.insert(id);
            }
        }
        // If each look began the work anew, a wait that polls would hold the clock for ever.
        let is_same_wait = notes.contains(&Note::Polls(reason));
        let work = if is_same_wait { earlier_work } else { Some(Work::new(task, lock)) };
        if let Some(work) = work {
            state.real_work.add(work);
        }
    }

    /// Whether there is a sign that something outside the test could wake one of its tasks.
    pub(super) fn may_depend_on_outside(&self) -> bool {
        let state = self.state.lock();
        state.has_started_outsider || !state.outside_waits.is_empty()
    }

    /// Lets the test's threads go on as ordinary virtual threads, in real time. A library may have
    /// started one for the whole process, and other tests will need it.
    pub(super) fn release_threads(&self) {
        let mut state = self.state.lock();
        let Some(_route) = state.threads.take() else { return };
        let _threads = std::mem::take(&mut state.tasks[Mode::Thread.table()]);
        let (ready, others): (VecDeque<_>, _) =
            state.ready.drain(..).partition(|(mode, _)| *mode == Mode::Thread);
        state.ready = others;
        state.foreground_work -= ready.len() * Mode::Thread.weight();
        let timers =
            Vec::from_iter(state.timers.extract_if(.., |_, (mode, _)| *mode == Mode::Thread));
        drop(state);
        for (_, task) in ready {
            task.requeue(Placement::Back);
        }
        // Each waiter finds that its deadline has not come, and sets a real timer.
        for (_, (_, fire)) in timers {
            fire();
        }
    }

    /// The time to the next timer, and its number, if there is one and real work is under way.
    pub(super) fn held_gap(&self, patience: Patience) -> Option<(Duration, u64)> {
        let mut state = self.state.lock();
        let gap = state
            .timers
            .keys()
            .next()
            .map(|&(due, number)| (due.saturating_sub(state.now), number))?;
        // Looking at a task may hand it to this timeline.
        let mut real_work = std::mem::take(&mut state.real_work);
        drop(state);
        let is_held = real_work.holds_clock(patience);
        self.state.lock().real_work.absorb(real_work);
        is_held.then_some(gap)
    }

    /// # Panics
    /// If a task has, and nobody has joined it.
    #[track_caller]
    pub(super) fn raise_failures(&self) {
        let failures = std::mem::take(&mut self.state.lock().failures);
        assert!(
            failures.is_empty(),
            "tasks of the test have failed, and were not joined:\n  {}",
            failures.join("\n  ")
        );
    }

    /// Moves to the next timer, or to `limit` if that is sooner, and readies all who are due then.
    pub(super) fn advance(&self, limit: Option<Duration>) -> bool {
        let mut state = self.state.lock();
        let Some(next) = state.timers.keys().next().map(|key| key.0).into_iter().chain(limit).min()
        else {
            return false;
        };
        state.now = state.now.max(next);
        state.real_work.note_clock_moved();
        let due = Vec::from_iter(state.timers.extract_if(..(next, u64::MAX), |_, _| true));
        state.foreground_work -=
            due.iter().map(|(_, (mode, _))| mode.timer_weight()).sum::<usize>();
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
        self.state.lock().foreground_work > 0
    }

    pub(super) fn has_tasks(&self, with_background: bool) -> bool {
        let has_any = |tasks: &mut BTreeMap<_, TaskRef>| {
            while tasks.first_key_value().is_some_and(|(_, task)| has_ended(task)) {
                tasks.pop_first();
            }
            !tasks.is_empty()
        };
        let [foreground, background, _] = &mut self.state.lock().tasks;
        has_any(foreground) || with_background && has_any(background)
    }

    /// The tasks that have not ended, by id.
    pub(super) fn tasks(&self) -> Vec<TaskRef> {
        let mut tasks =
            Vec::from_iter(self.state.lock().tasks.iter().flat_map(BTreeMap::values).cloned());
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
        let _previous = self.state.lock().driver.replace(parker.waker());
        parker.wait(Deadline::At(deadline), || !self.state.lock().ready.is_empty())
    }
}

impl State {
    fn take_ready(&mut self) -> Option<(Mode, Runnable)> {
        match &mut self.shuffle {
            Some(shuffle) if self.ready.len() > 1 => {
                self.ready.swap_remove_back(shuffle.pick(self.ready.len()))
            }
            _ => self.ready.pop_front(),
        }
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
            Mode::Thread => "TestDispatcher.threads",
        };
        name.into()
    }

    fn dispatch(&self, task: Runnable, placement: Placement) {
        let (id, is_users_call) = (task.task().header.identity.id, !gate::is_closed());
        let mut state = self.timeline.state.lock();
        let is_this = |route: &Route| route.downcast().is_some_and(|it| std::ptr::eq(self, it));
        if self.mode == Mode::Thread && !state.threads.as_ref().is_some_and(is_this) {
            drop(state);
            let this = Route::Shared(self.this.upgrade().expect("the task's route leads here"));
            return task.divert(&this, |_| Dispatchers::virtual_threads().route());
        }
        if !state.tasks.iter().any(|tasks| tasks.contains_key(&id)) {
            state.tasks[self.mode.table()].insert(id, task.task().clone());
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
        let mut state = self.timeline.state.lock();
        let _records = state.tasks.each_mut().map(|tasks| tasks.remove(&task.id));
        state.notes.remove(&task.id);
        state.outside_waits.remove(&task.id);
        state.descriptor_waits.remove(&task.id);
        drop(state);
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
        let mut state = self.timeline.state.lock();
        state.timers_set += 1;
        let key = (at, state.timers_set);
        // The longest time there is means "never", and the clock does not jump to it.
        if key.0 < Duration::MAX {
            state.timers.insert(key, (self.mode, fire));
            state.foreground_work += self.mode.timer_weight();
        }
        key
    }

    fn report(&self, failure: String) {
        self.timeline.state.lock().failures.push(failure);
    }

    fn note_departure(&self, task: TaskRef) {
        let is_caller =
            current::task().is_some_and(|it| it.identity().id == task.header.identity.id);
        if is_caller || task.header.current_route().is_some_and(|route| route.clock().is_none()) {
            let mut state = self.timeline.state.lock();
            state.has_started_outsider = true;
            state.real_work.add(Work::new(task, None));
        }
    }

    fn replaces_system_clocks(&self) -> bool {
        self.timeline.replaces_system_clocks()
    }

    fn read(&self, clock: i32) -> Option<Duration> {
        Some(self.timeline.origins.get()?.of(clock)?.saturating_add(self.now()))
    }

    fn route_for_threads(&self) -> Route {
        let mut state = self.timeline.state.lock();
        state.threads.get_or_insert_with(|| Mode::Thread.route(&self.timeline)).clone()
    }

    fn note(&self, note: Note) {
        let Some(task) = current::owner() else { return };
        let mut state = self.timeline.state.lock();
        if note == Note::StartedOutsider {
            state.has_started_outsider = true;
            return;
        }
        // Only the latest note of each kind can be about the wait that ends the turn.
        let notes = state.notes.entry(task.identity().id).or_default();
        notes.retain(|earlier| discriminant(earlier) != discriminant(&note));
        notes.push(note);
    }

    fn is_pending(&self, key: (Duration, u64)) -> bool {
        key.0 == Duration::MAX || self.timeline.state.lock().timers.contains_key(&key)
    }

    fn cancel(&self, key: (Duration, u64)) {
        let mut state = self.timeline.state.lock();
        let timer = state.timers.remove(&key);
        state.foreground_work -= timer.as_ref().map_or(0, |(mode, _)| mode.timer_weight());
        drop(state);
    }
}
