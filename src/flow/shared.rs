//! Values that go to every collector.

use super::Flow;
use super::change::await_change;
use super::emitter::Sink;
use crate::channel::{Overflow, Semaphore};
use crate::scheduler::WaitQueue;
use crate::{Cancelled, JoinHandle, OwnedScope, ensure_active};
use parking_lot::{Mutex, MutexGuard};
use scopeguard::guard;
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Sends each value to every collector that there is then. A new collector first gets the last
/// `replay` values. Clones share all that.
///
/// ```
/// use fibreloom::flow::{Flow, SharedFlow};
///
/// let events = SharedFlow::new(2);
/// for event in 1..=3 {
///     events.emit(event)?;
/// }
/// let late: Flow<u32> = events.flow();
/// assert_eq!(late.take(2).to_vec()?, [2, 3]);
/// # Ok::<(), fibreloom::Cancelled>(())
/// ```
pub struct SharedFlow<T>(Arc<Shared<T>>);

struct Shared<T> {
    replay: usize,
    /// How many values the slowest collector may be behind.
    capacity: usize,
    overflow: Overflow,
    /// Keeps the emitters that wait in order.
    emitters: Semaphore,
    /// How many wait for room, whom `try_emit` must not overtake.
    waiting: AtomicUsize,
    state: Mutex<State<T>>,
    /// The collectors that have taken every value.
    new_value: WaitQueue,
    /// Those who wait for the slowest collector to move, or for the number of collectors to change.
    progress: WaitQueue,
}

/// Values are numbered from zero, and a collector's *place* is the number of its next one.
struct State<T> {
    values: VecDeque<Arc<T>>,
    /// The number of the next value to be emitted.
    end: u64,
    /// How many collectors are at each place.
    places: BTreeMap<u64, usize>,
    collectors: usize,
}

impl<T> State<T> {
    fn start(&self) -> u64 {
        self.end - self.values.len() as u64
    }

    /// How many values the slowest collector has still to take.
    fn backlog(&self) -> usize {
        self.places
            .keys()
            .next()
            .map_or(0, |&slowest| (self.end - slowest.max(self.start())) as usize)
    }

    /// Moves one collector between places. `None` stands for a collector that is joining or
    /// leaving.
    fn shift(&mut self, from: Option<u64>, to: Option<u64>) {
        if let Some(from) = from {
            self.collectors -= 1;
            if let Some(count @ 2..) = self.places.remove(&from) {
                self.places.insert(from, count - 1);
            }
        }
        if let Some(to) = to {
            self.collectors += 1;
            *self.places.entry(to).or_default() += 1;
        }
    }

    /// Takes out the values that are neither awaited nor to be replayed, and those beyond `most`.
    fn trim(&mut self, replay: usize, most: usize) -> Vec<Arc<T>> {
        let kept = self.backlog().min(most).max(replay);
        self.values.drain(..self.values.len().saturating_sub(kept)).collect()
    }
}

impl<T> Shared<T> {
    /// Gives the value back if it would have to wait.
    fn offer(&self, value: T, room: usize) -> Result<(), T> {
        let mut state = self.state.lock();
        match self.overflow {
            _ if state.collectors == 0 || state.backlog() < room => {}
            Overflow::Suspend => return Err(value),
            Overflow::DropLatest => return Ok(()),
            Overflow::DropOldest => {}
        }
        state.values.push_back(Arc::new(value));
        state.end += 1;
        let _trimmed = state.trim(self.replay, room);
        drop(state);
        self.new_value.wake_all(());
        Ok(())
    }

    fn wait_until(&self, holds: impl Fn(&State<T>) -> bool) -> Result<(), Cancelled> {
        loop {
            let state = self.state.lock();
            if holds(&state) {
                return Ok(());
            }
            await_change(&self.progress, state)?;
        }
    }

    /// Moves a collector from `place` to `to`, and unlocks the state.
    fn move_collector(
        &self,
        mut state: MutexGuard<'_, State<T>>,
        place: &mut Option<u64>,
        to: Option<u64>,
    ) {
        let before = (state.backlog(), state.collectors);
        state.shift(std::mem::replace(place, to), to);
        let has_progressed = (state.backlog(), state.collectors) != before;
        let _trimmed = state.trim(self.replay, usize::MAX);
        drop(state);
        if has_progressed {
            self.progress.wake_all(());
        }
    }

