//! The ways in which a task, or a wait, can end early.

use crate::scheduler::{Identity, VirtualClock, current};
use crate::start_error::StartError;
use crate::sys;
use parking_lot::Mutex;
use std::any::Any;
use std::error::Error;
use std::sync::Arc;
use std::{fmt, io};

pub(super) type Payload = Box<dyn Any + Send>;

/// The calling task has been cancelled.
///
/// As an [`io::Error`] it is `ECANCELED`, like a call that [`interruptible`](crate::interruptible)
/// has ended.
///
/// # Errors that only report a cancellation
///
/// An error that is this one, or has it among its sources, only reports a cancellation. Scopes,
/// timeouts and flows never return such an error in place of a real error. They can look into this
/// crate's errors, [`io::Error`] and `Box<dyn Error>`. An error of any other type counts as such a
/// report if its task had been told of the cancellation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Cancelled;

impl Cancelled {
    /// Whether the error comes from a cancellation, directly or through its sources.
    ///
    /// ```
    /// use fibreloom::Cancelled;
    ///
    /// assert!(Cancelled::is(&Cancelled.into()));
    /// assert!(!Cancelled::is(&std::io::ErrorKind::Interrupted.into()));
    /// ```
    pub fn is(error: &io::Error) -> bool {
        is_caused_by_cancellation(error)
    }
}

pub(super) fn is_caused_by_cancellation(error: &(dyn Error + 'static)) -> bool {
    match error.downcast_ref::<io::Error>() {
        Some(error) => {
            error.raw_os_error() == Some(sys::CANCELLED)
                || error.get_ref().is_some_and(|inner| is_caused_by_cancellation(inner))
        }
        None => {
            error.is::<Cancelled>()
                || error.downcast_ref().is_some_and(JoinError::is_cancelled)
                || error.source().is_some_and(is_caused_by_cancellation)
        }
    }
}

impl fmt::Display for Cancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the task was cancelled")
    }
}

impl Error for Cancelled {}

impl From<Cancelled> for io::Error {
    fn from(Cancelled: Cancelled) -> Self {
        Self::from_raw_os_error(sys::CANCELLED)
    }
}

/// The deadline of [`with_timeout`](crate::with_timeout) has fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TimedOut;

impl fmt::Display for TimedOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the time limit ran out")
    }
}

impl Error for TimedOut {}

impl From<TimedOut> for io::Error {
    fn from(error: TimedOut) -> Self {
        Self::new(io::ErrorKind::TimedOut, error)
    }
}

/// Why a wait with a time limit has ended early.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum WaitError {
    /// The task was cancelled.
    Cancelled,
    /// The limit has passed.
    TimedOut,
}

impl fmt::Display for WaitError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::Cancelled { Cancelled.fmt(f) } else { TimedOut.fmt(f) }
    }
}

impl Error for WaitError {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        (*self == Self::Cancelled).then_some(&Cancelled)
    }
}

impl From<WaitError> for io::Error {
    fn from(error: WaitError) -> Self {
        if error == WaitError::Cancelled { Cancelled.into() } else { TimedOut.into() }
    }
}

/// A [`TaskLocal`](crate::TaskLocal) has no value here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MissingTaskLocal {
    pub(super) type_name: &'static str,
}

impl fmt::Display for MissingTaskLocal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "the task-local of type `{}` is not set: call this inside its `scope`",
            self.type_name
        )
    }
}

impl Error for MissingTaskLocal {}

/// Why a join gave no value.
pub struct JoinError(Box<Cause>);

enum Cause {
    /// The mutex only makes the error `Sync`.
    Panicked {
        message: Option<String>,
        payload: Mutex<Payload>,
        /// The test that must hear of it if nobody else does, and the task.
        test: Option<(Arc<dyn VirtualClock>, Identity)>,
    },
    Cancelled,
    CouldNotStart(StartError),
    /// The task's own error has gone to its `try_scope`.
    Failed,
}

impl JoinError {
    pub(super) fn panicked(payload: Payload) -> Self {
        Self(Box::new(Cause::Panicked {
            message: message_of(&payload),
            payload: Mutex::new(payload),
            test: None,
        }))
    }

    /// Like [`panicked`](Self::panicked), for a panic that only the calling task's handle will
    /// show.
    pub(super) fn panicked_alone(payload: Payload) -> Self {
        let mut error = Self::panicked(payload);
        if let (Cause::Panicked { test, .. }, Some(task)) = (&mut *error.0, current::task()) {
            *test = task.with_route(|route| route.clock()).zip(Some(task.identity().clone()));
        }
        error
    }

    /// Drops an error that nobody has seen.
    pub(super) fn discard(self) {
        if let Cause::Panicked { test: Some((test, task)), .. } = &*self.0 {
            test.report(format!("{task}: {self}"));
        }
    }

    pub(super) fn could_not_start(error: StartError) -> Self {
        Self(Box::new(Cause::CouldNotStart(error)))
    }

    pub(super) fn failed() -> Self {
        Self(Box::new(Cause::Failed))
    }

    /// Whether the task panicked.
    pub fn is_panic(&self) -> bool {
        matches!(*self.0, Cause::Panicked { .. })
    }

    /// Whether the task was cancelled before it ran, or the caller while it waited.
    pub fn is_cancelled(&self) -> bool {
        matches!(*self.0, Cause::Cancelled)
    }

    /// Why the task could not start, if that is what happened.
    pub fn start_error(&self) -> Option<&StartError> {
        match &*self.0 {
            Cause::CouldNotStart(error) => Some(error),
            _ => None,
        }
    }

    /// The panic's payload, for [`std::panic::resume_unwind`].
    ///
    /// # Errors
    /// Gives the error back if the task did not panic.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, Self> {
        match *self.0 {
            Cause::Panicked { payload, .. } => Ok(payload.into_inner()),
            _ => Err(self),
        }
    }

    /// The panic's payload.
    ///
    /// # Panics
    /// If the task did not panic.
    #[track_caller]
    pub fn into_panic(self) -> Box<dyn Any + Send> {
        self.try_into_panic().expect("the task did not panic")
    }

    /// Goes on with the task's panic, or panics with this error.
    #[track_caller]
    pub(crate) fn raise(self) -> ! {
        match self.try_into_panic() {
            Ok(payload) => std::panic::resume_unwind(payload),
            Err(error) => panic!("{error}"),
        }
    }
}

pub(super) fn message_of(payload: &Payload) -> Option<String> {
    let literal = payload.downcast_ref::<&str>().map(|&text| text.to_owned());
    literal.or_else(|| payload.downcast_ref::<String>().cloned())
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Cause::Panicked { message: Some(message), .. } => {
                write!(f, "the task panicked: {message}")
            }
            Cause::Panicked { .. } => f.write_str("the task panicked"),
            Cause::Cancelled => Cancelled.fmt(f),
            Cause::CouldNotStart(error) => write!(f, "the task could not start: {error}"),
            Cause::Failed => f.write_str("the task failed, and its scope has the error"),
        }
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JoinError").field(&format_args!("{self}")).finish()
    }
}

impl Error for JoinError {}

impl From<Cancelled> for JoinError {
    fn from(Cancelled: Cancelled) -> Self {
        Self(Box::new(Cause::Cancelled))
    }
}

impl From<JoinError> for io::Error {
    fn from(error: JoinError) -> Self {
        if error.is_cancelled() { Cancelled.into() } else { Self::other(error) }
    }
}
