//! One occurrence of a signal, and the system calls that move it in and out of the kernel.

use crate::sys::{Errno, clock, kernel, syscall};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, siginfo_t};
use std::time::Duration;

/// glibc's `SIGCANCEL`. The next number is its other signal, which `setuid` uses.
pub(super) const CANCEL_SIGNAL: c_int = 32;
/// The signals by which a thread's own instruction or `abort` stops it. They cannot wait.
pub(super) const FAULTS: SignalMask = SignalMask::of(&[
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGTRAP,
    libc::SIGSYS,
    libc::SIGABRT,
]);
/// Every signal that the runtime ever blocks for its own sake.
pub(super) const DEFERRABLE: SignalMask =
    SignalMask(!FAULTS.0 & !SignalMask::of(&[CANCEL_SIGNAL, CANCEL_SIGNAL + 1]).0);
/// The kernel sends these to a thread whose write has failed.
pub(super) const WRITE_FAILURES: SignalMask = SignalMask::of(&[libc::SIGPIPE, libc::SIGXFSZ]);
/// The kernel sends these to the thread that is using the CPU.
pub(super) const PROFILING: SignalMask = SignalMask::of(&[libc::SIGPROF, libc::SIGVTALRM]);

/// The part of a `siginfo_t` that the kernel keeps.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Info {
    signal: c_int,
    errno: c_int,
    code: c_int,
    details: [u64; 4],
}

impl Info {
    pub(super) const NONE: Self = Self { signal: 0, errno: 0, code: 0, details: [0; _] };

    /// What `pthread_kill` sends, or `pthread_sigqueue` if there is a value.
    pub(crate) fn from_caller(signal: c_int, value: Option<usize>) -> Self {
        // SAFETY: it has no preconditions.
        let sender = u64::from(unsafe { libc::getuid() }) << 32 | u64::from(kernel::process_id());
        let code = if value.is_some() { libc::SI_QUEUE } else { libc::SI_TKILL };
        Self { signal, errno: 0, code, details: [sender, value.unwrap_or(0) as u64, 0, 0] }
    }

    pub(super) fn of(info: &siginfo_t) -> Self {
        // SAFETY: a `siginfo_t` begins with these fields.
        unsafe { std::ptr::from_ref(info).cast::<Self>().read() }
    }

    pub(super) fn to_libc(self) -> siginfo_t {
        // SAFETY: zeroes are a valid `siginfo_t`, which begins with our fields.
        unsafe {
            let mut info: siginfo_t = std::mem::zeroed();
            (&raw mut info).cast::<Self>().write(self);
            info
        }
    }

    pub(super) fn signal(self) -> c_int {
        self.signal
    }

    /// Whether several of this signal can be pending at once.
    pub(super) fn is_real_time(self) -> bool {
        self.signal >= CANCEL_SIGNAL
    }

    pub(super) fn is_fault(self) -> bool {
        self.signal == libc::SIGABRT || FAULTS.has(self.signal) && self.code > 0
    }

    /// Whether it is surely meant for the thread that has got it. The kernel does not say.
    pub(super) fn is_for_thread(self) -> bool {
        self.code == libc::SI_TKILL || (WRITE_FAILURES | PROFILING).has(self.signal)
    }

    /// Whether `pthread_sigqueue` may have sent it.
    pub(super) fn is_queued(self) -> bool {
        self.code == libc::SI_QUEUE
    }

    /// Sends it to an OS thread. Only for the caller itself may it have any other origin than
    /// [`from_caller`](Self::from_caller).
    pub(crate) fn send_to(self, thread: u32) -> Result<(), Errno> {
        let (process, info) = (kernel::process_id(), self.to_libc());
        // SAFETY: the kernel only reads the details.
        let result = unsafe {
            if self.code == libc::SI_TKILL && thread != kernel::thread_id() {
                syscall!(SYS_tgkill, process, thread, self.signal)
            } else {
                syscall!(SYS_rt_tgsigqueueinfo, process, thread, self.signal, &raw const info)
            }
        };
        result.map(drop)
    }

    /// Makes it pending again, for the calling OS thread or for the process.
    pub(super) fn put_back(self) {
        if self.is_for_thread() {
            let _ = self.send_to(kernel::thread_id());
            return;
        }
        // The kernel lets a thread keep the sender's details only if it names its own id.
        let info = self.to_libc();
        // SAFETY: the kernel only reads the details.
        let _ = unsafe {
            syscall!(SYS_rt_sigqueueinfo, kernel::thread_id(), self.signal, &raw const info)
        };
    }

    /// Takes one of these signals if it is pending. The calling OS thread's own come first.
    pub(super) fn take(signals: SignalMask) -> Option<Self> {
        let (mut info, at_once) = (Self::NONE.to_libc(), clock::timespec(Duration::ZERO));
        // SAFETY: the kernel reads the set and the time, and writes the details.
        unsafe {
            syscall!(
                SYS_rt_sigtimedwait,
                &raw const signals.0,
                &raw mut info,
                &raw const at_once,
                8
            )
        }
        .ok()?;
        Some(Self::of(&info))
    }
}
