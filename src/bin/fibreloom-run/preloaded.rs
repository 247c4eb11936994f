//! What the launcher does inside the program.

use fibreloom::diagnostics::{self, Format};
use std::fs::{self, DirBuilder, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::{self, Write};
use std::os::fd::FromRawFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::{env, process};

/// Each holds the id of the one process that it is meant for, and a number.
pub(super) const STATS: &str = "FIBRELOOM_RUN_STATS";
pub(super) const DUMP_ON: &str = "FIBRELOOM_RUN_DUMP_ON";

/// Programs may close their standard error before our handler runs.
static STATS_OUTPUT: OnceLock<File> = OnceLock::new();

fn option(variable: &str) -> Option<i32> {
    env::var(variable).ok()?.strip_prefix(&format!("{} ", process::id()))?.parse().ok()
}

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        // SAFETY: this file is loaded only as a program or through `LD_PRELOAD`. The descriptor is
        // new.
        unsafe {
            fibreloom::__note_preloaded();
            let copy =
                option(STATS).map(|_| libc::fcntl(libc::STDERR_FILENO, libc::F_DUPFD_CLOEXEC, 200));
            if let Some(copy) = copy.filter(|&copy| copy >= 0) {
                STATS_OUTPUT.get_or_init(|| File::from_raw_fd(copy));
                libc::atexit(print_stats);
            }
        }
        if let Some(Err(error)) =
            option(DUMP_ON).map(|signal| diagnostics::dump_on_signal(signal, Format::Text))
        {
            eprintln!("fibreloom-run: {error}");
        }
    }
    on_load
};

extern "C" fn print_stats() {
    if let Some(mut output) = STATS_OUTPUT.get().filter(|_| option(STATS).is_some()) {
        let metrics = diagnostics::metrics();
        let mut line = format!(
            "fibreloom-run: {} threads ran as virtual threads on at most {} OS threads, and {} as OS threads; {} hand-offs, {} steals",
            metrics.threads_made_virtual,
            metrics.peak_threads,
            metrics.threads_left_real,
            metrics.handoffs,
            metrics.steals
        );
        for (call, count) in &metrics.pins_by_call {
            line += &format!("; {count} pinned by {call}");
        }
        line.push('\n');
        let _ = output.write_all(line.as_bytes());
    }
}

/// AddressSanitizer refuses to start unless it is the first library, in case another replaces
/// `malloc`. We do not, and pass every call on to it.
#[unsafe(no_mangle)]
extern "C" fn __asan_default_options() -> *const std::ffi::c_char {
    c"verify_asan_link_order=0".as_ptr()
}

/// Gives a plain name for `own`, in a folder that only this user can change.
pub(super) fn link_to(own: &Path) -> io::Result<PathBuf> {
    // SAFETY: it has no preconditions.
    let user = unsafe { libc::geteuid() };
    let (folder, mut hasher) =
        (PathBuf::from(format!("/tmp/fibreloom-run-{user}")), DefaultHasher::new());
    let _ = DirBuilder::new().mode(0o700).create(&folder);
    let found = fs::symlink_metadata(&folder)?;
    if !found.is_dir() || found.uid() != user || found.mode() & 0o022 != 0 {
        return Err(io::Error::other(format!("{} is not this user's alone", folder.display())));
    }
    own.hash(&mut hasher);
    let link = folder.join(format!("{:x}", hasher.finish()));
    let made = std::os::unix::fs::symlink(own, &link);
    if fs::read_link(&link).is_ok_and(|target| target == own) {
        Ok(link)
    } else {
        made.map(|()| link)
    }
}
