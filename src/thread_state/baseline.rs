//! The state of the runtime's own threads.
//!
//! A new thread inherits from its creator, and any caller may happen to create one of ours. So our
//! threads reset their affinity and priority to a *baseline*. That is the monitor's, which starts
//! with the main thread's, and follows an operator who moves every thread. [Rights](rights) cannot
//! be reset, so a caller whose rights differ leaves the creating to the monitor.

use super::kernel::{self, Affinity, CALLER, Capabilities, Policy, Sandbox};
use super::rights;
use crate::arch;
use crate::sys::kernel::{process_id, thread_id};
use crate::sys::{Errno, Lock, host::host_local, thread};
use std::ffi::{CStr, c_int};
use std::num::NonZero;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// What can be read of any thread. A field is `None` if a sandbox has refused to tell us.
#[derive(Clone, PartialEq)]
struct Snapshot {
    affinity: Option<Affinity>,
    policy: Option<Policy>,
    niceness: Option<c_int>,
    capabilities: Option<Capabilities>,
}

/// What the thread that started the runtime had then.
struct Origin {
    sandbox: Sandbox,
    capabilities: Option<Capabilities>,
    float_mode: u64,
}

static ORIGIN: OnceLock<Origin> = OnceLock::new();
/// The monitor's id, or zero until it has taken the main thread's state.
static MONITOR: AtomicU32 = AtomicU32::new(0);
/// The baseline as it was last read, which spares a caller that has it half of the system calls.
static LAST_READ: Lock<Option<Snapshot>> = Lock::new(None);

host_local! {
    static HAS_BASELINE: bool = false;
}

host_local! {
    static IS_SHARED: bool = false;
}

impl Snapshot {
    fn of(thread: u32) -> Self {
        Self {
            affinity: Affinity::of(thread).ok(),
            policy: Policy::of(thread).ok(),
            niceness: kernel::niceness(thread).ok(),
            capabilities: Capabilities::of(thread).ok(),
        }
    }

    fn of_baseline() -> Self {
        match MONITOR.load(Ordering::Acquire) {
            // The monitor has the rights of the thread that starts it, which may not be `main`.
            0 => Self {
                capabilities: ORIGIN.get().and_then(|origin| origin.capabilities),
                ..Self::of(process_id())
            },
            monitor => Self::of(monitor),
        }
    }

    fn has_priority_of(&self, other: &Self) -> bool {
        (self.policy, self.niceness) == (other.policy, other.niceness)
    }
}

/// Call this on the thread that starts the runtime, before it starts a thread.
pub(crate) fn record() {
    ORIGIN.get_or_init(|| Origin {
        sandbox: Sandbox::current(),
        capabilities: Capabilities::of(CALLER).ok(),
        float_mode: arch::float_mode(),
    });
    rights::give_to_runtime();
}

/// The monitor calls this as it starts.
pub(crate) fn become_reference() {
    MONITOR.store(thread_id(), Ordering::Release);
}

/// A thread that has the baseline.
pub(crate) fn reference_thread() -> u32 {
    match MONITOR.load(Ordering::Acquire) {
        0 => process_id(),
        monitor => monitor,
    }
}

/// How many cores the main thread may use, whichever thread asks.
pub(crate) fn cores() -> usize {
    let count = || std::thread::available_parallelism().map_or(1, NonZero::get);
    match (Affinity::of(CALLER), Affinity::of(process_id())) {
        (Ok(own), Ok(mains)) if own != mains => {
            mains.apply();
            let cores = count();
            own.apply();
            cores
        }
        _ => count(),
    }
}

/// Gives the baseline to the calling thread, which is new.
pub(crate) fn apply() {
    let Some(origin) = ORIGIN.get() else { return };
    let (own, baseline) = (Snapshot::of(CALLER), Snapshot::of_baseline());
    if own.affinity != baseline.affinity
        && let Some(affinity) = &baseline.affinity
    {
        affinity.apply();
    }
    if !own.has_priority_of(&baseline) {
        if let Some(policy) = baseline.policy {
            policy.apply();
        }
        if let Some(niceness) = baseline.niceness {
            kernel::set_niceness(niceness);
        }
    }
    arch::set_float_mode(origin.float_mode);
    HAS_BASELINE.replace(true);
}

/// Starts one of the runtime's own threads, with the baseline and with every signal blocked.
pub(crate) fn spawn_thread(
    name: &'static CStr,
    body: impl FnOnce() + Send + 'static,
) -> Result<(), Errno> {
    let inherited = rights::own();
    thread::spawn(name, move || {
        rights::inherit(inherited);
        apply();
        IS_SHARED.replace(true);
        body();
    })
}

/// Whether the calling OS thread works for many tasks.
pub(crate) fn is_on_shared_thread() -> bool {
    IS_SHARED.get()
}

/// Whether the caller has the runtime's rights, and `matches` holds between its state and the
/// baseline. Reading the state also finds the usual changes that no shim has seen.
fn compare_caller(matches: fn(&Snapshot, &Snapshot) -> bool) -> bool {
    if !rights::own().are_runtimes()
        || ORIGIN.get().is_some_and(|origin| origin.sandbox != Sandbox::current())
    {
        return false;
    }
    let own = Snapshot::of(CALLER);
    if LAST_READ.lock().as_ref().is_some_and(|baseline| matches(&own, baseline)) {
        return true;
    }
    let baseline = Snapshot::of_baseline();
    let is_match = matches(&own, &baseline);
    *LAST_READ.lock() = Some(baseline);
    is_match
}

/// Whether a thread that the caller starts could reach the baseline. It could not if it inherited
/// other rights or a lower priority, because an unprivileged thread may not raise its own.
pub(crate) fn can_start_threads() -> bool {
    if HAS_BASELINE.get() {
        return rights::own().are_runtimes();
    }
    compare_caller(|own, baseline| {
        own.has_priority_of(baseline) && own.capabilities == baseline.capabilities
    })
}

/// Whether a carrier has all that a new thread would inherit from the caller.
pub(crate) fn is_callers() -> bool {
    compare_caller(|own, baseline| own == baseline)
}
