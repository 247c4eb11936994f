//! Timers that send a signal to one thread, and never make one of its system calls fail.
//!
//! A signal from another thread can arrive while its target is in a system call, which then fails
//! with `EINTR`. These timers count the target's own CPU time, and the target itself raises the
//! signal, on its way back to user mode.

use super::{Errno, clock, kernel, memory, syscall};
use std::ffi::{CStr, c_int};
use std::time::Duration;

/// A timer on the CPU clock of the thread that has made it. Any thread may arm it.
pub(crate) struct CpuTimer(c_int);

impl CpuTimer {
    /// Whether the kernel keeps the promise above. An older one raises the signal from its timer
    /// interrupt, which may come just as a system call is about to block.
    pub(crate) fn is_harmless() -> bool {
        const FIRST: (u32, u32) = if cfg!(target_arch = "aarch64") { (5, 16) } else { (5, 10) };
        kernel_version().is_some_and(|version| version >= FIRST)
    }

    pub(crate) fn new(signal: c_int) -> Result<Self, Errno> {
        Self::for_thread(kernel::thread_id(), signal, 0)
    }

    /// Like [`new`](Self::new), for any thread of this process. The signal carries `value`.
    pub(crate) fn for_thread(thread: u32, signal: c_int, value: usize) -> Result<Self, Errno> {
        /// The low bits of the id of a thread's CPU clock. The others are its id, inverted.
        const THREAD_CLOCK: c_int = 6;
        let mut id: c_int = 0;
        // SAFETY: zeroes are a valid event, and `id` is valid for the write.
        unsafe {
            let mut event: libc::sigevent = std::mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_signo = signal;
            event.sigev_notify_thread_id = thread as c_int;
            event.sigev_value.sival_ptr = value as _;
            let clock = !(thread as c_int) << 3 | THREAD_CLOCK;
            syscall!(SYS_timer_create, clock, &raw const event, &raw mut id)?;
        }
        Ok(Self(id))
    }

    /// Has the signal sent once, at the kernel's first tick after the thread has used this much more
    /// CPU time.
    pub(crate) fn arm(&self, cpu_time: Duration) {
        // The time is relative. If it had passed already, the caller would send the signal at once.
        self.set(cpu_time.max(Duration::from_nanos(1)));
    }

    pub(crate) fn disarm(&self) {
        self.set(Duration::ZERO);
    }

    fn set(&self, cpu_time: Duration) {
        let time = libc::itimerspec {
            it_interval: clock::timespec(Duration::ZERO),
            it_value: clock::timespec(cpu_time),
        };
        // SAFETY: the kernel only reads the time.
        let _ = unsafe { syscall!(SYS_timer_settime, self.0, 0, &raw const time, 0) };
    }
}

impl Drop for CpuTimer {
    fn drop(&mut self) {
        // SAFETY: the call takes no pointers.
        let _ = unsafe { syscall!(SYS_timer_delete, self.0) };
    }
}

fn kernel_version() -> Option<(u32, u32)> {
    // SAFETY: zeroes are a valid structure, and the kernel ends each of its strings with a zero.
    let release = unsafe {
        let mut names: libc::utsname = std::mem::zeroed();
        syscall!(SYS_uname, &raw mut names).ok()?;
        CStr::from_ptr(names.release.as_ptr()).to_string_lossy().into_owned()
    };
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

/// A timer that fires again and again, much faster than the kernel's tick, while the thread that
/// has made it is in user mode. It is a profiler's event, which many systems do not allow.
pub(crate) struct FastTimer {
    /// A mapping of the event, which keeps it open with no descriptor that the program could see.
    address: usize,
}

/// The first version of the kernel's `perf_event_attr`.
#[repr(C)]
struct EventAttributes {
    kind: u32,
    size: u32,
    config: u64,
    period: u64,
    formats: [u64; 2],
    flags: u64,
    unused: [u64; 2],
}

impl FastTimer {
    pub(crate) fn start(signal: c_int, period: Duration) -> Result<Self, Errno> {
        const SOFTWARE: u32 = 1;
        const TASK_CLOCK: u64 = 1;
        const EXCLUDE_KERNEL: u64 = 1 << 5;
        /// For the CPU, and for the group.
        const NONE: c_int = -1;
        const CLOSE_ON_EXEC: usize = 8;
        const F_SETSIG: c_int = 10;
        const F_SETOWN_EX: c_int = 15;
        const F_OWNER_TID: u32 = 0;
        let attributes = EventAttributes {
            kind: SOFTWARE,
            size: size_of::<EventAttributes>() as u32,
            config: TASK_CLOCK,
            period: period.as_nanos() as u64,
            formats: [0; _],
            flags: EXCLUDE_KERNEL,
            unused: [0; _],
        };
        let (owner, length) = ([F_OWNER_TID, kernel::thread_id()], memory::page_size());
        // SAFETY: the kernel only reads the two structures, and the descriptor is ours.
        unsafe {
            let event =
                syscall!(SYS_perf_event_open, &raw const attributes, 0, NONE, NONE, CLOSE_ON_EXEC)?;
            let address = syscall!(SYS_fcntl, event, F_SETOWN_EX, &raw const owner)
                .and_then(|_| syscall!(SYS_fcntl, event, F_SETSIG, signal))
                .and_then(|_| syscall!(SYS_fcntl, event, libc::F_SETFL, libc::O_ASYNC))
                .and_then(|_| {
                    syscall!(SYS_mmap, 0, length, libc::PROT_READ, libc::MAP_SHARED, event, 0)
                });
            let _ = syscall!(SYS_close, event);
            Ok(Self { address: address? })
        }
    }
}

impl Drop for FastTimer {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing points into it.
        let _ = unsafe { syscall!(SYS_munmap, self.address, memory::page_size()) };
    }
}
