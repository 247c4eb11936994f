//! A flow, its sources, and the ways to collect it.

use super::boundary::Boundary;
use super::emitter::{Emitter, Sink, Source, emitting, forward, is_stop};
use crate::channel::{self, Receiver};
use crate::{Cancelled, ensure_active};
use std::fmt;
use std::sync::Arc;

/// A recipe for a stream of `T` that may fail with `E`. Each collection runs it afresh.
///
/// `E` must be able to hold a [`Cancelled`], as `io::Error`, `anyhow::Error` and `Box<dyn Error +
/// Send + Sync>` can.
///
/// The operators that start tasks put them on the collector's dispatcher. **Collected on a plain
/// thread that is Default**, where few can block at once. If such stages block, end the chain with
/// [`flow_on(&Dispatchers::virtual_threads())`](Self::flow_on).
#[must_use = "a flow does nothing until it is collected"]
pub struct Flow<'a, T, E = Cancelled> {
    source: Source<'a, T, E>,
    /// A channel between the source and the collector, which later operators may still change.
    pub(super) boundary: Option<Boundary>,
}

/// A flow of the values that `produce` emits.
///
/// It runs once for each collection, so it is an `Fn`: keep what it changes inside it, or behind a
/// lock.
///
/// Write `emit(value)?` and end with `Ok(())`. Returning the result of `emit` as it is would make
/// [`Cancelled`] the flow's error type, which no other error converts to.
///
/// ```
/// use fibreloom::flow::{self, Flow};
/// use std::io::{self, BufRead};
///
/// let lines: Flow<String, io::Error> = flow::flow(|emitter| {
///     for line in "one\ntwo".as_bytes().lines() {
///         emitter.emit(line?)?;
///     }
///     Ok(())
/// });
/// assert_eq!(lines.to_vec()?, ["one", "two"]);
/// # Ok::<(), io::Error>(())
/// ```
pub fn flow<'a, T, E: From<Cancelled>>(
    produce: impl Fn(&mut Emitter<'_, T>) -> Result<(), E> + Send + Sync + 'a,
) -> Flow<'a, T, E> {
    Flow::new(move |sink| emitting(sink, &produce))
}

/// A flow of the items. It does not check for cancellation unless it is made
/// [`cancellable`](Flow::cancellable). Each collection clones `items`. For an iterator that is not
/// `Clone`, such as `reader.lines()`, use [`from_iter_once`].
///
/// Where nothing else fixes the type of the error, as before a `?`, name it:
///
/// ```
/// use fibreloom::{Cancelled, flow};
///
/// let doubled = flow::from_iter::<_, Cancelled>([1, 2]).map(|n| 2 * n).to_vec()?;
/// assert_eq!(doubled, [2, 4]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub fn from_iter<'a, T, E: From<Cancelled>>(
    items: impl IntoIterator<Item = T> + Clone + Send + Sync + 'a,
) -> Flow<'a, T, E> {
    Flow::new(move |sink| Ok(items.clone().into_iter().try_for_each(sink)?))
}

/// A flow of an iterator that can be run only once, such as a reader's lines. A later collection
/// goes on where the last one stopped. If the items are `Result`s, [`try_map`](Flow::try_map) makes
/// an `Err` fail the flow.
pub fn from_iter_once<'a, T, E: From<Cancelled>>(
    items: impl IntoIterator<Item = T, IntoIter: Send + 'a>,
) -> Flow<'a, T, E> {
    let items = channel::Mutex::new(items.into_iter());
    Flow::new(move |sink| {
        loop {
            let item = ensure_active().and_then(|()| items.lock())?.next();
            let Some(item) = item else { return Ok(()) };
            sink(item)?;
        }
    })
}

/// A flow of what the channel receives until it is closed. Each item goes to one collector.
///
/// An item that a later stage holds, as a buffer does, is dropped if the collection ends early.
pub fn from_channel<'a, T: Send + 'a, E: From<Cancelled>>(receiver: Receiver<T>) -> Flow<'a, T, E> {
    Flow::new(move |sink| Ok(forward(&receiver, sink)?))
}

impl<'a, T, E> Flow<'a, T, E> {
    pub(super) fn new(source: impl Fn(Sink<'_, T>) -> Result<(), E> + Send + Sync + 'a) -> Self {
        Self { source: Arc::new(source), boundary: None }
    }
}

impl<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a> Flow<'a, T, E> {
    pub(super) fn run(&self, sink: Sink<'_, T>) -> Result<(), E> {
        match &self.boundary {
            Some(boundary) => boundary.cross(&self.source, sink),
            None => (self.source)(sink),
        }
    }

    /// Runs the flow, and calls `consume` with each value in the caller's own context.
    ///
    /// # Errors
    /// The flow's or `consume`'s. Either way the producer has stopped, and cleaned up.
    pub fn collect(&self, mut consume: impl FnMut(T) -> Result<(), E>) -> Result<(), E> {
        let mut failure = None;
        let outcome = self.run(&mut |value| {
            consume(value).map_err(|error| {
                failure = Some(error);
                Cancelled
            })
        });
        match (failure, outcome) {
            (Some(stop), Err(real))
                if is_stop(&stop) == Some(true) && is_stop(&real) == Some(false) =>
            {
                Err(real)
            }
            (failure, outcome) => failure.map_or(outcome, Err),
        }
    }

    /// Runs the flow, and folds its values into one.
    ///
    /// # Errors
    /// If the flow fails.
    pub fn fold<A>(&self, initial: A, mut combine: impl FnMut(A, T) -> A) -> Result<A, E> {
        let mut total = Some(initial);
        self.collect(|value| {
            total = total.take().map(|total| combine(total, value));
            Ok(())
        })?;
        Ok(total.expect("it is put back after each value"))
    }

    /// Runs the flow, and returns its values.
    ///
    /// # Errors
    /// If the flow fails.
    pub fn to_vec(&self) -> Result<Vec<T>, E> {
        self.fold(Vec::new(), |mut values, value| {
            values.push(value);
            values
        })
    }
}

impl<T, E> Clone for Flow<'_, T, E> {
    fn clone(&self) -> Self {
        Self { source: self.source.clone(), boundary: self.boundary.clone() }
    }
}

impl<T, E> fmt::Debug for Flow<'_, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Flow").field("boundary", &self.boundary).finish_non_exhaustive()
    }
}
