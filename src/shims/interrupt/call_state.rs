//! Whether a virtual pthread is inside a shim, and whether `pthread_cancel` or a signal's handler
//! has ended that call.
//!
//! `pthread_cancel` unwinds the thread, but the runtime's frames cannot be unwound. So a wait only
//! gives up, and the thread exits from the shim's outermost frame.
//!
//! ```text
//!  Outside <--a shim--> Inside --a handler has run--> Restartable, or Interrupted
//!     |                   '--a wait sees a cancellation--> Cancelled
//!     '--pthread_exit, or the routine's return--> Exiting
//! ```

use super::pending;
use crate::shims::virtual_pthread::{self, Thread};
use crate::sys::{Errno, gate};
use libc::{c_int, c_void};
use std::cell::Cell;
use std::sync::atomic::Ordering;

const PTHREAD_CANCELED: *mut c_void = usize::MAX as _;
const CANCEL_ENABLE: c_int = 0;
const CANCEL_DISABLE: c_int = 1;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum CallState {
    Outside,
    Inside,
    Restartable,
    Interrupted,
    Cancelled,
    Exiting,
}

thread_local! {
    static CALL: Cell<CallState> = const { Cell::new(CallState::Outside) };
    /// Whether signals have come during the call. If they end it they are raised afterwards, when a
    /// handler can jump away without leaving a wait's nodes linked.
    static HAS_SIGNALS: Cell<bool> = const { Cell::new(false) };
}

unsafe extern "C" {
    fn pthread_setcancelstate(state: c_int, before: *mut c_int) -> c_int;
}

#[cfg(panic = "unwind")]
unsafe extern "C-unwind" {
    #[link_name = "pthread_exit"]
    fn exit_thread(value: *mut c_void) -> !;
}

#[cfg(not(panic = "unwind"))]
#[allow(
    clashing_extern_declarations,
    reason = "where panics abort, saying that it unwinds would abort too"
)]
unsafe extern "C" {
    #[link_name = "pthread_exit"]
    fn exit_thread(value: *mut c_void) -> !;
}

/// Whether the shim of this name is a cancellation point. Each that calls such a shim must be one
/// too.
pub(crate) const fn is_cancellation_point(name: &str) -> bool {
    matches!(
        name.as_bytes(),
        b"sleep"
            | b"usleep"
            | b"nanosleep"
            | b"clock_nanosleep"
            | b"thrd_sleep"
            | b"pause"
            | b"read"
            | b"readv"
            | b"__read_chk"
            | b"eventfd_read"
            | b"write"
            | b"writev"
            | b"eventfd_write"
            | b"recv"
            | b"recvfrom"
            | b"recvmsg"
            | b"recvmmsg"
            | b"__recv_chk"
            | b"__recvfrom_chk"
            | b"send"
            | b"sendto"
            | b"sendmsg"
            | b"sendmmsg"
            | b"accept"
            | b"accept4"
            | b"connect"
            | b"poll"
            | b"ppoll"
            | b"__poll_chk"
            | b"__ppoll_chk"
            | b"select"
            | b"pselect"
            | b"epoll_wait"
            | b"epoll_pwait"
            | b"epoll_pwait2"
            | b"fsync"
            | b"fdatasync"
            | b"pthread_cond_wait"
            | b"pthread_cond_timedwait"
            | b"pthread_cond_clockwait"
            | b"cnd_wait"
            | b"cnd_timedwait"
            | b"sem_wait"
            | b"sem_timedwait"
            | b"sem_clockwait"
            | b"pthread_join"
            | b"pthread_timedjoin_np"
            | b"pthread_clockjoin_np"
            | b"thrd_join"
            | b"wait"
            | b"wait3"
            | b"wait4"
            | b"waitpid"
            | b"waitid"
            | b"sigwait"
            | b"sigsuspend"
            | b"sigwaitinfo"
            | b"sigtimedwait"
            | b"pthread_testcancel"
    )
}

