//! Tells an error that only reports a cancellation from a real one.

use crate::task::{Cancelled, JoinError, TimedOut};
use std::any::TypeId;
use std::error::Error;
use std::io;

/// `None` for a type that cannot be looked into.
pub(crate) fn is_cancellation<E>(error: &E) -> Option<bool> {
    fn cast<E, Known: 'static>(error: &E) -> Option<&Known> {
        // SAFETY: the types differ at most in the lifetime of a `dyn Error`. It is only asked for
        // its source, and whether it is of a type that has none.
        (typeid::of::<E>() == TypeId::of::<Known>())
            .then(|| unsafe { &*std::ptr::from_ref(error).cast() })
    }
    let error: &(dyn Error + 'static) = None
        .or_else(|| cast::<E, Cancelled>(error).map(|error| error as _))
        .or_else(|| cast::<E, TimedOut>(error).map(|error| error as _))
        .or_else(|| cast::<E, JoinError>(error).map(|error| error as _))
        .or_else(|| cast::<E, io::Error>(error).map(|error| error as _))
        .or_else(|| cast::<E, Box<dyn Error>>(error).map(|error| &**error))
        .or_else(|| cast::<E, Box<dyn Error + Send>>(error).map(|error| &**error as _))
        .or_else(|| cast::<E, Box<dyn Error + Send + Sync>>(error).map(|error| &**error as _))?;
    Some(crate::task::error::is_caused_by_cancellation(error))
}

/// Keeps the first error, unless that only reports a cancellation and a later one is real.
pub(crate) struct FirstError<E>(Option<(E, bool)>);

impl<E> FirstError<E> {
    pub(crate) const NONE: Self = Self(None);

    /// Gives the error that is not kept.
    pub(crate) fn offer(&mut self, error: E, is_cancellation: bool) -> Option<E> {
        match self.0 {
            Some((_, was_cancellation)) if is_cancellation || !was_cancellation => Some(error),
            _ => self.0.replace((error, is_cancellation)).map(|(before, _)| before),
        }
    }

    pub(crate) fn take(&mut self) -> Option<E> {
        self.0.take().map(|(error, _)| error)
    }
}
