//! The state of the runtime's own threads.
//!
//! A new thread inherits its creator's affinity and priority, and any caller may happen to create
//! one of ours. So our threads reset themselves to a *baseline*: the main thread's state when the
//! runtime started.

use super::kernel::{self, Affinity, CALLER, Policy};
use super::main_mask;
use crate::arch;
use crate::sys::{Errno, host::host_local, kernel::process_id, thread};
use std::ffi::{CStr, c_int};
use std::sync::OnceLock;
use std::sync::atomic::Ordering;

/// A field is `None` if a sandbox has refused to tell us.
struct Baseline {
    affinity: Option<Affinity>,
    policy: Option<Policy>,
    niceness: Option<c_int>,
    float_mode: u64,
}

static BASELINE: OnceLock<Baseline> = OnceLock::new();

host_local! {
    static HAS_BASELINE: bool = false;
}

/// Takes the main thread's present state as the baseline.
pub(crate) fn record() {
    let main = process_id();
    BASELINE.get_or_init(|| Baseline {
        affinity: Affinity::of(main).ok(),
        policy: Policy::of(main).ok(),
        niceness: kernel::niceness(main).ok(),
        float_mode: arch::float_mode(),
    });
    main_mask::HAS_FOLLOWERS.store(true, Ordering::Relaxed);
}

impl Baseline {
    fn apply_to_caller(&self) {
        if let Some(affinity) = &self.affinity
            && Affinity::of(CALLER).as_ref() != Ok(affinity)
        {
            affinity.apply();
        }
        if !self.is_callers_priority() {
            if let Some(policy) = self.policy {
                policy.apply();
            }
            if let Some(niceness) = self.niceness {
                kernel::set_niceness(niceness);
            }
        }
        arch::set_float_mode(self.float_mode);
        HAS_BASELINE.replace(true);
    }

    fn is_callers_priority(&self) -> bool {
        kernel::niceness(CALLER).ok() == self.niceness && Policy::of(CALLER).ok() == self.policy
    }
}

/// Starts one of the runtime's own threads, with the baseline and with every signal blocked.
pub(crate) fn spawn_thread(
    name: &'static CStr,
    body: impl FnOnce() + Send + 'static,
) -> Result<(), Errno> {
    thread::spawn(name, || {
        if let Some(baseline) = BASELINE.get() {
            baseline.apply_to_caller();
        }

        body();
    })
}

/// Gives the baseline and the main thread's signal mask to the calling thread, which has been
/// started for one task.
pub(crate) fn apply() {
    if let Some(baseline) = BASELINE.get() {
        baseline.apply_to_caller();
    }
    main_mask::signal_mask().apply(libc::SIG_SETMASK);
}

/// Whether a thread that the caller starts could reach the baseline. It could not if it inherited a
/// lower priority, because an unprivileged thread may not raise its own.
pub(crate) fn can_start_threads() -> bool {
    HAS_BASELINE.get() || BASELINE.get().is_none_or(Baseline::is_callers_priority)
}