/// Whether the thread has been cancelled and has cancellation enabled. glibc keeps that setting,
/// and the only way to read it is to change it.
fn must_exit(thread: &Thread) -> bool {
    let mut state = CANCEL_DISABLE;
    // SAFETY: the word is valid for the write, and the state is put back.
    thread.is_cancelled.load(Ordering::Acquire)
        && unsafe {
            pthread_setcancelstate(CANCEL_DISABLE, &mut state);
            pthread_setcancelstate(state, &mut 0);
            state == CANCEL_ENABLE
        }
}

/// Makes a call that is a cancellation point. No frame above it may have anything to drop.
#[inline(never)]
pub(crate) fn at_point<R: Copy>(call: impl FnOnce() -> R + Copy) -> R {
    let thread = virtual_pthread::current()
        .filter(|_| CALL.get() == CallState::Outside && !gate::is_closed());
    let Some(thread) = thread else { return call() };
    if !must_exit(thread) {
        CALL.set(CallState::Inside);
        let result = call();
        if CALL.replace(CallState::Outside) != CallState::Cancelled {
            deliver_deferred();
            return result;
        }
    }
    // SAFETY: the program has asked for the thread to be unwound from here.
    unsafe { exit_thread(PTHREAD_CANCELED) }
}

/// Leaves pending signals to be delivered when the present call ends. It returns false if the
/// caller is not at a cancellation point, and must deliver them itself.
pub(crate) fn defer_signals() -> bool {
    HAS_SIGNALS.set(!matches!(CALL.get(), CallState::Outside | CallState::Exiting));
    HAS_SIGNALS.get()
}

fn deliver_deferred() {
    if HAS_SIGNALS.replace(false) {
        let errno = Errno::last();
        if let Some(thread) = virtual_pthread::current() {
            pending::deliver(thread);
        }
        errno.set();
    }
}

/// Whether a wait has given up for a cancellation, so that its call must take nothing more.
pub(crate) fn has_given_up() -> bool {
    CALL.get() == CallState::Cancelled
}

/// Returns true if a wait must give up because of `pthread_cancel`. From then on, the thread exits
/// when its shim returns.
pub(crate) fn observe_cancellation() -> bool {
    deliver_deferred();
    let is_at_point = !matches!(CALL.get(), CallState::Outside | CallState::Exiting);
    let is_cancelled = is_at_point && virtual_pthread::current().is_some_and(must_exit);
    if is_cancelled {
        CALL.set(CallState::Cancelled);
    }
    is_cancelled
}

/// Like [`observe_cancellation`], and also returns true if a signal's handler ends the call. A call
/// that `restarts` goes on after a handler that has `SA_RESTART`.
pub(super) fn observe_interruption(restarts: bool) -> bool {
    CALL.get() != CallState::Outside && observe_interruption_at_point(restarts)
}

#[cold]
fn observe_interruption_at_point(restarts: bool) -> bool {
    let ends_call =
        |signal| pending::handler_restarts(signal).is_some_and(|handler| !(handler && restarts));
    HAS_SIGNALS.get()
        && virtual_pthread::current()
            .is_some_and(|thread| pending::each(pending::due(thread)).any(ends_call))
        || observe_cancellation()
        || CALL.get() == CallState::Interrupted
        || CALL.get() == CallState::Restartable && !restarts
}

/// The signal's handler is about to run.
pub(crate) fn note_handler(signal: c_int) {
    if CALL.get() != CallState::Outside {
        let restarts = pending::handler_restarts(signal) == Some(true);
        CALL.set(CALL.get().max(if restarts {
            CallState::Restartable
        } else {
            CallState::Interrupted
        }));
    }
}

/// A `longjmp` is taken to leave the call.
pub(crate) fn note_jump() {
    if CALL.get() != CallState::Exiting {
        CALL.set(CallState::Outside);
    }
}

/// Notes that the thread is exiting, so that nothing cancels it again. It returns false if it was
/// already.
pub(crate) fn begin_exit() -> bool {
    CALL.replace(CallState::Exiting) != CallState::Exiting
}

pub(crate) fn is_exiting() -> bool {
    CALL.get() == CallState::Exiting
}
