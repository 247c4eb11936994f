//! Finds the program, and checks that a preloaded library will reach it.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::{env, io};

/// An exit status, and why.
pub(super) struct Failure(pub(super) i32, pub(super) String);

pub(super) fn find(name: &OsStr) -> Result<PathBuf, Failure> {
    let is_program =
        |path: &PathBuf| path.metadata().is_ok_and(|it| it.is_file() && it.mode() & 0o111 != 0);
    let path = match name.as_bytes().contains(&b'/') {
        true => Some(PathBuf::from(name)).filter(|path| path.exists()),
        false => {
            let folders = env::var_os("PATH").unwrap_or("/bin:/usr/bin".into());
            env::split_paths(&folders)
                .map(|folder| Path::new(".").join(folder).join(name))
                .find(is_program)
        }
    };
    path.ok_or_else(|| Failure(127, format!("{} was not found", name.display())))
}

/// Why the launcher cannot be preloaded into a program.
#[derive(Clone, Copy)]
pub(super) enum Obstacle {
    Privileged,
    Static,
    Musl,
    OtherCpu,
}

impl Obstacle {
    pub(super) fn of(path: &Path) -> Option<Self> {
        // A program that cannot be read may still run.
        obstacle(path).unwrap_or(None)
    }

    pub(super) fn describe(self) -> &'static str {
        match self {
            Self::Privileged => {
                "is set-uid, set-gid or has file capabilities, and the loader preloads nothing into such a program"
            }
            Self::Static => "is statically linked",
            Self::Musl => "is linked against musl, not glibc",
            Self::OtherCpu => "is for another kind of CPU",
        }
    }

    /// Whether the program's loader would try to preload the launcher, and fail.
    pub(super) fn trips_over_launcher(self) -> bool {
        matches!(self, Self::Musl | Self::OtherCpu)
    }
}

/// Whether running the program would give the caller more rights.
fn is_privileged(path: &Path) -> io::Result<bool> {
    let (file, c_path) = (path.metadata()?, CString::new(path.as_os_str().as_bytes())?);
    // SAFETY: both strings end in a zero, and the call only asks for the value's size.
    let has_capabilities = unsafe {
        libc::getuid() != 0
            && libc::getxattr(
                c_path.as_ptr(),
                c"security.capability".as_ptr(),
                std::ptr::null_mut(),
                0,
            ) > 0
    };
    Ok(file.is_file() && (file.mode() & (libc::S_ISUID | libc::S_ISGID) != 0 || has_capabilities))
}

fn obstacle(path: &Path) -> io::Result<Option<Obstacle>> {
    const ELF_64_LITTLE_ENDIAN: &[u8] = b"\x7fELF\x02\x01";
    if is_privileged(path)? {
        return Ok(Some(Obstacle::Privileged));
    }
    let file = File::open(path)?;
    let bytes = |at: u64, length: u64| {
        let mut bytes = vec![0; length.min(4096) as usize];
        file.read_exact_at(&mut bytes, at).map(|()| bytes)
    };
    let number = |at, length| {
        io::Result::Ok(bytes(at, length)?.iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte)))
    };
    match &*bytes(0, 6)? {
        ELF_64_LITTLE_ENDIAN => {}
        other => return Ok(other.starts_with(b"\x7fELF").then_some(Obstacle::OtherCpu)),
    }
    let (headers, size, count) = (number(32, 8)?, number(54, 2)?, number(56, 2)?);
    for header in (0..count).map(|index| headers.saturating_add(index * size)) {
        if number(header, 4)? == libc::PT_INTERP.into() {
            let loader = bytes(number(header + 8, 8)?, number(header + 32, 8)?)?;
            return Ok(String::from_utf8_lossy(&loader)
                .contains("ld-musl")
                .then_some(Obstacle::Musl));
        }
    }
    Ok(Some(Obstacle::Static))
}
