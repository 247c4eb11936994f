//! Stops a virtual thread that has kept its carrier for too long.
//!
//! 1. The monitor finds a turn that lasts while other tasks wait, and
//!    [requests](Preempter::request) its end. That arms a timer on the carrier's CPU clock.
//! 2. At the kernel's next tick, the timer's signal interrupts the task, and [`on_tick`] runs.
//! 3. If the task is at a *safe point*, it yields from inside the handler. Otherwise it yields at
//!    the end of its next shim, or at a later tick.
//!
//! A task is at a safe point if a blocking call could park it there, it is not in
//! [`system_code`], and [`safe_point`] has no objection.
//!
//! The signal is the one that glibc reserves for `setuid`. A program can neither block it, wait for
//! it nor install a handler for it through libc, and debuggers know to pass it on in silence.

use super::raw_task::current::{self, Current};
use crate::arch;
use crate::fibre::{self, signal_frame};
use crate::settings::{Preemption, config};
use crate::signal;
use crate::sys::cpu_timer::{CpuTimer, FastTimer};
use crate::sys::{Errno, fork, host::host_local, kernel, safe_point, system_code};
use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

/// How often the stress mode preempts, in time that a carrier spends in user mode.
const STRESS_PERIOD: Duration = Duration::from_micros(100);

/// How much more CPU time a turn may use once it has been asked to end. A turn that has lasted only
/// because its carrier had no CPU ends within this time, and so gets no signal.
const GRACE: Duration = Duration::from_micros(500);

static IS_ON: AtomicBool = AtomicBool::new(false);
static PREEMPTIONS: AtomicU64 = AtomicU64::new(0);

host_local! {
    /// Null unless this OS thread has a [`Registration`].
    static OWN: *const Preempter = ptr::null();
}

/// Turns preemption on, if the settings and the kernel allow it. The credential signal must have
/// been rerouted.
pub(super) fn start() {
    if config().preemption != Preemption::Off && CpuTimer::is_harmless() {
        safe_point::PREEMPT.get_or_init(|| preempt);
        fibre::share_credential_signal_with_timers(on_tick);
        IS_ON.store(true, Ordering::Release);
    }
}

#[inline]
pub(crate) fn is_on() -> bool {
    IS_ON.load(Ordering::Acquire)
}

pub(super) fn is_stressed() -> bool {
    is_on() && config().preemption == Preemption::Stress
}

pub(crate) fn count() -> u64 {
    PREEMPTIONS.load(Ordering::Relaxed)
}

/// The means to end the turns of one OS thread.
pub(super) struct Preempter {
    pub(super) thread_id: u32,
    /// `None` if preemption is off, or the OS has refused a timer.
    timer: Option<CpuTimer>,
    is_requested: AtomicBool,
    is_rescuer: bool,
}

impl Preempter {
    /// Asks for the end of the present turn, and returns false if there is no way to.
    pub(super) fn request(&self) -> bool {
        let Some(timer) = &self.timer else { return false };
        if !self.is_requested.swap(true, Ordering::Relaxed) {
            timer.arm(GRACE);
        }
        true
    }

    /// Withdraws a request that was meant for an earlier turn.
    #[inline]
    pub(super) fn begin_turn(&self) {
        if self.is_requested.load(Ordering::Relaxed) {
            self.withdraw_request();
        }
    }

    #[cold]
    fn withdraw_request(&self) {
        // The timer stops first. A request that comes in between is then made again at the
        // monitor's next tick.
        if let Some(timer) = &self.timer
            && !is_stressed()
        {
            timer.disarm();
        }
        self.is_requested.store(false, Ordering::Relaxed);
    }

    fn wants_turn_to_end(&self) -> bool {
        self.is_requested.load(Ordering::Relaxed) || is_stressed()
    }
}

/// Lets the tasks that this OS thread runs be preempted, for as long as it lives.
pub(super) struct Registration {
    pub(super) preempter: Arc<Preempter>,
    _stress_timer: Option<FastTimer>,
}

