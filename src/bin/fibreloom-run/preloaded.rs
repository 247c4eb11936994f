//! What the launcher does inside the program.

use super::{dump_on, stats};
use std::fs::{self, DirBuilder};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, io, process};

/// Each holds the id of the process that it is meant for, and a number. Those that are forked from
/// that process follow it too, until they run another program.
pub(super) const STATS: &str = "FIBRELOOM_RUN_STATS";
pub(super) const DUMP_ON: &str = "FIBRELOOM_RUN_DUMP_ON";

fn option(variable: &str) -> Option<i32> {
    env::var(variable).ok()?.strip_prefix(&format!("{} ", process::id()))?.parse().ok()
}

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        // SAFETY: this file is loaded only as a program or through `LD_PRELOAD`.
        unsafe { fibreloom::__note_preloaded() };
        stats::on_load(option(STATS).is_some());
        dump_on::on_load(option(DUMP_ON));
    }
    on_load
};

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
