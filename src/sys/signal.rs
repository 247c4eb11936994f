//! Signals that ask for something, which a thread waits for.

use super::moment::Moment;
use super::parker::ThreadParker;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub(crate) const SIGNALS: usize = 65;

/// Only the kernel's own futex may be woken from a handler. Without it the waiter looks this often.
const LOOK: Duration = if cfg!(fibres) { Duration::MAX } else { Duration::from_millis(100) };

static PENDING: [AtomicBool; SIGNALS] = [const { AtomicBool::new(false) }; _];
static WAITER: ThreadParker = ThreadParker::new();

/// Whether a process can catch the signal and go on.
#[cfg(unix)]
pub(crate) fn can_be_caught(signal: i32) -> bool {
    use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP};
    (1..SIGNALS as i32).contains(&signal)
        && ![SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP].contains(&signal)
}

/// The handler that [`catch`] installs. It only touches atomics and the kernel, so it may run
/// anywhere. It is a static so that its address can be compared.
#[cfg(unix)]
pub(crate) static NOTE: extern "C" fn(libc::c_int) = note;

#[cfg(unix)]
extern "C" fn note(signal: libc::c_int) {
    PENDING[signal as usize].store(true, Ordering::Release);
    if LOOK == Duration::MAX {
        WAITER.unpark();
    }
}

/// Has [`next`] give the signal whenever it comes.
#[cfg(unix)]
pub(crate) fn catch(signal: i32) -> io::Result<()> {
    // SAFETY: a zeroed action is valid, and the handler only touches atomics and the kernel.
    let status = unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (NOTE as usize, libc::SA_RESTART);
        libc::sigaction(signal, &action, std::ptr::null_mut())
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Standard error without its lock, which a stuck task may hold.
#[cfg(unix)]
pub(crate) fn unlocked_stderr() -> io::Result<std::fs::File> {
    Ok(std::os::fd::AsFd::as_fd(&io::stderr()).try_clone_to_owned()?.into())
}

#[cfg(not(unix))]
pub(crate) use without_signals::*;

#[cfg(not(unix))]
mod without_signals {
    use std::io::{ErrorKind, Result, Stderr, stderr};

    pub(crate) fn can_be_caught(_: i32) -> bool {
        false
    }

    pub(crate) fn catch(_: i32) -> Result<()> {
        Err(ErrorKind::Unsupported.into())
    }

    pub(crate) fn unlocked_stderr() -> Result<Stderr> {
        Ok(stderr())
    }
}

/// Forgets a thread that was in [`next`] when this process was forked, and what it had to do.
pub(crate) fn forget_waiter() {
    for pending in &PENDING {
        pending.store(false, Ordering::Relaxed);
    }
    WAITER.unpark();
}

/// Blocks until a signal that is caught has come. One thread may call it.
pub(crate) fn next() -> usize {
    loop {
        match PENDING.iter().position(|pending| pending.swap(false, Ordering::Acquire)) {
            Some(signal) => return signal,
            None => WAITER.park(Moment::after(LOOK)),
        }
    }
}
