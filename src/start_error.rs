//! Why the runtime, or a task, could not start.

use std::fmt;

/// Why the runtime, or a task, could not start. It displays the details, such as the name of a limit.
///
/// ```
/// use fibreloom::{Settings, StartErrorKind};
///
/// let error = Settings::new().carriers(0).apply().unwrap_err();
/// assert_eq!(error.kind(), StartErrorKind::InvalidSetting);
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StartError {
    kind: StartErrorKind,
    message: Box<str>,
}

/// The cause of a [`StartError`], for a program to match on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum StartErrorKind {
    /// A setting, an environment variable or a stack size has a value that is not allowed.
    InvalidSetting,
    /// [`Settings::apply`](crate::Settings::apply) came after the runtime's first use.
    AlreadyStarted,
    /// That cannot be done here: fibres on this platform, a task in a forked child, or a pin where
    /// the caller cannot leave its thread.
    Unsupported,
    /// The OS has refused a thread.
    OutOfThreads,
    /// The OS has refused memory, address space or a mapping.
    OutOfMemory,
    /// The OS has refused a descriptor.
    OutOfDescriptors,
    /// The task's dispatcher is an event loop that has ended.
    DispatcherClosed,
}

impl StartErrorKind {
    pub(crate) fn error(self, message: impl Into<Box<str>>) -> StartError {
        StartError { kind: self, message: message.into() }
    }
}

impl StartError {
    /// Returns the cause.
    pub fn kind(&self) -> StartErrorKind {
        self.kind
    }
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for StartError {}

impl From<StartError> for std::io::Error {
    fn from(error: StartError) -> Self {
        Self::other(error)
    }
}
