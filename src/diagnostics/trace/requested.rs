//! The trace that `FIBRELOOM_TRACE` asks for, which lasts as long as the process.

use super::capture::Trace;
use crate::diagnostics::text::one_line;
use crate::scheduler::{self, recording::Recording};
use crate::sys::{fork, moment::Moment, signal};
use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};

static REQUESTED: OnceLock<(PathBuf, Recording, Moment)> = OnceLock::new();

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        let Some(path) = std::env::var_os("FIBRELOOM_TRACE").filter(|it| !it.is_empty()) else {
            return;
        };
        // SAFETY: it only reads a value. Whoever runs a set-uid program must not name its files.
        if unsafe { libc::getauxval(libc::AT_SECURE) } == 0 {
            // The program may change its directory before it exits.
            let path = std::path::absolute(&path).unwrap_or(path.into());
            let threads = std::thread::available_parallelism().map_or(1, usize::from);
            REQUESTED.get_or_init(|| (path, Recording::begin(threads), Moment::now()));
            // SAFETY: the function takes no arguments, and does not unwind.
            unsafe { libc::atexit(write_at_exit) };
        }
    }
    on_load
};

/// Writes the two files, if they were asked for and this process has a runtime.
pub(in crate::diagnostics) fn write() {
    write_unless_exiting(false);
}

extern "C" fn write_at_exit() {
    write_unless_exiting(true);
}

/// No write may follow that of `exit`, since it would empty the files and then die with the process.
fn write_unless_exiting(is_last: bool) {
    static IS_EXITING: Mutex<bool> = Mutex::new(false);
    let Some((pattern, recording, start)) = REQUESTED.get() else { return };
    if !scheduler::is_started() || fork::is_any_child() {
        return;
    }
    let mut is_exiting = IS_EXITING.lock().unwrap_or_else(PoisonError::into_inner);
    if *is_exiting {
        return;
    }
    *is_exiting = is_last;
    let (trace, path) = (Trace::of(recording, *start), with_process_id(pattern));
    save(&path, |file| trace.write_json(file));
    let mut profile = path.into_os_string();
    profile.push(".folded");
    save(profile.as_ref(), |file| trace.write_wait_profile(file));
}

/// Puts the process's id in the place of each `%p`.
fn with_process_id(pattern: &Path) -> PathBuf {
    let (mut rest, mut path) = (pattern.as_os_str().as_bytes(), Vec::new());
    while let Some(at) = rest.windows(2).position(|pair| pair == b"%p") {
        path.extend(rest[..at].iter().chain(std::process::id().to_string().as_bytes()));
        rest = &rest[at + 2..];
    }
    path.extend(rest);
    OsString::from_vec(path).into()
}

fn save(path: &Path, write: impl FnOnce(&File) -> io::Result<()>) {
    let saved =
        File::options().write(true).create(true).truncate(false).open(path).and_then(|file| {
            // Processes that share the name take turns. A pipe can be neither locked nor emptied.
            let _ = file.lock().and_then(|()| file.set_len(0));
            write(&file)
        });
    if let Err(error) = saved {
        let line = format!(
            "fibreloom: FIBRELOOM_TRACE: cannot write {}: {error}\n",
            one_line(path.display())
        );
        let _ = signal::unlocked_stderr().and_then(|mut stderr| stderr.write_all(line.as_bytes()));
    }
}
