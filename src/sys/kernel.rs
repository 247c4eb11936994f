//! System calls that bypass libc, and with it the shims and `errno`.

use std::ffi::c_int;
use std::{fmt, io};

/// An error number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Errno(pub(crate) c_int);

impl Errno {
    pub(crate) const AGAIN: Self = Self(libc::EAGAIN);
    pub(crate) const BADF: Self = Self(libc::EBADF);
    pub(crate) const CANCELED: Self = Self(libc::ECANCELED);
    pub(crate) const INTR: Self = Self(libc::EINTR);
    pub(crate) const INVAL: Self = Self(libc::EINVAL);
    pub(crate) const NOMEM: Self = Self(libc::ENOMEM);
    pub(crate) const TIMEDOUT: Self = Self(libc::ETIMEDOUT);
    /// A wait has ended for a signal, and its call must begin again after the handler. Like the
    /// kernel's own `ERESTARTSYS`, this never reaches the program.
    pub(crate) const RESTART: Self = Self(512);
    /// A wait has ended because its thread has been cancelled, and must exit.
    pub(crate) const THREAD_CANCELLED: Self = Self(513);

    /// The caller's `errno`.
    pub(crate) fn last() -> Self {
        // SAFETY: the location is valid for as long as the TLS block in effect.
        Self(unsafe { *libc::__errno_location() })
    }

    /// Stores this as the caller's `errno`.
    pub(crate) fn set(self) {
        // SAFETY: the location is valid for as long as the TLS block in effect.
        unsafe { *libc::__errno_location() = self.0 };
    }

    /// Splits a raw return value from the kernel.
    #[inline]
    pub(crate) fn decode(raw: isize) -> Result<usize, Self> {
        if (-4095..0).contains(&raw) { Err(Self(-raw as c_int)) } else { Ok(raw as usize) }
    }
}

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.0)
    }
}

impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        io::Error::from(*self).fmt(f)
    }
}

/// Makes a system call and gives a `Result<usize, Errno>`. Needs an `unsafe` block.
macro_rules! syscall {
    ($number:ident $(, $arg:expr)* $(,)?) => {
        $crate::sys::Errno::decode($crate::arch::syscall(
            libc::$number,
            $crate::sys::kernel::pad([$($arg as usize),*]),
        ))
    };
}
pub(crate) use syscall;

#[inline(always)]
pub(crate) fn pad<const N: usize>(given: [usize; N]) -> [usize; 6] {
    let mut args = [0; 6];
    args[..N].copy_from_slice(&given);
    args
}

/// The kernel's id of the calling OS thread.
pub(crate) fn thread_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall!(SYS_gettid) }.unwrap_or_default() as u32
}

/// The id of this process.
pub(crate) fn process_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall!(SYS_getpid) }.unwrap_or_default() as u32
}

/// One of the process's `RLIMIT_*`.
pub(crate) fn soft_limit(resource: libc::__rlimit_resource_t) -> u64 {
    let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: 0 };
    // SAFETY: the structure is valid for the write.
    let _ = unsafe { syscall!(SYS_prlimit64, 0, resource, 0, &raw mut limit) };
    limit.rlim_cur
}

/// The child that `waitid` finds with these arguments, which stays to be waited for. Zero if none
/// has changed.
pub(crate) fn peek_at_children(
    kind: libc::idtype_t,
    id: u32,
    options: c_int,
) -> Result<libc::pid_t, Errno> {
    // SAFETY: zeroes are a valid structure, for the kernel to write.
    unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        syscall!(SYS_waitid, kind, id, &raw mut info, options | libc::WNOWAIT)
            .map(|_| info.si_pid())
    }
}

/// Offers the CPU to another OS thread.
pub(crate) fn yield_cpu() {
    // SAFETY: the call takes no arguments.
    let _ = unsafe { syscall!(SYS_sched_yield) };
}

/// Whether the OS thread `id` of this process is running or waiting for a CPU. `None` without
/// `/proc`.
pub(crate) fn is_runnable(id: u32) -> Option<bool> {
    use io::Write;
    let mut path = [0u8; 48];
    write!(&mut path[..47], "/proc/self/task/{id}/stat").ok()?;
    let mut stat = [0u8; 64];
    // SAFETY: the path ends in a zero, the buffer has the length given, and the file is ours.
    let length = unsafe {
        let flags = libc::O_RDONLY | libc::O_CLOEXEC;
        let file = syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags).ok()?;
        let length = syscall!(SYS_read, file, stat.as_mut_ptr(), stat.len());
        let _ = syscall!(SYS_close, file);
        length.ok()?
    };
    let name_end = stat[..length].iter().rposition(|&byte| byte == b')')?;
    stat.get(name_end + 2).map(|&state| state == b'R')
}

/// Runs `open` while the numbers of the standard streams are taken. A daemon that has closed those
/// expects to get them again, and its stray writes to them must not reach a file of ours.
pub(crate) fn sparing_standard_streams<R>(open: impl FnOnce() -> R) -> R {
    let mut placeholders = [None; 3];
    // SAFETY: the path ends in a zero, and only our own descriptors are closed.
    unsafe {
        for (stream, placeholder) in placeholders.iter_mut().enumerate() {
            if syscall!(SYS_fcntl, stream, libc::F_GETFD).is_err() {
                let flags = libc::O_PATH | libc::O_CLOEXEC;
                *placeholder = syscall!(SYS_openat, libc::AT_FDCWD, c"/".as_ptr(), flags).ok();
            }
        }
        let opened = open();
        for placeholder in placeholders.into_iter().flatten() {
            let _ = syscall!(SYS_close, placeholder);
        }
        opened
    }
}

/// Prints a line on standard error. It takes no lock and allocates nothing, so a signal handler may
/// call it.
pub(crate) fn warn(message: fmt::Arguments<'_>) {
    write_to_stderr(format_args!("fibreloom: {message}\n"));
}

/// Like [`warn`], and then aborts.
pub(crate) fn fatal(message: fmt::Arguments<'_>) -> ! {
    write_to_stderr(format_args!("\nfibreloom: {message}\n"));
    std::process::abort()
}

fn write_to_stderr(text: fmt::Arguments<'_>) {
    struct RawStderr;
    impl fmt::Write for RawStderr {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            // SAFETY: the buffer has the length given.
            let _ = unsafe { syscall!(SYS_write, libc::STDERR_FILENO, text.as_ptr(), text.len()) };
            Ok(())
        }
    }
    let _ = fmt::write(&mut RawStderr, text);
}

/// Ends the process with success, running no exit handlers.
pub(crate) fn exit_now() -> ! {
    // SAFETY: the call takes no pointers.
    unsafe { libc::_exit(0) }
}

/// Whether the calling OS thread has started a process that has not been waited for.
pub(crate) fn has_own_children() -> bool {
    let options = libc::WEXITED | libc::WNOHANG | libc::__WALL | libc::__WNOTHREAD;
    peek_at_children(libc::P_ALL, 0, options).is_ok()
}
