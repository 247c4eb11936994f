//! Finds the launcher's thread-locals without the dynamic loader.
//!
//! On x86-64 a shared library asks `__tls_get_addr` for each thread-local. After a `dlopen` that
//! may call `malloc`, which a signal's handler must not. But a library that is loaded at start-up
//! has its thread-locals at one offset from every thread's pointer. So the linker sends our calls
//! here.

use std::sync::atomic::{AtomicUsize, Ordering};

/// The argument of `__tls_get_addr`.
#[repr(C)]
struct Variable {
    module: usize,
    offset: usize,
}

unsafe extern "C" {
    fn __real___tls_get_addr(variable: &Variable) -> usize;
}

/// Where our thread-locals begin, from the thread pointer. It is zero until the first call.
static START: AtomicUsize = AtomicUsize::new(0);

#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap___tls_get_addr(variable: &Variable) -> usize {
    let thread_pointer: usize;
    // SAFETY: the ABI keeps the thread pointer in the first word of the block that it points to.
    unsafe { std::arch::asm!("mov {}, fs:0", out(reg) thread_pointer, options(nostack, readonly)) };
    let mut start = START.load(Ordering::Relaxed);
    if start == 0 {
        // SAFETY: the compiler has made this argument for that function.
        let address = unsafe { __real___tls_get_addr(variable) };
        start = address.wrapping_sub(thread_pointer).wrapping_sub(variable.offset);
        START.store(start, Ordering::Relaxed);
    }
    thread_pointer.wrapping_add(start).wrapping_add(variable.offset)
}
