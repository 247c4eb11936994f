//! One occurrence of a signal, and the system calls that move it in and out of the kernel.

use crate::sys::{Errno, clock, kernel, real, syscall};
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

/// Marks what `pthread_sigqueue` sends, in a word that the kernel passes on and no program reads.
const FOR_THREAD: u64 = u64::from_le_bytes(*b"a thread");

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
        Self { signal, errno: 0, code, details: [sender, value.unwrap_or(0) as u64, FOR_THREAD, 0] }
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

    /// Whether the instruction at this address has caused it, or the `abort` that has that
    /// instruction.
    pub(super) fn is_fault_at(self, address: usize) -> bool {
        FAULTS.has(self.signal) && self.code > 0
            || self.signal == libc::SIGABRT && real::is_in_libc(address)
    }

    /// Whether it is surely meant for the thread that has got it. The kernel does not say.
    pub(super) fn is_for_thread(self) -> bool {
        self.code == libc::SI_TKILL || self.details[2] == FOR_THREAD || PROFILING.has(self.signal)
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

    /// Takes those of these signals that are pending for the calling OS thread, which must have
    /// them blocked, and shows them to `f` in order.
    ///
    /// The kernel has no call that leaves the process's signals alone, but it gives the thread's
    /// first. So we send the thread one more, and stop when that comes back. A signal that is not
    /// real-time is dropped if there is one already, and then we get that one.
    pub(super) fn take_own(signals: SignalMask, mut f: impl FnMut(Self)) {
        const LAST: u64 = u64::from_le_bytes(*b"the last");
        let pending = SignalMask(SignalMask::pending().0 & signals.0);
        for signal in (1..=64).filter(|&signal| pending.has(signal)) {
            let mut last = Self { signal, details: [0, 0, LAST, 0], ..Self::NONE };
            if last.is_real_time() {
                last.code = libc::SI_QUEUE;
            }
            let _ = last.send_to(kernel::thread_id());
            while let Some(info) =
                Self::take(SignalMask::of(&[signal])).filter(|info| info.details[2] != LAST)
            {
                f(info);
                if !info.is_real_time() {
                    break;
                }
            }
        }
    }

    fn take(signals: SignalMask) -> Option<Self> {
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
