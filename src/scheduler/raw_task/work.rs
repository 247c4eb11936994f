//! What a task does, as the scheduler sees it.

use crate::start_error::StartError;
use std::any::Any;

/// The scheduler calls `run` or `abandon`, and then `complete`, once each. None of them may unwind.
pub(crate) trait Work: Send + Sync {
    /// Runs on the task's fibre.
    fn run(&self);

    /// The task has got no fibre, and never will. This drops its closure, which is foreign code.
    fn abandon(&self, error: StartError);

    /// The task's thread-locals are destroyed, and its stack and slots are free.
    fn complete(&self) {}

    /// The task's fibre has just been pinned. This runs on that fibre, on its new thread.
    fn note_pinned(&self) {}

    /// Asks the task to stop.
    fn cancel(&self) {}

    /// What the layer above keeps about the task.
    fn control(&self) -> Option<&dyn Any> {
        None
    }
}
