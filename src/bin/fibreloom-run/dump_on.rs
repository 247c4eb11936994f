//! `--dump-on`, in the program and in each process that it forks.

use super::next::Next;
use fibreloom::diagnostics::{self, Format};
use std::ffi::c_int;
use std::sync::OnceLock;
use std::{mem, ptr};

/// The signal, and the address of our handler for it.
static CAUGHT: OnceLock<(c_int, usize)> = OnceLock::new();
static FORK: Next = Next::new(c"fork");
static DAEMON: Next = Next::new(c"daemon");

pub(super) fn on_load(signal: Option<c_int>) {
    FORK.address();
    if let Some(signal) = signal {
        listen(signal);
        CAUGHT.get_or_init(|| (signal, handler_of(signal)));
    }
}

/// Starts the thread that prints. It takes this signal alone, since the program may mean to block
/// any other in all its threads.
fn listen(signal: c_int) {
    // SAFETY: the sets are ours, and the calls fill them in before they are read.
    let outcome = unsafe {
        let (mut others, mut before) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut others);
        libc::sigdelset(&mut others, signal);
        libc::pthread_sigmask(libc::SIG_SETMASK, &others, &mut before);
        let outcome = diagnostics::dump_on_signal(signal, Format::Text);
        libc::pthread_sigmask(libc::SIG_SETMASK, &before, ptr::null_mut());
        outcome
    };
    if let Err(error) = outcome {
        eprintln!("fibreloom-run: {error}");
    }
}

fn handler_of(signal: c_int) -> usize {
    // SAFETY: a zeroed action is valid, and the call only writes it.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction
    }
}

/// Gives a new process its own thread to print, unless the program has taken the signal for itself.
/// A `pthread_atfork` handler could not, since it may run before the allocator's own.
fn after_fork(result: c_int) -> c_int {
    if let Some(&(signal, ours)) = CAUGHT.get()
        && result == 0
        && handler_of(signal) == ours
    {
        listen(signal);
    }
    result
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fork() -> libc::pid_t {
    // SAFETY: that is the function's signature, and the caller keeps its contract.
    after_fork(unsafe {
        mem::transmute::<*mut libc::c_void, unsafe extern "C" fn() -> c_int>(FORK.address())()
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn daemon(keeps_directory: c_int, keeps_streams: c_int) -> c_int {
    type Daemon = unsafe extern "C" fn(c_int, c_int) -> c_int;
    // SAFETY: that is the function's signature, and the caller keeps its contract.
    after_fork(unsafe {
        mem::transmute::<*mut libc::c_void, Daemon>(DAEMON.address())(
            keeps_directory,
            keeps_streams,
        )
    })
}