    fn collect(&self, sink: Sink<'_, T>) -> Result<(), Cancelled>
    where
        T: Clone,
    {
        let mut place =
            guard(None, |mut place| self.move_collector(self.state.lock(), &mut place, None));
        loop {
            ensure_active()?;
            let state = self.state.lock();
            let first_replayed = state.end.saturating_sub(self.replay as u64);
            let next = place.unwrap_or(first_replayed).max(state.start());
            match state.values.get((next - state.start()) as usize).cloned() {
                Some(value) => {
                    self.move_collector(state, &mut place, Some(next + 1));
                    sink(Arc::unwrap_or_clone(value))?;
                }
                // Emitters must know of this collector before it waits.
                None if *place != Some(next) => self.move_collector(state, &mut place, Some(next)),
                None => await_change(&self.new_value, state)?,
            }
        }
    }
}

impl<T: Clone> SharedFlow<T> {
    /// A flow whose emitters wait while the slowest collector is `replay` values behind. With none
    /// to replay, each waits until all collectors have taken its value.
    pub fn new(replay: usize) -> Self {
        Self::with_buffer(replay, 0, Overflow::Suspend)
    }

    /// A flow with room for `extra` more values, and a policy for when the slowest collector has
    /// filled that. One that drops values holds at least one.
    pub fn with_buffer(replay: usize, extra: usize, overflow: Overflow) -> Self {
        let state =
            State { values: VecDeque::new(), end: 0, places: BTreeMap::new(), collectors: 0 };
        let capacity = replay.saturating_add(extra).max(usize::from(overflow != Overflow::Suspend));
        Self(Arc::new(Shared {
            replay,
            capacity,
            overflow,
            emitters: Semaphore::new(1),
            new_value: WaitQueue::new(),
            progress: WaitQueue::new(),
            waiting: AtomicUsize::new(0),
            state: Mutex::new(state),
        }))
    }

    /// Emits a value, suspending while there is no room. With no collector it is only kept for
    /// replay.
    ///
    /// # Errors
    /// If the task is cancelled and would have to wait for room. No collector gets the value then.
    /// To learn that under a deadline use [`try_with_timeout`](crate::try_with_timeout), since
    /// `with_timeout` drops a late `Ok`.
    pub fn emit(&self, mut value: T) -> Result<(), Cancelled> {
        let (shared, room) = (&*self.0, self.0.capacity.max(1));
        let _permit = (shared.overflow == Overflow::Suspend)
            .then(|| shared.emitters.acquire())
            .transpose()?;
        let mut waiting = None;
        while let Err(refused) = shared.offer(value, room) {
            value = refused;
            waiting.get_or_insert_with(|| {
                guard(shared.waiting.fetch_add(1, Ordering::Relaxed), |_| {
                    _ = shared.waiting.fetch_sub(1, Ordering::Relaxed)
                })
            });
            shared.wait_until(|state| state.backlog() < room)?;
        }
        if shared.capacity == 0 {
            // The value is out, so a cancellation only ends the wait.
            let _ = shared.wait_until(|state| state.backlog() == 0);
        }
        Ok(())
    }

    /// Emits a value if that needs no wait.
    ///
    /// # Errors
    /// Gives the value back if it would.
    pub fn try_emit(&self, value: T) -> Result<(), T> {
        let is_awaited = self.0.waiting.load(Ordering::Relaxed) > 0;
        if is_awaited { Err(value) } else { self.0.offer(value, self.0.capacity) }
    }

    /// How many collections of it are under way.
    pub fn collector_count(&self) -> usize {
        self.0.state.lock().collectors
    }

    /// The flow of its values. That never ends by itself: stop it with [`take`](Flow::take), or
    /// cancel its collector.
    pub fn flow<'a, E: From<Cancelled>>(&self) -> Flow<'a, T, E>
    where
        T: Send + Sync + 'a,
    {
        let shared = self.0.clone();
        Flow::new(move |sink| Ok(shared.collect(sink)?))
    }
}

impl<T: Clone + Send + Sync + 'static, E: From<Cancelled> + Send + 'static> Flow<'static, T, E> {
    /// Runs the flow once, in a task of `scope`, for all the collectors of `shared`. It starts when
    /// there is one.
    ///
    /// They are not told of its end or its error: the handle is.
    pub fn share_in(self, scope: &OwnedScope, shared: &SharedFlow<T>) -> JoinHandle<Result<(), E>> {
        let shared = shared.clone();
        scope.spawn(move || {
            shared.0.wait_until(|state| state.collectors > 0)?;
            self.run(&mut |value| ensure_active().and_then(|()| shared.emit(value)))
        })
    }
}

impl<T> Clone for SharedFlow<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> fmt::Debug for SharedFlow<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let collectors = self.0.state.lock().collectors;
        f.debug_struct("SharedFlow")
            .field("replay", &self.0.replay)
            .field("collectors", &collectors)
            .finish_non_exhaustive()
    }
}
