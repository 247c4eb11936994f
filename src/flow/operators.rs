//! Operators that run in step with their source.

use super::Flow;
use super::emitter::{Emitter, emitting, is_stop};
use crate::{Cancelled, ensure_active, is_cancelled};

impl<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a> Flow<'a, T, E> {
    /// Replaces each value with what `f` makes of it.
    pub fn map<U>(self, f: impl Fn(T) -> U + Send + Sync + 'a) -> Flow<'a, U, E> {
        Flow::new(move |sink| self.run(&mut |value| sink(f(value))))
    }

    /// Keeps the values that `keep` accepts.
    pub fn filter(self, keep: impl Fn(&T) -> bool + Send + Sync + 'a) -> Self {
        Flow::new(move |sink| {
            self.run(&mut |value| if keep(&value) { sink(value) } else { Ok(()) })
        })
    }

    /// Shows `f` each value on its way.
    pub fn on_each(self, f: impl Fn(&T) + Send + Sync + 'a) -> Self {
        self.map(move |value| {
            f(&value);
            value
        })
    }

    /// Lets `f` emit any number of values for each one, or fail.
    pub fn transform<U>(
        self,
        f: impl Fn(T, &mut Emitter<'_, U>) -> Result<(), E> + Send + Sync + 'a,
    ) -> Flow<'a, U, E> {
        Flow::new(move |sink| self.collect(|value| emitting(sink, |emitter| f(value, emitter))))
    }

    /// Stops the source after `count` values. If it fails in stopping, that is the flow's error.
    pub fn take(self, count: usize) -> Self {
        Flow::new(move |sink| {
            let mut left = count;
            if left == 0 {
                return Ok(());
            }
            let outcome = self.run(&mut |value| {
                sink(value)?;
                left -= 1;
                if left == 0 { Err(Cancelled) } else { Ok(()) }
            });
            outcome.or_else(|error| {
                if left == 0 && is_stop(&error) != Some(false) { Ok(()) } else { Err(error) }
            })
        })
    }

    /// Hands a failure of the stages before it to `recover`, which may emit, or fail in turn.
    ///
    /// It sees neither the failures of later stages nor cancellation.
    pub fn catch(
        self,
        recover: impl Fn(E, &mut Emitter<'_, T>) -> Result<(), E> + Send + Sync + 'a,
    ) -> Self {
        Flow::new(move |sink| {
            let mut stopped_downstream = false;
            match self.run(&mut |value| sink(value).inspect_err(|_| stopped_downstream = true)) {
                Err(error) if !stopped_downstream && !is_cancelled() => {
                    emitting(sink, |emitter| recover(error, emitter))
                }
                outcome => outcome,
            }
        })
    }

    /// Checks for cancellation before each value.
    pub fn cancellable(self) -> Self {
        Flow::new(move |sink| self.run(&mut |value| ensure_active().and_then(|()| sink(value))))
    }
}
