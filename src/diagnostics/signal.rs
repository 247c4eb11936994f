//! A dump on request from outside the process.

use super::dump;
use crate::sys::clock::Moment;
use crate::sys::futex::ThreadParker;
use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP, c_int};
use parking_lot::Mutex;
use std::io::{self, Write};
use std::sync::atomic::{AtomicBool, Ordering};

const SIGNALS: usize = 65;

/// The form of a dump that a signal asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// As [`Dump`](super::Dump) displays.
    Text,
    /// As [`Dump::to_json`](super::Dump::to_json) gives, on one line.
    Json,
}

static FORMATS: Mutex<Option<[Format; SIGNALS]>> = Mutex::new(None);
static PENDING: [AtomicBool; SIGNALS] = [const { AtomicBool::new(false) }; _];
static PRINTER: ThreadParker = ThreadParker::new();

/// Prints a [`dump`] to standard error whenever the process gets `signal`, such as `SIGQUIT` (3).
///
/// It replaces that signal's handler, and keeps one thread waiting.
///
/// # Errors
/// If the signal is not one that a process can go on after, or if the thread cannot start.
pub fn dump_on_signal(signal: i32, format: Format) -> io::Result<()> {
    if !(1..SIGNALS as c_int).contains(&signal)
        || [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGKILL, SIGSEGV, SIGSTOP].contains(&signal)
    {
        return Err(io::Error::new(
            io::ErrorKind::InvalidInput,
            format!("signal {signal} cannot ask for a dump"),
        ));
    }
    let mut formats = FORMATS.lock();
    if formats.is_none() {
        crate::with_os_threads(|| {
            std::thread::Builder::new().name("fibreloom-dump".into()).spawn(print_when_asked)
        })?;
    }
    formats.get_or_insert([format; SIGNALS])[signal as usize] = format;
    // SAFETY: a zeroed action is valid, and the handler only touches atomics and the kernel.
    let status = unsafe {
        let sa_sigaction = ask as extern "C" fn(c_int) as usize;
        let action =
            libc::sigaction { sa_sigaction, sa_flags: libc::SA_RESTART, ..std::mem::zeroed() };
        libc::sigaction(signal, &action, std::ptr::null_mut())
    };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

extern "C" fn ask(signal: c_int) {
    PENDING[signal as usize].store(true, Ordering::Release);
    PRINTER.unpark();
}

fn print_when_asked() {
    loop {
        PRINTER.park(Moment::NEVER);
        for signal in (0..SIGNALS).filter(|&signal| PENDING[signal].swap(false, Ordering::Acquire))
        {
            let format = FORMATS.lock().map(|formats| formats[signal]);
            let text = if format == Some(Format::Json) {
                dump().to_json() + "\n"
            } else {
                dump().to_string()
            };
            // Not through `stderr()`, whose lock a stuck task may hold.
            if let Ok(copy) = std::os::fd::AsFd::as_fd(&io::stderr()).try_clone_to_owned() {
                let _ = std::fs::File::from(copy).write_all(text.as_bytes());
            }
        }
    }
}
