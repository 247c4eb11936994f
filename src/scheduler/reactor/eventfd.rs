//! An eventfd or a signalfd of the runtime's own. It can move to another number, if the program wants its number
//! for `dup2`.

use crate::sys::{Errno, Lock, gate, kernel, syscall};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicI32, AtomicU32, Ordering};

pub(crate) struct EventFd {
    /// Negative until it is opened. It changes under the lock.
    number: AtomicI32,
    changing: Lock<()>,
    /// How many threads are about to use the number. A move waits for them, or their write could
    /// reach the program's file that takes the number next.
    users: AtomicU32,
}

impl EventFd {
    pub(crate) const fn new() -> Self {
        Self { number: AtomicI32::new(-1), changing: Lock::new(()), users: AtomicU32::new(0) }
    }

    pub(crate) fn number(&self) -> Option<RawFd> {
        Some(self.number.load(Ordering::Relaxed)).filter(|&number| number >= 0)
    }

    /// Opens it as an eventfd, unless it is open.
    pub(crate) fn open(&self) -> Result<RawFd, Errno> {
        // SAFETY: the call takes no pointers.
        self.open_with(|| unsafe {
            syscall!(SYS_eventfd2, 0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK)
        })
    }

    /// Opens it as a signalfd for every signal, unless it is open. Nobody reads that, so it takes
    /// none of them.
    pub(super) fn open_for_signals(&self) -> Result<RawFd, Errno> {
        let (new, every_signal) = (-1, u64::MAX);
        // SAFETY: the kernel only reads the set.
        self.open_with(|| unsafe {
            syscall!(SYS_signalfd4, new, &raw const every_signal, 8, libc::SFD_CLOEXEC)
        })
    }

    fn open_with(&self, open: impl FnOnce() -> Result<usize, Errno>) -> Result<RawFd, Errno> {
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
        let (_closed, mut count) = (gate::close(), 1u64);
        self.users.fetch_add(1, Ordering::SeqCst);
        let arguments =
            [self.number.load(Ordering::SeqCst) as usize, (&raw mut count) as usize, 8, 0, 0, 0];
        // SAFETY: the buffer has that length.
        let result = Errno::decode(unsafe { crate::arch::syscall(call, arguments) });
        self.users.fetch_sub(1, Ordering::Release);
        result.map(drop)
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
