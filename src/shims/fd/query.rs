//! What the kernel knows of a descriptor.

use crate::scheduler::Reason;
use crate::shims::{exclusive, exclusive::Resource, result::SysResult};
use crate::sys::{Errno, clock, syscall};
use libc::{c_int, c_short};
use std::io::Write;
use std::os::fd::RawFd;
use std::time::Duration;

pub(crate) fn status_flags(fd: RawFd) -> Result<c_int, Errno> {
    // SAFETY: the call takes no pointers.
    unsafe { syscall!(SYS_fcntl, fd, libc::F_GETFL) }.map(|flags| flags as c_int)
}

pub(crate) fn set_status_flags(fd: RawFd, flags: c_int) -> SysResult {
    // SAFETY: the call takes no pointers.
    unsafe { syscall!(SYS_fcntl, fd, libc::F_SETFL, flags) }
}

pub(crate) fn is_blocking(fd: RawFd) -> bool {
    status_flags(fd).is_ok_and(|flags| flags & libc::O_NONBLOCK == 0)
}

/// The file's position, or zero if it has none.
pub(crate) fn position(fd: RawFd) -> libc::off_t {
    // SAFETY: the call takes no pointers.
    unsafe { syscall!(SYS_lseek, fd, 0, libc::SEEK_CUR) }.unwrap_or(0) as libc::off_t
}

pub(crate) fn stat(fd: RawFd) -> Result<libc::stat, Errno> {
    // SAFETY: zeroes are a valid `stat`, whose layout is the kernel's on both targets.
    unsafe {
        let mut stat: libc::stat = std::mem::zeroed();
        syscall!(SYS_fstat, fd, &raw mut stat).map(|_| stat)
    }
}

/// The kinds of file that wait in different ways.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A regular file or a disk, which cannot be polled.
    File {
        size: libc::off_t,
        device: libc::dev_t,
    },
    /// `/dev/zero` and its like, which never wait.
    Memory,
    Socket,
    /// A pipe or a FIFO.
    Pipe,
    /// A character device, which may be a terminal.
    Device,
    /// An eventfd and its like, or a directory.
    Other,
}

impl Kind {
    pub(crate) fn of(fd: RawFd) -> Result<Self, Errno> {
        let stat = stat(fd)?;
        Ok(match stat.st_mode & libc::S_IFMT {
            libc::S_IFREG | libc::S_IFBLK => Self::File { size: stat.st_size, device: stat.st_dev },
            libc::S_IFSOCK => Self::Socket,
            libc::S_IFIFO => Self::Pipe,
            libc::S_IFCHR if libc::major(stat.st_rdev) == 1 && libc::minor(stat.st_rdev) <= 9 => {
                Self::Memory
            }
            libc::S_IFCHR => Self::Device,
            _ => Self::Other,
        })
    }

    pub(crate) fn is_file(self) -> bool {
        matches!(self, Self::File { .. })
    }
}

/// A socket option that is made of integers.
pub(crate) fn socket_option<T: Default + Copy>(fd: RawFd, option: c_int) -> Result<T, Errno> {
    let (mut value, mut length) = (T::default(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the buffer has the length given, and any bytes are valid integers.
    unsafe {
        syscall!(SYS_getsockopt, fd, libc::SOL_SOCKET, option, &raw mut value, &raw mut length)
    }?;
    Ok(value)
}

/// The answer to an `ioctl` that gives one integer.
pub(crate) fn ask(fd: RawFd, request: libc::Ioctl) -> Result<c_int, Errno> {
    let mut answer: c_int = 0;
    // SAFETY: the callers' requests write an integer.
    unsafe { syscall!(SYS_ioctl, fd, request, &raw mut answer) }.map(|_| answer)
}

/// One of the `*_MAGIC` values.
pub(crate) fn file_system(fd: RawFd) -> Result<libc::c_long, Errno> {
    // SAFETY: zeroes are a valid `statfs`, whose layout is the kernel's on both targets.
    unsafe {
        let mut system: libc::statfs = std::mem::zeroed();
        syscall!(SYS_fstatfs, fd, &raw mut system).map(|_| system.f_type)
    }
}

/// Which of `events`, or of the errors that always count, hold now.
pub(crate) fn ready_now(fd: RawFd, events: c_short) -> c_short {
    let (mut entry, mut no_time) =
        (libc::pollfd { fd, events, revents: 0 }, clock::timespec(Duration::ZERO));
    // SAFETY: both structures are valid for the kernel to write.
    let _ = unsafe { syscall!(SYS_ppoll, &raw mut entry, 1, &raw mut no_time) };
    entry.revents
}

/// Whether a connection has ended with an error, which the next call that finds no data will take.
pub(crate) fn has_failed(fd: RawFd) -> bool {
    // Without `POLLHUP`, `POLLERR` may only mean that timestamps wait in the error queue.
    ready_now(fd, 0) == libc::POLLERR | libc::POLLHUP
}

pub(crate) fn is_shut_down(fd: RawFd) -> bool {
    ready_now(fd, libc::POLLRDHUP) & libc::POLLRDHUP != 0
}

/// Makes a call that has no flag for "do not block", if the file is ready. Otherwise it fails with
/// `EAGAIN`.
///
/// No other fibre can use the readiness up between the check and the call. Another process still
/// can, and then the call blocks its carrier.
pub(crate) fn if_ready(fd: RawFd, events: c_short, call: impl FnOnce() -> SysResult) -> SysResult {
    let resource = Resource::Readiness { inode: stat(fd)?.st_ino, events };
    exclusive::run(resource, Reason::Poll, || {
        if ready_now(fd, events) == 0 { Err(Errno::AGAIN) } else { call() }
    })
}

/// The name that the kernel gives a file with no inode of its own, such as `[eventfd]`.
pub(crate) fn anonymous_name(fd: RawFd, room: &mut [u8]) -> Option<&[u8]> {
    let mut path = [0u8; 40];
    write!(&mut path[..], "/proc/thread-self/fd/{fd}").ok()?;
    // SAFETY: the path ends with a zero, and the buffer has that length.
    let length = unsafe {
        syscall!(SYS_readlinkat, libc::AT_FDCWD, path.as_ptr(), room.as_mut_ptr(), room.len())
    };
    room[..length.ok()?].strip_prefix(b"anon_inode:")
}
