//! A dump on request from outside the process.

use super::dump;
use crate::sys::signal::{self, SIGNALS};
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

/// The form of a dump that a signal asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// As [`Dump`](crate::diagnostics::Dump) displays.
    Text,
    /// As [`Dump::to_json`](crate::diagnostics::Dump::to_json) gives, on one line.
    Json,
}

/// Which signals ask for JSON. There is no lock here that a forked child could inherit.
static ASKS_FOR_JSON: [AtomicBool; SIGNALS] = [const { AtomicBool::new(false) }; _];
/// The process that has the thread which prints. A forked child lacks its parent's.
static PRINTING_PROCESS: AtomicU32 = AtomicU32::new(0);

/// Prints a [`dump`] to standard error whenever the process gets `signal`, such as `SIGQUIT` (3).
///
/// It replaces that signal's handler, and keeps one thread waiting. A forked child must call this
/// again. With `FIBRELOOM_TRACE` set, the signal also writes the trace so far.
///
/// # Errors
/// If the signal is not one that a process can go on after, which on Windows is any, or if the
/// thread cannot start.
pub fn dump_on_signal(signal: i32, format: Format) -> io::Result<()> {
    if !signal::can_be_caught(signal) {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("signal {signal} cannot ask for a dump"),
        ));
    }
    if PRINTING_PROCESS.swap(std::process::id(), Ordering::Relaxed) != std::process::id() {
        signal::forget_waiter();
        crate::with_os_threads(|| {
            std::thread::Builder::new().name("fibreloom-dump".into()).spawn(print_when_asked)
        })
        .inspect_err(|_| PRINTING_PROCESS.store(0, Ordering::Relaxed))?;
    }
    ASKS_FOR_JSON[signal as usize].store(format == Format::Json, Ordering::SeqCst);
    signal::catch(signal)
}

fn print_when_asked() {
    loop {
        let signal = signal::next();
        let is_json = ASKS_FOR_JSON[signal].load(Ordering::SeqCst);
        let text = if is_json { dump().to_json() + "\n" } else { dump().to_string() };
        let _ = signal::unlocked_stderr().and_then(|mut stderr| stderr.write_all(text.as_bytes()));
        #[cfg(target_os = "linux")]
        super::trace::requested::write();
    }
}
