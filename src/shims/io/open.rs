//! Opening files. A path that the kernel has cached is opened in place, and so is any path
//! while [opens are quick](RecentSpeed).

use super::call::{count_call, off_carrier, on_file};
use super::recent_speed::RecentSpeed;
use crate::scheduler::Reason;
use crate::shims::fd::HeldFile;
use crate::shims::fd::query::{Kind, ready_now, set_status_flags, status_flags};
use crate::shims::polling::{poll_for, poll_or_block};
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::{interrupt, pinning::proc_paths};
use crate::sys::{Errno, gate, syscall};
use libc::{AT_FDCWD, O_CLOEXEC, O_NONBLOCK, c_char, c_int, mode_t};
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

/// A path does not say which file system it leads to, so all opens share this.
static SPEED: RecentSpeed = RecentSpeed::new();

const RESOLVE_CACHED: u64 = 0x20;

const CREAT_FLAGS: c_int = libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC;

#[derive(Clone, Copy)]
struct Open<'a> {
    /// `None` for the working directory.
    directory: Option<&'a HeldFile>,
    path: *const c_char,
    flags: c_int,
    /// The caller's own call, with this directory and these flags.
    original: &'a dyn Fn(RawFd, c_int) -> c_int,
}

/// # Safety
/// `original` must only call libc.
unsafe fn open_in(
    directory: RawFd,
    path: *const c_char,
    flags: c_int,
    original: &dyn Fn(RawFd, *const c_char, c_int) -> c_int,
) -> c_int {
    let open = |path: *const c_char| {
        if !gate::parks() {
            return original(directory, path, flags);
        }
        interrupt::cancellation_point();
        if SPEED.is_high() {
            count_call();
            return SPEED
                .timing(0, || interrupt::blocking_in_libc(|| original(directory, path, flags)));
        }
        let original = &|directory, flags| SPEED.timing(0, || original(directory, path, flags));
        let open = |directory: Option<&HeldFile>| Open { directory, path, flags, original }.make();
        report_int(if directory == AT_FDCWD {
            open(None)
        } else {
            on_file(directory, |held| open(Some(held)))
        })
    };
    let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
    // SAFETY: `original` has the kernel read the path, and the caller never sees what is closed.
    unsafe { proc_paths::opening(path, writes, -1, open, |fd| _ = libc::close(fd)) }
}

/// Takes over a descriptor that the kernel has just made.
fn own(fd: usize) -> OwnedFd {
    // SAFETY: nobody else has the descriptor.
    unsafe { OwnedFd::from_raw_fd(fd as RawFd) }
}

