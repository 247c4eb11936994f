//! The stack on which an OS thread handles a signal while it hosts a fibre, whose own may be full.

use crate::sys::memory::{self, Mapping, Pages};
use crate::sys::{Errno, host::host_local, syscall, thread::KeyLocal};
use std::ffi::c_void;
use std::ptr;

const SIZE: usize = 64 << 10;
const NONE: libc::stack_t =
    libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

pub(crate) struct SignalStack(Mapping);

impl SignalStack {
    pub(crate) fn new() -> Result<Self, Errno> {
        let mapping = Mapping::new(memory::page_size() + SIZE)?;
        let guard = Pages { start: mapping.start(), length: memory::page_size() };
        // SAFETY: the mapping is new.
        unsafe { guard.set_accessible(false) }?;
        Ok(Self(mapping))
    }

    /// Makes this the signal stack of the calling OS thread.
    ///
    /// # Safety
    /// It must last until that thread has exited, or has another signal stack.
    pub(crate) unsafe fn install(&self) {
        let ss_sp = (self.0.start() + memory::page_size()) as *mut c_void;
        let stack = libc::stack_t { ss_sp, ss_flags: 0, ss_size: SIZE };
        // SAFETY: the kernel only reads the structure, and the caller keeps the memory mapped.
        let _ = unsafe { syscall!(SYS_sigaltstack, &raw const stack, 0) };
    }
}

/// Gives this OS thread a signal stack, if it has none.
#[inline]
pub(crate) fn ensure() {
    host_local! {
        static CHECKED: bool = false;
    }
    static OURS: KeyLocal<Option<Installed>> = KeyLocal::new();
    // An OS thread mounts its first fibre with its own TLS in effect, so `OURS` is that thread's.
    if !CHECKED.replace(true) {
        OURS.with(Installed::if_missing, |_| ());
    }
}

/// A signal stack that its thread removes as it exits.
struct Installed(#[expect(dead_code, reason = "held to be unmapped")] SignalStack);

impl Installed {
    /// Without one an overflow still stops the process, only with no message.
    #[cold]
    fn if_missing() -> Option<Self> {
        let mut present = NONE;
        // SAFETY: the structure is valid for the write.
        unsafe { syscall!(SYS_sigaltstack, 0, &raw mut present) }.ok()?;
        if present.ss_flags & libc::SS_DISABLE == 0 {
            return None;
        }
        let stack = SignalStack::new().ok()?;
        // SAFETY: `drop` removes it.
        unsafe { stack.install() };
        Some(Self(stack))
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        let none = NONE;
        // SAFETY: the kernel only reads the structure.
        let _ = unsafe { syscall!(SYS_sigaltstack, &raw const none, 0) };
    }
}
