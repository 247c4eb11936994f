//! A channel between two stages, with the earlier one in a task of its own.

use super::emitter::{Sink, Source, forward};
use crate::channel::{self, Overflow, Receiver, Sender};
use crate::{Cancelled, Dispatcher, JoinError, Scope, ScopedJoinHandle, scope};

const DEFAULT_CAPACITY: usize = 64;

/// What a run of adjacent `flow_on`, `buffer` and `conflate` calls has asked for.
#[derive(Clone, Debug, Default)]
pub(super) struct Boundary {
    pub(super) dispatcher: Option<Dispatcher>,
    pub(super) capacity: Option<usize>,
    pub(super) overflow: Overflow,
}

impl Boundary {
    pub(super) fn cross<T: Send, E: From<Cancelled> + Send>(
        &self,
        source: &Source<'_, T, E>,
        sink: Sink<'_, T>,
    ) -> Result<(), E> {
        let routes = |dispatcher: &Option<Dispatcher>| dispatcher.as_ref().map(Dispatcher::route);
        if self.capacity.is_none() && routes(&self.dispatcher) == routes(&Dispatcher::current()) {
            return source(sink);
        }
        scope(|s| {
            // In here, so that a collector's panic closes the channel before the scope waits.
            let (sender, receiver) =
                channel::with_overflow(self.capacity.unwrap_or(DEFAULT_CAPACITY), self.overflow);
            let produce = move || source(&mut |value| send(&sender, value));
            let producer = match &self.dispatcher {
                Some(dispatcher) => s.spawn_on(dispatcher, produce),
                None => s.spawn(produce),
            };
            consume(s, producer, &receiver, sink)
        })
    }
}

pub(super) fn send<T>(sender: &Sender<T>, value: T) -> Result<(), Cancelled> {
    sender.send(value).map_err(|_| Cancelled)
}

/// Forwards until the producer ends or the sink stops, and then waits for the producer.
pub(super) fn consume<T, E: From<Cancelled>>(
    scope: &Scope<'_, '_>,
    producer: ScopedJoinHandle<'_, Result<(), E>>,
    receiver: &Receiver<T>,
    sink: Sink<'_, T>,
) -> Result<(), E> {
    let forwarded = forward(receiver, sink);
    if forwarded.is_err() {
        scope.cancel();
        receiver.cancel();
    }
    flatten(producer.join_regardless()).and(forwarded.map_err(E::from))
}

/// A child's panic reaches the collector through the scope, so here it counts as cancellation.
pub(super) fn flatten<T, E: From<Cancelled>>(
    joined: Result<Result<T, E>, JoinError>,
) -> Result<T, E> {
    joined.unwrap_or_else(|error| {
        if error.start_error().is_some() { error.raise() } else { Err(Cancelled.into()) }
    })
}