/// The path in these methods is only ever read by the kernel, which checks it.
impl Open<'_> {
    fn in_directory<R>(self, call: impl FnOnce(RawFd) -> R) -> R {
        match self.directory {
            Some(directory) => directory.with_fd(call),
            None => call(AT_FDCWD),
        }
    }

    fn now(self, extra_flags: c_int) -> SysResult {
        self.in_directory(|directory| {
            capture(|| (self.original)(directory, self.flags | extra_flags))
        })
    }

    /// The file's kind, if the kernel can tell without touching a disk or a network.
    fn cached_kind(self) -> Result<Kind, Errno> {
        let how = [(libc::O_PATH | O_CLOEXEC) as u64, 0, RESOLVE_CACHED];
        // SAFETY: see above, and the array has the layout of `open_how`.
        let file = self.in_directory(|directory| unsafe {
            syscall!(SYS_openat2, directory, self.path, how.as_ptr(), size_of_val(&how))
        })?;
        Kind::of(own(file).as_raw_fd())
    }

    fn is_fifo(self) -> bool {
        // SAFETY: see above. Zeroes are a valid `stat`.
        unsafe {
            let mut stat: libc::stat = std::mem::zeroed();
            self.in_directory(|directory| {
                syscall!(SYS_newfstatat, directory, self.path, &raw mut stat, 0)
            })
            .is_ok()
                && stat.st_mode & libc::S_IFMT == libc::S_IFIFO
        }
    }

    fn make(self) -> SysResult {
        let awaits_peer = self.flags & (O_NONBLOCK | libc::O_PATH) == 0
            && self.flags & libc::O_ACCMODE != libc::O_RDWR;
        match self.cached_kind() {
            Ok(Kind::Pipe) if awaits_peer => self.fifo(),
            Ok(_) if self.flags & libc::O_TRUNC == 0 => self.now(0),
            Err(Errno(libc::ENOENT)) if self.flags & libc::O_CREAT == 0 => self.now(0),
            // The open of a FIFO must not block a file helper, because the open of its other end
            // may be queued behind it.
            // SAFETY: these only call libc or the kernel.
            _ => unsafe { off_carrier(|| (!awaits_peer || !self.is_fifo()).then(|| self.now(0))) }
                .unwrap_or_else(|| self.fifo()),
        }
    }

    /// Opens one end of a FIFO, and waits for the other.
    fn fifo(self) -> SysResult {
        SPEED.reset();
        let unless = |errno, flags| Some(self.now(flags)).filter(|&it| it != Err(Errno(errno)));
        // A reader that opens without blocking sees a writer only if that is blocked in the kernel.
        // So a writer that has to wait blocks on a helper.
        // SAFETY: it only calls libc.
        let opened = unsafe {
            poll_or_block(
                Reason::Fifo,
                || unless(libc::ENXIO, O_NONBLOCK),
                || unless(libc::EINTR, 0),
            )
        };
        let fifo = own(opened?);
        let fd = fifo.as_raw_fd();
        if self.flags & libc::O_ACCMODE == libc::O_RDONLY {
            let mut scratch: [RawFd; 2] = [0; 2];
            // SAFETY: the array has room for both ends.
            unsafe { syscall!(SYS_pipe2, scratch.as_mut_ptr(), O_CLOEXEC) }?;
            let [_read_end, write_end] = scratch.map(|end| own(end as usize));
            // `tee` consumes nothing, and on an empty FIFO gives zero only if it has no writer.
            // SAFETY: the call takes no pointers.
            let has_writer = || unsafe { syscall!(SYS_tee, fd, write_end.as_raw_fd(), 1, libc::SPLICE_F_NONBLOCK) } != Ok(0);
            poll_for(Reason::Fifo, || {
                (has_writer() || ready_now(fd, libc::POLLIN) != 0).then_some(Ok(()))
            })?;
        }
        set_status_flags(fd, status_flags(fd)? & !O_NONBLOCK)?;
        Ok(fifo.into_raw_fd() as usize)
    }
}

fn needs_mode(flags: c_int) -> bool {
    flags & libc::O_CREAT != 0 || flags & libc::O_TMPFILE == libc::O_TMPFILE
}

shims! {
    unsafe extern "C" fn openat | openat64(directory: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int
    where (gate::parks() || proc_paths::concerns_open(flags)) {
        open_in(directory, path, flags, &|directory, path, flags| original(directory, path, flags, mode))
    }

    unsafe extern "C" fn open | open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int
    where (gate::parks() || proc_paths::concerns_open(flags)) {
        open_in(AT_FDCWD, path, flags, &|_, path, flags| original(path, flags, mode))
    }

    unsafe extern "C" fn creat(path: *const c_char, mode: mode_t) -> c_int where (gate::parks() && !is_hooked()) {
        open(path, CREAT_FLAGS, mode)
    }

    unsafe extern "C" fn creat64(path: *const c_char, mode: mode_t) -> c_int where (gate::parks() && !is_hooked()) {
        open64(path, CREAT_FLAGS, mode)
    }

    unsafe extern "C" fn __open_2(path: *const c_char, flags: c_int) -> c_int where (!needs_mode(flags)) {
        open(path, flags, 0)
    }

    unsafe extern "C" fn __open64_2(path: *const c_char, flags: c_int) -> c_int where (!needs_mode(flags)) {
        open64(path, flags, 0)
    }

    unsafe extern "C" fn __openat_2(directory: c_int, path: *const c_char, flags: c_int) -> c_int where (!needs_mode(flags)) {
        openat(directory, path, flags, 0)
    }

    unsafe extern "C" fn __openat64_2(directory: c_int, path: *const c_char, flags: c_int) -> c_int where (!needs_mode(flags)) {
        openat64(directory, path, flags, 0)
    }
}
