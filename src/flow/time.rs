//! Operators that go by the clock. Each runs its source in a task of its own.

use super::Flow;
use super::boundary::{produced, send};
use super::emitter::{forward, is_stop};
use crate::channel::{Receiver, RecvTimeoutError, Sender};
use crate::{Cancelled, TimedOut, delay, ensure_active, try_scope};
use parking_lot::Mutex;
use std::time::Duration;

enum Event<T> {
    Value(T),
    Silence,
    End,
    /// The producer has the error.
    Failure,
}

fn next<T>(receiver: &Receiver<Option<T>>, limit: Option<Duration>) -> Result<Event<T>, Cancelled> {
    ensure_active()?;
    match receiver.recv_timeout(limit.unwrap_or(Duration::MAX)) {
        Ok(value) => Ok(value.map_or(Event::End, Event::Value)),
        Err(RecvTimeoutError::TimedOut) => Ok(Event::Silence),
        Err(RecvTimeoutError::Cancelled) => Err(Cancelled),
        Err(RecvTimeoutError::Closed) => Ok(Event::Failure),
    }
}

impl<'a, T: Send + 'a, E: From<Cancelled> + Send + 'a> Flow<'a, T, E> {
    fn send_with_end(&self, sender: &Sender<Option<T>>) -> Result<(), E> {
        self.run(&mut |value| send(sender, Some(value)))?;
        Ok(send(sender, None)?)
    }

    /// Keeps only the values that no other follows within `quiet`, and the last. If the source
    /// fails, a value that is still waiting is dropped.
    pub fn debounce(self, quiet: Duration) -> Self {
        if quiet.is_zero() {
            return self;
        }
        Flow::new(move |sink| {
            let read = |receiver: &Receiver<_>| {
                let mut waiting = None;
                loop {
                    match next(receiver, waiting.as_ref().map(|_| quiet))? {
                        Event::Value(value) => waiting = Some(value),
                        Event::Silence => waiting.take().map_or(Ok(()), &mut *sink)?,
                        Event::End => return waiting.map_or(Ok(()), sink),
                        Event::Failure => return Ok(()),
                    }
                }
            };
            produced(|sender| self.send_with_end(sender), read)
        })
    }

    /// At the end of each `period`, emits the latest value if one has come in it. A collector that
    /// is still busy then gets the value that is the latest once it is ready. A value that has not
    /// been taken when the source ends is dropped.
    ///
    /// # Panics
    /// If `period` is zero.
    #[track_caller]
    pub fn sample(self, period: Duration) -> Self {
        assert!(!period.is_zero(), "sample needs a period above zero");
        Flow::new(move |sink| {
            let latest = Mutex::new(None);
            let swap = |value| std::mem::replace(&mut *latest.lock(), value);
            // Only the ticks cross the channel. A value that waited there would go stale.
            let produce = |ticks: &Sender<()>| {
                try_scope(|s| {
                    let ticker = s.spawn(|| -> Result<(), E> {
                        loop {
                            delay(period)?;
                            if latest.lock().is_some() {
                                send(ticks, ())?;
                            }
                        }
                    });
                    self.run(&mut |value| {
                        swap(Some(value));
                        ensure_active()
                    })?;
                    ticker.cancel();
                    Ok(())
                })
            };
            produced(produce, |ticks| {
                forward(ticks, &mut |()| swap(None).map_or(Ok(()), &mut *sink))
            })
        })
    }

    /// Fails with [`TimedOut`], and cancels the source, if that takes longer than `limit` over a
    /// value or its end. The time that later stages take does not count.
    ///
    /// It waits for the source to stop, so a source that reads a socket needs
    /// [`interruptible`](crate::interruptible).
    pub fn timeout(self, limit: Duration) -> Self
    where
        E: From<TimedOut>,
    {
        Flow::new(move |sink| {
            let mut has_timed_out = false;
            let read = |receiver: &Receiver<_>| loop {
                match next(receiver, Some(limit))? {
                    Event::Value(value) => sink(value)?,
                    Event::Silence => {
                        has_timed_out = true;
                        break Err(Cancelled);
                    }
                    Event::End | Event::Failure => break Ok(()),
                }
            };
            let outcome = produced(|sender| self.send_with_end(sender), read);
            match outcome {
                Err(error) if is_stop(&error) == Some(false) => Err(error),
                _ if has_timed_out => Err(TimedOut.into()),
                outcome => outcome,
            }
        })
    }
}
