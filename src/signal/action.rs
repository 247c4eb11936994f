//! The program's signal actions. The kernel has our trampoline in place of each handler.

use crate::sys::lock::{Lock, LockGuard};
use crate::thread_state::kernel::SignalMask;
use libc::{c_int, sighandler_t};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// The flags that the trampoline acts on, or that it hides from the kernel.
const FLAGS: [c_int; 5] =
    [libc::SA_SIGINFO, libc::SA_ONSTACK, libc::SA_RESTART, libc::SA_NODEFER, libc::SA_RESETHAND];
/// No address in user space has more bits.
const ADDRESS_BITS: usize = 56;

#[derive(Clone, Copy)]
pub(crate) struct Action {
    pub(super) handler: sighandler_t,
    pub(super) flags: c_int,
    pub(super) mask: SignalMask,
}

struct Entry {
    /// One word, so that a handler is never called with another's flags.
    handler_and_flags: AtomicU64,
    mask: AtomicU64,
    /// How often the signal's pending occurrences have been discarded.
    discards: AtomicU32,
}

static ENTRIES: [Entry; 65] = [const {
    Entry {
        handler_and_flags: AtomicU64::new(0),
        mask: AtomicU64::new(0),
        discards: AtomicU32::new(0),
    }
}; _];

static REAL_TIME_HANDLERS: AtomicU64 = AtomicU64::new(0);

/// The real-time signals that have ever had a handler.
pub(super) fn real_time_handlers() -> SignalMask {
    SignalMask(REAL_TIME_HANDLERS.load(Ordering::Relaxed))
}

impl Action {
    pub(super) const DEFAULT: Self =
        Self { handler: libc::SIG_DFL, flags: 0, mask: SignalMask::EMPTY };

    pub(super) fn from_libc(action: &libc::sigaction) -> Self {
        Self {
            handler: action.sa_sigaction,
            flags: action.sa_flags,
            mask: SignalMask::read(&action.sa_mask),
        }
    }

    /// Puts this action into what the kernel has reported, and keeps the kernel's other flags.
    pub(super) fn write_over(self, action: &mut libc::sigaction) {
        let ours = FLAGS.iter().fold(0, |all, flag| all | flag);
        action.sa_sigaction = self.handler;
        action.sa_flags = action.sa_flags & !ours | self.flags & ours;
        let mask = self.mask.without(SignalMask::of(&[libc::SIGKILL, libc::SIGSTOP]));
        // SAFETY: the set is borrowed.
        unsafe { mask.write(&raw mut action.sa_mask) };
    }

    pub(crate) fn of(signal: c_int) -> Self {
        let entry = &ENTRIES[signal as usize];
        Self::unpack(
            entry.handler_and_flags.load(Ordering::Acquire),
            entry.mask.load(Ordering::Relaxed),
        )
    }

    /// Records the action, and returns the one before.
    pub(super) fn replace(signal: c_int, action: Self) -> Self {
        if signal >= libc::SIGRTMIN() {
            REAL_TIME_HANDLERS.fetch_or(SignalMask::of(&[signal]).0, Ordering::Relaxed);
        }
        let entry = &ENTRIES[signal as usize];
        let mask = entry.mask.swap(action.mask.0, Ordering::Relaxed);
        let flags = FLAGS.iter().rfold(0, |bits, &flag| bits << 1 | u64::from(action.has(flag)));
        let handler = action.handler as u64 & ((1 << ADDRESS_BITS) - 1);
        Self::unpack(
            entry.handler_and_flags.swap(flags << ADDRESS_BITS | handler, Ordering::AcqRel),
            mask,
        )
    }

    fn unpack(word: u64, mask: u64) -> Self {
        let mut flags = 0;
        for (index, flag) in FLAGS.into_iter().enumerate() {
            if word >> (ADDRESS_BITS + index) & 1 != 0 {
                flags |= flag;
            }
        }
        Self {
            handler: (word & ((1 << ADDRESS_BITS) - 1)) as sighandler_t,
            flags,
            mask: SignalMask(mask),
        }
    }

    pub(crate) fn has(self, flag: c_int) -> bool {
        self.flags & flag != 0
    }

    pub(super) fn is_function(self) -> bool {
        self.handler > libc::SIG_IGN
    }

    /// Whether setting this action discards the signal where it is pending.
    pub(super) fn ignores(self, signal: c_int) -> bool {
        let is_ignored_by_default =
            matches!(signal, libc::SIGCHLD | libc::SIGCONT | libc::SIGURG | libc::SIGWINCH);
        self.handler == libc::SIG_IGN || self.handler == libc::SIG_DFL && is_ignored_by_default
    }
}

/// A signal in an inbox is void once this number has changed.
pub(super) fn discards(signal: c_int) -> u32 {
    ENTRIES[signal as usize].discards.load(Ordering::Relaxed)
}

/// Keeps a discard apart from the moves of pending signals between the kernel and an inbox. A
/// signal that is on its way is in neither, and would survive.
pub(super) fn lock_pending() -> LockGuard<'static, ()> {
    static PENDING: Lock<()> = Lock::new(());
    PENDING.lock()
}

pub(super) fn discard_pending(signal: c_int) {
    ENTRIES[signal as usize].discards.fetch_add(1, Ordering::Relaxed);
}

/// Whether faults go to a handler that is installed as Rust's `std` installs its own.
pub(crate) fn has_rusts_fault_handler() -> bool {
    let [segv, bus] = [libc::SIGSEGV, libc::SIGBUS].map(Action::of);
    segv.handler == bus.handler
        && segv.flags == libc::SA_SIGINFO | libc::SA_ONSTACK
        && segv.mask == SignalMask::EMPTY
}