impl Registration {
    pub(super) fn for_carrier() -> Self {
        Self::new(false)
    }

    pub(super) fn for_rescuer() -> Self {
        Self::new(true)
    }

    fn new(is_rescuer: bool) -> Self {
        // This allocates, so it cannot wait for the first turn: that task may have been preempted
        // with the allocator's lock.
        fibre::prepare_host();
        let timer = is_on().then(|| CpuTimer::new(fibre::CREDENTIAL_SIGNAL).ok()).flatten();
        let preempter = Arc::new(Preempter {
            thread_id: kernel::thread_id(),
            timer,
            is_requested: AtomicBool::new(false),
            is_rescuer,
        });
        OWN.replace(Arc::as_ptr(&preempter));
        let mut stress_timer = None;
        if is_stressed() {
            // Where this is refused, the stress mode has only the kernel's ticks.
            stress_timer = FastTimer::start(fibre::CREDENTIAL_SIGNAL, STRESS_PERIOD).ok();
            preempter.request();
        }
        Self { preempter, _stress_timer: stress_timer }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        OWN.replace(ptr::null());
        std::sync::atomic::compiler_fence(Ordering::SeqCst);
    }
}

/// Shows `f` this OS thread's preempter, if it has one.
fn with_own<R>(f: impl FnOnce(&Preempter) -> R) -> Option<R> {
    // A guard would run deferred handlers as it is dropped, and we may be on the signal stack.
    let was_disabled = safe_point::set_disabled(true);
    // SAFETY: the pointer is cleared before the registration lets go of it, on this same thread.
    let result = unsafe { OWN.get_while_disabled().as_ref() }.map(f);
    safe_point::set_disabled(was_disabled);
    result
}

/// The handler of the timers' signal.
///
/// # Safety
/// `context` must be the handler's own, and every signal must be blocked.
unsafe fn on_tick(context: *mut libc::ucontext_t) {
    let is_wanted = with_own(|preempter| {
        let is_wanted = preempter.wants_turn_to_end();
        if is_wanted && let Some(timer) = &preempter.timer {
            // This tick may find no safe point. If it does, the next signal finds nothing to do.
            timer.arm(GRACE);
        }
        is_wanted
    });
    if is_wanted != Some(true) || current::owner().is_none() {
        return;
    }
    safe_point::note_tick();
    // SAFETY: the context is ours, and no frame up to the handler's has anything to drop.
    unsafe {
        if !system_code::contains(arch::interrupted_instruction(context))
            && safe_point::is_allowed()
            && preemptible_task().is_some()
        {
            signal_frame::continue_at_safe_point(context);
        }
    }
}

/// The calling task, if it could park, is not in virtual time, and is not running a confined task.
fn preemptible_task() -> Option<Current> {
    let is_in_confined_task = current::task().is_some_and(Current::is_confined);
    current::virtual_thread()
        .filter(|task| !is_in_confined_task && task.with_route(|route| route.clock().is_none()))
}

/// Yields if that is wanted and possible, and says whether it has. The caller is at a safe point as
/// far as [`safe_point`] can tell.
fn preempt() -> bool {
    let Some(task) = preemptible_task() else { return false };
    safe_point::forget_pending();
    let Some(true) = with_own(Preempter::wants_turn_to_end) else { return false };
    let errno = Errno::last();
    // The child of a `vfork` has its parent's thread-locals, and must not run its parent's tasks.
    if fork::is_any_child() {
        return false;
    }
    if with_own(|preempter| preempter.is_requested.load(Ordering::Relaxed)) == Some(true) {
        task.header().cpu_usage.mark_cpu_bound();
    }
    PREEMPTIONS.fetch_add(1, Ordering::Relaxed);
    // The task may be on its way into a call that changes its mask, or out of one.
    signal::host::note_mask_change();
    task.yield_preempted();
    signal::host::note_mask_change();
    with_own(|preempter| safe_point::note_new_turn(preempter.is_rescuer));
    errno.set();
    true
}
