//! How values pass from one stage of a flow to the next.

use crate::channel::{Receiver, RecvError};
use crate::task::is_cancellation;
use crate::{Cancelled, ensure_active};
use std::fmt;
use std::mem::discriminant;
use std::sync::Arc;

/// Takes a value. `Err` means that it wants no more, and knows why.
pub(super) type Sink<'s, T> = &'s mut dyn FnMut(T) -> Result<(), Cancelled>;
pub(super) type Source<'a, T, E> = Arc<dyn Fn(Sink<'_, T>) -> Result<(), E> + Send + Sync + 'a>;

/// Passes a flow's values on. It cannot leave the task that collects:
///
/// ```compile_fail,E0277
/// let numbers: fibreloom::flow::Flow<i32> = fibreloom::flow::flow(|emitter| {
///     fibreloom::scope(|s| drop(s.spawn(|| emitter.emit(1))));
///     Ok(())
/// });
/// ```
pub struct Emitter<'s, T> {
    sink: Sink<'s, T>,
    stopped: bool,
}

impl<T> Emitter<'_, T> {
    /// Hands the value to the next stage, and returns when that has taken it.
    ///
    /// # Errors
    /// If the task is cancelled, or the next stage has failed or wants no more. Return the error:
    /// every later call fails too.
    pub fn emit(&mut self, value: T) -> Result<(), Cancelled> {
        if !std::mem::replace(&mut self.stopped, true) {
            self.stopped = ensure_active().and_then(|()| (self.sink)(value)).is_err();
        }
        if self.stopped { Err(Cancelled) } else { Ok(()) }
    }
}

impl<T> fmt::Debug for Emitter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Emitter").field("stopped", &self.stopped).finish_non_exhaustive()
    }
}

/// Runs `produce` with an emitter. A producer that ignores a failed emit has still been stopped.
pub(super) fn emitting<T, E: From<Cancelled>>(
    sink: Sink<'_, T>,
    produce: impl FnOnce(&mut Emitter<'_, T>) -> Result<(), E>,
) -> Result<(), E> {
    let mut emitter = Emitter { sink, stopped: false };
    produce(&mut emitter)?;
    if emitter.stopped { Err(Cancelled.into()) } else { Ok(()) }
}

/// Whether the error only says that a stage was stopped or cancelled. `None` if its type does not
/// tell.
pub(super) fn is_stop<E: From<Cancelled>>(error: &E) -> Option<bool> {
    is_cancellation(error)
        .or_else(|| (discriminant(error) != discriminant(&Cancelled.into())).then_some(false))
}

pub(super) fn forward<T>(receiver: &Receiver<T>, sink: Sink<'_, T>) -> Result<(), Cancelled> {
    loop {
        ensure_active()?;
        match receiver.recv() {
            Ok(value) => sink(value)?,
            Err(RecvError::Closed) => return Ok(()),
            Err(RecvError::Cancelled) => return Err(Cancelled),
        }
    }
}
