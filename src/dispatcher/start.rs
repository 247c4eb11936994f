//! The public ways to start the runtime.

use crate::settings::{Backend, Settings};
use crate::start_error::StartError;
use crate::{continuation, scheduler};

/// Starts the runtime, unless it has started.
///
/// The first use of a dispatcher does this too, but can only panic if it fails.
///
/// # Errors
/// If a setting is bad, fibres are insisted on and cannot be had, or descriptors or threads have
/// run out.
#[track_caller]
pub fn start() -> Result<(), StartError> {
    scheduler::start()
}

/// Tells what tasks run on. It starts the runtime, so [`Settings`] must be applied first.
///
/// ```
/// use fibreloom::Backend;
///
/// let connections = if fibreloom::backend() == Backend::Fibres { 100_000 } else { 2000 };
/// ```
///
/// # Panics
/// If the runtime cannot start.
#[track_caller]
pub fn backend() -> Backend {
    ensure_started();
    continuation::backend()
}

impl Settings {
    /// Starts the runtime with these settings.
    ///
    /// # Errors
    /// If the runtime has already been used, and as for [`start`].
    #[track_caller]
    pub fn apply(&self) -> Result<(), StartError> {
        scheduler::start_with(self)
    }
}

#[inline]
#[track_caller]
pub(crate) fn ensure_started() {
    if let Err(error) = scheduler::start() {
        panic!("fibreloom cannot start: {error}");
    }
}
