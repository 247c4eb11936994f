//! Operators that run their source in a task of its own, with a channel in between.

use super::Flow;
use super::boundary::{consume, flatten, send};
use crate::channel::{self, Overflow, Semaphore};
use crate::{Cancelled, Dispatcher, scope};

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

    /// Lets the stages before it run freely, and keeps only their latest value for a slow collector.
    pub fn conflate(self) -> Self {
        self.buffer_with(0, Overflow::DropOldest)
    }

    /// Maps up to `limit` values at once, each in a child task, and keeps their order.
    ///
    /// # Panics
    /// If `limit` is 0.
    #[track_caller]
    pub fn concurrent_map<U: Send + 'a>(
        self,
        limit: usize,
        f: impl Fn(T) -> Result<U, E> + Send + Sync + 'a,
    ) -> Flow<'a, U, E> {
        assert!(limit > 0, "concurrent_map needs a limit of at least 1, and was given 0");
        Flow::new(move |sink| {
            let (permits, f, upstream) = (&Semaphore::new(limit), &f, &self);
            let mut failure = None;
            let outcome = scope(|s| {
                let (sender, receiver) = channel::unbounded();
                let producer = s.spawn(move || {
                    upstream.run(&mut |value| {
                        send(&sender, (permits.acquire()?, s.spawn(move || f(value))))
                    })
                });
                consume(s, producer, &receiver, &mut |(_permit, child)| match flatten(child.join())
                {
                    Ok(value) => sink(value),
                    Err(error) => {
                        failure = Some(error);
                        Err(Cancelled)
                    }
                })
            });
            failure.map_or(outcome, Err)
        })
    }
}
