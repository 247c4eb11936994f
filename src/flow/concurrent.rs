//! Operators that run their source in a task of its own, with a channel in between.

use super::Flow;
use super::boundary::{Demand, Failure, send};
use super::emitter::{forward, is_stop};
use crate::channel::{self, Overflow, Permit, Receiver, RecvError, Semaphore, Sender};
use crate::task::{FirstError, has_seen_cancellation};
use crate::{Cancelled, Dispatcher, scope};
use parking_lot::Mutex;
use std::sync::Arc;

impl<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a> Flow<'a, T, E> {
    /// Runs the stages before it on `dispatcher`, with a buffer of 64 unless one is asked for.
    ///
    /// Of several adjacent calls, the one nearest the source wins. Later stages and the collector
    /// stay where they are.
    pub fn flow_on(mut self, dispatcher: &Dispatcher) -> Self {
        self.boundary.get_or_insert_default().dispatcher.get_or_insert_with(|| dispatcher.clone());
        self
    }

    /// Lets the stages before it run up to `capacity` values ahead. Adjacent buffers add up.
    pub fn buffer(self, capacity: usize) -> Self {
        self.buffer_with(capacity, Overflow::Suspend)
    }

    /// Like [`buffer`](Self::buffer). A policy that drops values replaces adjacent earlier buffers.
    pub fn buffer_with(mut self, capacity: usize, overflow: Overflow) -> Self {
        let boundary = self.boundary.get_or_insert_default();
        if overflow != Overflow::Suspend {
            (boundary.capacity, boundary.overflow) = (None, overflow);
        }
        boundary.capacity = Some(boundary.capacity.unwrap_or(0).saturating_add(capacity));
        self
    }

    /// Lets the stages before it run freely, and keeps only their latest value for a slow
    /// collector.
    pub fn conflate(self) -> Self {
        self.buffer_with(0, Overflow::DropOldest)
    }

    /// Maps up to `limit` values at once, each in a child task, and keeps their order. The first
    /// error cancels the other children, and ends the flow after the values that were ready before
    /// it.
    ///
    /// The children run on the collector's dispatcher. **Collected on a plain thread that is
    /// Default**, where few can block at once: for blocking calls, use
    /// [`concurrent_map_on`](Self::concurrent_map_on).
    ///
    /// # Panics
    /// If `limit` is 0.
    #[track_caller]
    pub fn concurrent_map<U: Send + 'a>(
        self,
        limit: usize,
        f: impl Fn(T) -> Result<U, E> + Send + Sync + 'a,
    ) -> Flow<'a, U, E> {
        self.map_concurrently(None, limit, f)
    }

    /// Like [`concurrent_map`](Self::concurrent_map), with the children on `dispatcher`.
    ///
    /// # Panics
    /// If `limit` is 0.
    #[track_caller]
    pub fn concurrent_map_on<U: Send + 'a>(
        self,
        dispatcher: &Dispatcher,
        limit: usize,
        f: impl Fn(T) -> Result<U, E> + Send + Sync + 'a,
    ) -> Flow<'a, U, E> {
        self.map_concurrently(Some(dispatcher.clone()), limit, f)
    }

    #[track_caller]
    fn map_concurrently<U: Send + 'a>(
        self,
        dispatcher: Option<Dispatcher>,
        limit: usize,
        f: impl Fn(T) -> Result<U, E> + Send + Sync + 'a,
    ) -> Flow<'a, U, E> {
        assert!(limit > 0, "concurrent_map needs a limit of at least 1, and was given 0");
        Flow::new(move |sink| {
            let (permits, demand) = (&Semaphore::new(limit), Demand::new());
            let mut is_cut_short = false;
            let outcome = scope(|s| {
                let (sender, receiver) = channel::internal(usize::MAX, Overflow::Suspend);
                let (this, demand, f, on) = (&self, &demand, &f, dispatcher.as_ref());
                let producer =
                    s.spawn(move || this.map_in_children(on, demand, permits, f, &sender));
                let mut deliver = |(_permit, result): (_, Receiver<U>)| match result.recv() {
                    Ok(value) if !is_cut_short => sink(value),
                    Err(RecvError::Cancelled) => Err(Cancelled),
                    // Its child has failed or was cancelled, and the producer is about to say why.
                    _ => {
                        is_cut_short = true;
                        Ok(())
                    }
                };
                demand.consume(s, producer, &receiver, |receiver| forward(receiver, &mut deliver))
            });
            outcome.and(if is_cut_short { Err(Cancelled.into()) } else { Ok(()) })
        })
    }

    /// Starts a child for each value, and sends the way to its result. The first to fail cancels
    /// the others.
    fn map_in_children<'p, U: Send>(
        &self,
        dispatcher: Option<&Dispatcher>,
        demand: &Arc<Demand>,
        permits: &'p Semaphore,
        f: &(impl Fn(T) -> Result<U, E> + Sync),
        results: &Sender<(Permit<'p>, Receiver<U>)>,
    ) -> Result<(), Failure<E>> {
        let first_error = Mutex::new(FirstError::NONE);
        let fail = |failure: Failure<E>| {
            let is_cancellation = is_stop(&failure.error).unwrap_or_else(has_seen_cancellation);
            let other = first_error.lock().offer(failure, is_cancellation);
            drop(other);
        };
        let upstream = scope(|children| {
            let start = |value| {
                let (permit, (sender, receiver)) =
                    (permits.acquire()?, channel::internal(1, Overflow::Suspend));
                let child = move || match f(value) {
                    Ok(value) => drop(sender.try_send(value)),
                    Err(error) => {
                        fail(Failure { error, is_ahead: true });
                        children.cancel();
                    }
                };
                match dispatcher {
                    Some(dispatcher) => children.spawn_on(dispatcher, child),
                    None => children.spawn(child),
                };
                send(results, (permit, receiver))
            };
            demand.serve(|sink| self.run(sink), start)
        });
        upstream.unwrap_or_else(fail);
        first_error.lock().take().map_or(Ok(()), Err)
    }
}
