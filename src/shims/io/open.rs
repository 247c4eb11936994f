//! Opening files. A path that the kernel has cached is opened in place.

use super::descriptor::{Kind, ready_now, set_status_flags, status_flags};
use super::file::off_carrier;
use crate::scheduler::Reason;
use crate::shims::deadline::poll_for;
use crate::shims::result::{SysResult, report_int};
use crate::sys::{Errno, gate, syscall};
use libc::{AT_FDCWD, O_CLOEXEC, O_NONBLOCK, c_char, c_int, mode_t};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

const RESOLVE_CACHED: u64 = 0x20;

#[derive(Clone, Copy)]
struct Open {
    directory: RawFd,
    path: *const c_char,
    flags: c_int,
    mode: mode_t,
}

/// Takes over a descriptor that the kernel has just made.
fn own(fd: usize) -> OwnedFd {
    // SAFETY: nobody else has the descriptor.
    unsafe { OwnedFd::from_raw_fd(fd as RawFd) }
}

/// The path in these methods is only ever read by the kernel, which checks it.
impl Open {
    fn now(self, extra_flags: c_int) -> SysResult {
        // SAFETY: see above.
        unsafe {
            syscall!(SYS_openat, self.directory, self.path, self.flags | extra_flags, self.mode)
        }
    }

    /// The file's kind, if the kernel can tell without touching a disk or a network.
    fn cached_kind(self) -> Result<Kind, Errno> {
        let how = [(libc::O_PATH | O_CLOEXEC) as u64, 0, RESOLVE_CACHED];
        // SAFETY: see above, and the array has the layout of `open_how`.
        let file = unsafe {
            syscall!(SYS_openat2, self.directory, self.path, how.as_ptr(), size_of_val(&how))
        }?;
        Kind::of(own(file).as_raw_fd())
    }

    fn is_fifo(self) -> bool {
        // SAFETY: see above. Zeroes are a valid `stat`.
        unsafe {
            let mut stat: libc::stat = std::mem::zeroed();
            syscall!(SYS_newfstatat, self.directory, self.path, &raw mut stat, 0).is_ok()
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
            // A FIFO must not wait on a helper, for its peer may be queued for one.
            // SAFETY: these are system calls.
            _ => unsafe { off_carrier(|| (!awaits_peer || !self.is_fifo()).then(|| self.now(0))) }
                .unwrap_or_else(|| self.fifo()),
        }
    }

    /// Opens one end of a FIFO, and waits for the other.
    fn fifo(self) -> SysResult {
        let opened = poll_for(Reason::File, || {
            Some(self.now(O_NONBLOCK)).filter(|&it| it != Err(Errno(libc::ENXIO)))
        });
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
            poll_for(Reason::File, || {
                (has_writer() || ready_now(fd, libc::POLLIN) != 0).then_some(())
            });
        }
        set_status_flags(fd, status_flags(fd)? & !O_NONBLOCK)?;
        Ok(std::os::fd::IntoRawFd::into_raw_fd(fifo) as usize)
    }
}

fn needs_mode(flags: c_int) -> bool {
    flags & libc::O_CREAT != 0 || flags & libc::O_TMPFILE == libc::O_TMPFILE
}

shims! {
    unsafe extern "C" fn openat(directory: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int where (gate::parks()) {
        report_int(Open { directory, path, flags, mode: if needs_mode(flags) { mode } else { 0 } }.make())
    }

    unsafe extern "C" fn open(path: *const c_char, flags: c_int, mode: mode_t) -> c_int where (gate::parks()) {
        openat(AT_FDCWD, path, flags, mode)
    }

    unsafe extern "C" fn creat(path: *const c_char, mode: mode_t) -> c_int where (gate::parks()) {
        open(path, libc::O_WRONLY | libc::O_CREAT | libc::O_TRUNC, mode)
    }

    unsafe extern "C" fn openat64(directory: c_int, path: *const c_char, flags: c_int, mode: mode_t) -> c_int where (gate::parks()) {
        openat(directory, path, flags, mode)
    }

    unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int where (gate::parks()) {
        open(path, flags, mode)
    }

    unsafe extern "C" fn creat64(path: *const c_char, mode: mode_t) -> c_int {
        creat(path, mode)
    }

    unsafe extern "C" fn __open_2(path: *const c_char, flags: c_int) -> c_int where (!needs_mode(flags)) {
        open(path, flags, 0)
    }

    unsafe extern "C" fn __open64_2(path: *const c_char, flags: c_int) -> c_int {
        __open_2(path, flags)
    }

    unsafe extern "C" fn __openat_2(directory: c_int, path: *const c_char, flags: c_int) -> c_int where (!needs_mode(flags)) {
        openat(directory, path, flags, 0)
    }

    unsafe extern "C" fn __openat64_2(directory: c_int, path: *const c_char, flags: c_int) -> c_int {
        __openat_2(directory, path, flags)
    }
}
