//! A descriptor of the runtime's own, such as an eventfd. It can move to another number, if the
//! program wants its number for `dup2`.

use super::{Errno, Lock, gate, kernel, syscall};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicI32, AtomicU32, Ordering};

pub(crate) struct OwnFd {
    /// Negative until it is opened. It changes under the lock.
    number: AtomicI32,
    changing: Lock<()>,
    /// How many threads are about to use the number. A move waits for them, or their write could
    /// reach the program's file that takes the number next.
    users: AtomicU32,
}

impl OwnFd {
    pub(crate) const fn new() -> Self {
        Self { number: AtomicI32::new(-1), changing: Lock::new(()), users: AtomicU32::new(0) }
    }

    pub(crate) fn number(&self) -> Option<RawFd> {
        Some(self.number.load(Ordering::Relaxed)).filter(|&number| number >= 0)
    }

    /// Opens it as an eventfd, unless it is open.
    pub(crate) fn open_for_events(&self) -> Result<RawFd, Errno> {
        // SAFETY: the call takes no pointers.
        self.open_with(|| unsafe {
            syscall!(SYS_eventfd2, 0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK)
        })
    }

    /// Opens it as a signalfd for every signal, unless it is open. Nobody reads that, so it takes
    /// none of them.
    pub(crate) fn open_for_signals(&self) -> Result<RawFd, Errno> {
        let (new, every_signal) = (-1, u64::MAX);
        // SAFETY: the kernel only reads the set.
        self.open_with(|| unsafe {
            syscall!(SYS_signalfd4, new, &raw const every_signal, 8, libc::SFD_CLOEXEC)
        })
    }

    /// Opens it with this call, unless it is open.
    pub(crate) fn open_with(
        &self,
        open: impl FnOnce() -> Result<usize, Errno>,
    ) -> Result<RawFd, Errno> {
        let _locked = self.changing.lock();
        if self.number().is_none() {
            self.number.store(kernel::sparing_standard_streams(open)? as RawFd, Ordering::Relaxed);
        }
        self.number().ok_or(Errno::BADF)
    }

    pub(crate) fn signal(&self) -> Result<(), Errno> {
        self.transfer(libc::SYS_write)
    }

    pub(crate) fn reset(&self) {
        let _ = self.transfer(libc::SYS_read);
    }

    fn transfer(&self, call: libc::c_long) -> Result<(), Errno> {
        let mut count = 1u64;
        self.with_number(|fd| {
            let arguments = kernel::pad([fd as usize, (&raw mut count) as usize, 8]);
            // SAFETY: the buffer has that length.
            Errno::decode(unsafe { crate::arch::syscall(call, arguments) }).map(drop)
        })
    }

    /// Passes its number to a brief call, during which it does not move.
    pub(crate) fn with_number<R>(&self, call: impl FnOnce(RawFd) -> R) -> R {
        let _closed = gate::close();
        self.users.fetch_add(1, Ordering::SeqCst);
        let result = call(self.number.load(Ordering::SeqCst));
        self.users.fetch_sub(1, Ordering::Release);
        result
    }

    /// If `fd` is its number, this moves it to another. `fd` stays open, for the caller to replace.
    pub(crate) fn vacate(&self, fd: RawFd) -> Result<(), Errno> {
        let _locked = self.changing.lock();
        if self.number() == Some(fd) {
            // SAFETY: the call takes no pointers.
            let number = unsafe { syscall!(SYS_fcntl, fd, libc::F_DUPFD_CLOEXEC, 3) }?;
            self.number.store(number as RawFd, Ordering::SeqCst);
            while self.users.load(Ordering::SeqCst) > 0 {
                kernel::yield_cpu();
            }
        }
        Ok(())
    }
}
