//! Choosing the back end, once.

use crate::fibre::{self, Unfit};
use crate::settings::Backend;
use crate::start_error::StartError;
use std::io::Write;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

static HAS_FIBRES: AtomicBool = AtomicBool::new(false);

/// The one in use, once the runtime has started.
#[inline]
pub(crate) fn backend() -> Backend {
    if HAS_FIBRES.load(Ordering::Relaxed) { Backend::Fibres } else { Backend::Threads }
}

/// Takes the one that is `wanted`, or else the best. Calls must not overlap.
pub(crate) fn choose(wanted: Option<Backend>) -> Result<(), StartError> {
    static OUTCOME: OnceLock<Result<(), StartError>> = OnceLock::new();
    if let Some(outcome) = OUTCOME.get() {
        return outcome.clone();
    }
    let outcome = match (fibre::examine(wanted), wanted) {
        (Err(Unfit::Undecided(error)), _) => return Err(error),
        (Err(Unfit::Always(error) | Unfit::Here(error)), Some(Backend::Fibres)) => Err(error),
        (_, Some(Backend::Threads)) | (Err(Unfit::Always(_)), None) => Ok(()),
        (Err(Unfit::Here(reason)), None) => {
            let line = format!(
                "fibreloom: each task will be an OS thread, which is slower: {reason}. \
                 FIBRELOOM_BACKEND=threads hides this warning.\n"
            );
            let _ = std::io::stderr().write_all(line.as_bytes());
            Ok(())
        }
        (Ok(()), _) => {
            HAS_FIBRES.store(true, Ordering::Relaxed);
            Ok(())
        }
    };
    OUTCOME.get_or_init(|| outcome).clone()
}
