//! Operators that run in step with their source.

use super::Flow;
use super::emitter::{Emitter, emitting, is_stop};
use crate::task::is_under_cancellation;
use crate::{Cancelled, delay, ensure_active};
use std::time::Duration;

impl<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a> Flow<'a, T, E> {
    /// Replaces each value with what `f` makes of it. If `f` can fail, use
    /// [`try_map`](Self::try_map).
    pub fn map<U>(self, f: impl Fn(T) -> U + Send + Sync + 'a) -> Flow<'a, U, E> {
        Flow::new(move |sink| self.run(&mut |value| sink(f(value))))
    }

    /// Like [`map`](Self::map), where an `Err` from `f` stops the source and becomes the flow's
    /// error.
    ///
    /// ```
    /// use std::io::{self, BufRead};
    ///
    /// let lines = "1\n2\nthree".as_bytes().lines();
    /// let numbers = fibreloom::flow::from_iter_once(lines)
    ///     .try_map(|line| line?.parse::<u32>().map_err(io::Error::other));
    /// assert_eq!(numbers.clone().take(2).to_vec()?, [1, 2]);
    /// assert!(numbers.to_vec().is_err());
    /// # Ok::<(), io::Error>(())
    /// ```
    pub fn try_map<U>(self, f: impl Fn(T) -> Result<U, E> + Send + Sync + 'a) -> Flow<'a, U, E> {
        Flow::new(move |sink| self.collect(|value| Ok(sink(f(value)?)?)))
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
                Err(error) if !stopped_downstream && !is_under_cancellation() => {
                    emitting(sink, |emitter| recover(error, emitter))
                }
                outcome => outcome,
            }
        })
    }

    /// Runs the stages before it again when they fail, up to `times` times. Values that have been
    /// passed on stay so.
    ///
    /// Like [`catch`](Self::catch), it sees neither the failures of later stages nor cancellation.
    pub fn retry(self, times: u32) -> Self {
        self.retry_with_backoff(times, Duration::ZERO)
    }

    /// Like [`retry`](Self::retry), with a pause before each new attempt that starts at
    /// `first_pause` and doubles.
    pub fn retry_with_backoff(self, times: u32, first_pause: Duration) -> Self {
        self.retry_when(move |_, retries| {
            (retries < times).then(|| first_pause.saturating_mul(2u32.saturating_pow(retries)))
        })
    }

    /// Like [`retry`](Self::retry), for as long as `pause` gives a time to wait. It is shown the
    /// error, and how many retries there have been.
    pub fn retry_when(
        self,
        pause: impl Fn(&E, u32) -> Option<Duration> + Send + Sync + 'a,
    ) -> Self {
        Flow::new(move |sink| {
            let (mut stopped_downstream, mut retries) = (false, 0);
            loop {
                match self.run(&mut |value| sink(value).inspect_err(|_| stopped_downstream = true))
                {
                    Err(error) if !stopped_downstream && !is_under_cancellation() => {
                        delay(pause(&error, retries).ok_or(error)?)?
                    }
                    outcome => return outcome,
                }
                retries = retries.saturating_add(1);
            }
        })
    }

    /// Calls `f` when the stages before it have ended, with their error if any. That is
    /// [`Cancelled`] if they were cancelled, or a later stage has stopped them.
    pub fn on_completion(self, f: impl Fn(Option<&E>) + Send + Sync + 'a) -> Self {
        Flow::new(move |sink| {
            let outcome = self.run(sink);
            f(outcome.as_ref().err());
            outcome
        })
    }

    /// Drops each value that equals the one before.
    pub fn distinct_until_changed(self) -> Self
    where
        T: Clone + PartialEq,
    {
        Flow::new(move |sink| {
            let mut last = None;
            self.run(&mut |value| {
                if last.as_ref() == Some(&value) {
                    Ok(())
                } else {
                    sink(last.insert(value).clone())
                }
            })
        })
    }

    /// Runs the flow until it has given one value.
    ///
    /// # Errors
    /// If the flow fails before that, or in stopping.
    pub fn first(&self) -> Result<Option<T>, E> {
        Ok(self.clone().take(1).to_vec()?.pop())
    }

    /// Checks for cancellation before each value.
    pub fn cancellable(self) -> Self {
        Flow::new(move |sink| self.run(&mut |value| ensure_active().and_then(|()| sink(value))))
    }
}
