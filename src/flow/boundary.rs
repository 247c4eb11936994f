//! A channel between two stages, with the earlier one in a task of its own.

use super::emitter::{Sink, Source, forward};
use crate::channel::{self, Overflow, Receiver, Sender};
use crate::task::has_seen_cancellation;
use crate::{
    Cancelled, Dispatcher, Scope, ScopedJoinHandle, TaskLocal, ensure_active, is_cancelled, scope,
};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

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
        let demand = Demand::new();
        scope(|s| {
            // In here, so that a collector's panic closes the channel before the scope waits.
            let (sender, receiver) =
                channel::internal(self.capacity.unwrap_or(DEFAULT_CAPACITY), self.overflow);
            let demand = &demand;
            let produce = move || demand.serve(&**source, |value| send(&sender, value));
            let producer = match &self.dispatcher {
                Some(dispatcher) => s.spawn_on(dispatcher, produce),
                None => s.spawn(produce),
            };
            demand.consume(s, producer, &receiver, |receiver| forward(receiver, sink))
        })
    }
}

pub(super) fn send<T>(sender: &Sender<T>, value: T) -> Result<(), Cancelled> {
    sender.send(value).map_err(|_| Cancelled)
}

/// Runs `produce` in a child task, and `read` in the caller, with a rendezvous channel in between.
pub(super) fn produced<T: Send, E: From<Cancelled> + Send>(
    produce: impl FnOnce(&Sender<T>) -> Result<(), E> + Send,
    read: impl FnOnce(&Receiver<T>) -> Result<(), Cancelled>,
) -> Result<(), E> {
    let demand = &Demand::new();
    scope(|s| {
        let (sender, receiver) = channel::internal(0, Overflow::Suspend);
        // A child of `produce` that is cancelled before it starts reports nothing, so an `Ok` may
        // not be the end.
        let produce = move || produce(&sender).and_then(|()| Ok(ensure_active()?));
        let producer = s.spawn(move || demand.serve(|_| produce(), |(): ()| Ok(())));
        demand.consume(s, producer, &receiver, read)
    })
}

/// How a producer has failed.
pub(super) struct Failure<E> {
    pub(super) error: E,
    /// Whether it ran into the error on its way to later values, and not in stopping. If those are
    /// not wanted, then neither is the error, which the flow would not have reached in step.
    pub(super) is_ahead: bool,
}

/// Whether the stages after a boundary still want values.
pub(super) struct Demand {
    has_ended: AtomicBool,
    /// That of the next boundary downstream. A task that outlives its flow inherits this one, and must
    /// not keep a growing chain alive.
    next: Weak<Self>,
}

static DEMAND: TaskLocal<Arc<Demand>> = TaskLocal::new();

impl Demand {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            has_ended: AtomicBool::new(false),
            next: DEMAND.get().as_ref().map_or_else(Weak::new, Arc::downgrade),
        })
    }

    fn has_ended(&self) -> bool {
        let mut downstream =
            std::iter::successors(self.next.upgrade(), |demand| demand.next.upgrade());
        self.has_ended.load(Ordering::Acquire)
            || downstream.any(|it| it.has_ended.load(Ordering::Acquire))
    }

    /// Runs the stages before the boundary, in the producer's task.
    pub(super) fn serve<T, E>(
        self: &Arc<Self>,
        source: impl FnOnce(Sink<'_, T>) -> Result<(), E>,
        mut sink: impl FnMut(T) -> Result<(), Cancelled>,
    ) -> Result<(), Failure<E>> {
        let mut was_refused = false;
        let outcome = DEMAND.scope(self.clone(), || {
            source(&mut |value| sink(value).inspect_err(|_| was_refused = true))
        });
        outcome
            .map_err(|error| Failure { error, is_ahead: !was_refused && !has_seen_cancellation() })
    }

    /// Lets `read` take values until the producer ends or it wants no more, and then waits for the
    /// producer.
    pub(super) fn consume<T, E: From<Cancelled>>(
        &self,
        scope: &Scope<'_, '_>,
        producer: ScopedJoinHandle<'_, Result<(), Failure<E>>>,
        receiver: &Receiver<T>,
        read: impl FnOnce(&Receiver<T>) -> Result<(), Cancelled>,
    ) -> Result<(), E> {
        let forwarded = read(receiver);
        if forwarded.is_err() {
            self.has_ended.store(!is_cancelled(), Ordering::Release);
            scope.cancel();
            receiver.cancel();
        }
        match producer.join_regardless() {
            Ok(Ok(())) => Ok(forwarded?),
            Ok(Err(Failure { error, is_ahead }))
                if !(is_ahead && forwarded.is_err() && self.has_ended()) =>
            {
                Err(error)
            }
            Err(error) if error.start_error().is_some() => error.raise(),
            // A child's panic reaches the collector through the scope.
            _ => Err(Cancelled.into()),
        }
    }
}
