//! Waiting on several channels at once.

use super::choice::{Operation, Receiving, Sending, choose};
use super::{Receiver, Sender};
use crate::Cancelled;
use std::fmt;
use std::time::Duration;

/// Carries out the first of several sends and receives that can go ahead, and only that one.
///
/// If several can, the one that was added first wins.
///
/// ```
/// use fibreloom::channel::{self, Select};
/// use std::time::Duration;
///
/// let (_quiet, numbers) = channel::unbounded::<i32>();
/// let (speaker, words) = channel::unbounded();
/// speaker.send("hello").unwrap();
/// let heard = Select::new()
///     .recv(&numbers, |number| format!("{number:?}"))
///     .recv(&words, |word| format!("{word:?}"))
///     .timeout(Duration::from_secs(1), || "silence".into())
///     .wait()?;
/// assert_eq!(heard, r#"Some("hello")"#);
/// # Ok::<(), fibreloom::Cancelled>(())
/// ```
#[must_use = "a select does nothing until `wait`"]
pub struct Select<'a, R> {
    clauses: Vec<Box<dyn Clause<R> + 'a>>,
    timeout: Option<(Duration, Box<dyn FnOnce() -> R + 'a>)>,
}

trait Clause<R> {
    fn operation(&mut self) -> &mut dyn Operation;

    fn conclude(self: Box<Self>) -> R;
}

impl<O: Operation, F: FnOnce(O) -> R, R> Clause<R> for (O, F) {
    fn operation(&mut self) -> &mut dyn Operation {
        &mut self.0
    }

    fn conclude(self: Box<Self>) -> R {
        (self.1)(self.0)
    }
}

impl<'a, R> Select<'a, R> {
    /// A select with no clauses.
    pub fn new() -> Self {
        Self { clauses: Vec::new(), timeout: None }
    }

    /// Adds a receive. `then` gets the item, or `None` if the channel is closed.
    pub fn recv<T>(
        mut self,
        receiver: &'a Receiver<T>,
        then: impl FnOnce(Option<T>) -> R + 'a,
    ) -> Self {
        let conclude = |done: Receiving<'a, T>| {
            if done.item.is_some() {
                done.channel.note_move();
            }
            then(done.item)
        };
        let receiving = Receiving { channel: &receiver.0, item: None, waiter: None };
        self.clauses.push(Box::new((receiving, conclude)));
        self
    }

    /// Adds a send of the value in `item`, where it stays if another clause wins. A `None` adds
    /// nothing. `then` gets the item back if the channel is closed.
    pub fn send<T>(
        mut self,
        sender: &'a Sender<T>,
        item: &'a mut Option<T>,
        then: impl FnOnce(Result<(), T>) -> R + 'a,
    ) -> Self {
        if item.is_some() {
            let conclude = |done: Sending<'a, T>| {
                if done.item.is_none() {
                    done.channel.note_move();
                }
                then(done.item.take().map_or(Ok(()), Err))
            };
            let sending = Sending { channel: &sender.0, item, waiter: None };
            self.clauses.push(Box::new((sending, conclude)));
        }
        self
    }

    /// Gives up after `limit` and calls `then`. With zero it never waits. The shortest limit
    /// counts.
    pub fn timeout(mut self, limit: Duration, then: impl FnOnce() -> R + 'a) -> Self {
        if self.timeout.as_ref().is_none_or(|(earlier, _)| limit < *earlier) {
            self.timeout = Some((limit, Box::new(then)));
        }
        self
    }

    /// Suspends until a clause wins, and gives what its closure returns.
    ///
    /// # Errors
    /// If the task is cancelled and would have to wait. No item has moved then.
    pub fn wait(mut self) -> Result<R, Cancelled> {
        let mut operations: Vec<_> =
            self.clauses.iter_mut().map(|clause| clause.operation()).collect();
        let limit = self.timeout.as_ref().map(|(limit, _)| *limit);
        Ok(match choose(&mut operations, limit)? {
            Some(index) => self.clauses.swap_remove(index).conclude(),
            None => (self.timeout.expect("only a limit ends the wait").1)(),
        })
    }
}

impl<R> Default for Select<'_, R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R> fmt::Debug for Select<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select").field("clauses", &self.clauses.len()).finish_non_exhaustive()
    }
}
