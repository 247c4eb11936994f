//! The public ways to start the runtime.

use crate::scheduler;
use crate::settings::{Settings, StartError};

/// Starts the runtime, unless it has started.
///
/// The first use of a dispatcher does this too, but can only panic if it fails.
///
/// # Errors
/// If a setting is bad, the platform is not supported, or descriptors or threads have run out.
#[track_caller]
pub fn start() -> Result<(), StartError> {
    scheduler::start()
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
