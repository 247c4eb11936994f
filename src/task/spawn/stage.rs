//! What a task's record holds: first its closure, and later its result.

use crate::task::{JoinError, frame::values::Context};
use std::mem;

pub(crate) enum Stage<F, T> {
    Ready(F, Context),
    Empty,
    Ended(Result<T, JoinError>),
}

/// A stage without its types, so that a task's life is compiled once. It works in place, which
/// keeps copies of a large closure or value off the task's stack.
pub(crate) trait AnyStage {
    fn take_context(&mut self) -> Context;

    /// Goes from `Ready` to `Ended`, or to `Empty` if the closure panics.
    fn call(&mut self);

    /// Goes to `Ended`, and drops what it held.
    fn fail(&mut self, error: JoinError);

    /// Goes to `Empty`, and drops what it held.
    fn discard(&mut self);

    fn error(&self) -> Option<&JoinError>;
}

impl<F: FnOnce() -> Result<T, JoinError>, T> AnyStage for Stage<F, T> {
    fn take_context(&mut self) -> Context {
        let Self::Ready(_, context) = self else { unreachable!("run twice") };
        mem::replace(context, Context::EMPTY)
    }

    fn call(&mut self) {
        if let Self::Ready(body, _) = mem::replace(self, Self::Empty) {
            *self = Self::Ended(body());
        }
    }

    fn fail(&mut self, error: JoinError) {
        *self = Self::Ended(Err(error));
    }

    fn discard(&mut self) {
        if let Self::Ended(Err(error)) = mem::replace(self, Self::Empty) {
            error.discard();
        }
    }

    fn error(&self) -> Option<&JoinError> {
        match self {
            Self::Ended(Err(error)) => Some(error),
            _ => None,
        }
    }
}
