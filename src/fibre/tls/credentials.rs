//! Changing the process's user or group.

use super::mount::with_thread_pointer;
use crate::arch;
use crate::sys::{Errno, host, syscall};
use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicUsize, Ordering};

/// Lets `setuid` and its family finish while fibres run. Call it once a thread has been created.
///
/// glibc signals every thread to change its credentials, and waits until each has marked its own
/// descriptor. So the handler has to run with the OS thread's block in effect.
pub(crate) fn reroute_credential_signal() -> Result<(), Errno> {
    type Handler = unsafe extern "C" fn(c_int, *mut c_void, *mut c_void);
    const SIGSETXID: c_int = 33;
    static ORIGINAL: AtomicUsize = AtomicUsize::new(0);

    unsafe extern "C" fn handle(signal: c_int, info: *mut c_void, context: *mut c_void) {
        let home = host::home().unwrap_or_else(arch::thread_pointer);
        // SAFETY: this is glibc's handler, and the OS thread's own block is idle or interrupted.
        unsafe {
            let original = std::mem::transmute::<usize, Handler>(ORIGINAL.load(Ordering::Acquire));
            with_thread_pointer(home, || original(signal, info, context));
        }
    }

    // The kernel's `sigaction`, which libc refuses to show for this signal: handler, flags,
    // restorer, mask.
    let mut action = [0usize; 4];
    // SAFETY: the array has the kernel's layout, and only the handler changes.
    unsafe {
        syscall!(SYS_rt_sigaction, SIGSETXID, 0, action.as_mut_ptr(), size_of::<u64>())?;
        if action[0] > libc::SIG_IGN {
            ORIGINAL.store(action[0], Ordering::Release);
            action[0] = handle as Handler as usize;
            syscall!(SYS_rt_sigaction, SIGSETXID, action.as_ptr(), 0, size_of::<u64>())?;
        }
    }
    Ok(())
}
