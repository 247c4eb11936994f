//! aarch64: the thread pointer is `TPIDR_EL0`.
//!
//! ```text
//!  low                                thread pointer                          high
//!   | thread descriptor (`struct pthread`) | two-word header | static TLS of each module |
//! ```

use std::arch::asm;
use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::{Ordering, fence};

/// Offset from the thread pointer of the pointer to the dynamic thread vector.
pub(crate) const DTV: isize = 0;

/// The symbol version of the condition variables that programs link today.
pub(crate) const CONDVAR_VERSION: &std::ffi::CStr = c"GLIBC_2.17";

const HEADER_SIZE: isize = 16;

/// Every aarch64 CPU can write its thread pointer, so there is nothing to detect.
pub(crate) fn detect_features() {}

/// Makes a system call without touching `errno`.
///
/// # Safety
/// The arguments must be valid for the call.
#[inline]
pub(crate) unsafe fn syscall(number: libc::c_long, args: [usize; 6]) -> isize {
    let result;
    // SAFETY: this is the kernel's calling convention, and the arguments are valid for the call.
    unsafe {
        asm!(
            "svc 0",
            in("x8") number,
            inlateout("x0") args[0] => result,
            in("x1") args[1], in("x2") args[2], in("x3") args[3],
            in("x4") args[4], in("x5") args[5],
            options(nostack, preserves_flags),
        );
    }
    result
}

/// The thread pointer in effect.
#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: reading the register has no effect.
    unsafe { asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nostack, preserves_flags)) };
    pointer
}

/// Changes the thread pointer.
///
/// # Safety
/// `pointer` must be that of a TLS block which no other thread is using. The calling function must
/// not itself touch TLS, since the compiler keeps TLS addresses across the change.
#[inline(always)]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) {
    // SAFETY: the pointer is that of a TLS block which no other thread is using.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack, preserves_flags)) };
}

/// Starts to fetch the line at `address` into the second-level cache.
#[inline]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: it is only a hint, and never faults.
    unsafe {
        asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, preserves_flags, readonly))
    };
}

/// Orders an atomic read-modify-write that has just run before the loads that follow.
#[inline]
pub(crate) fn fence_after_atomic() {
    fence(Ordering::SeqCst);
}

/// Where the thread descriptor and the modules' static TLS lie, relative to the thread pointer,
/// given the sizes that glibc reports.
pub(crate) fn tls_areas(
    static_size: usize,
    descriptor_size: usize,
) -> (Range<isize>, Range<isize>) {
    (-(descriptor_size as isize)..0, HEADER_SIZE..static_size as isize)
}

/// Fills in the header of a zeroed thread descriptor.
///
/// # Safety
/// `pointer` must be the thread pointer of a writable block that is not in use.
pub(crate) unsafe fn init_descriptor_header(pointer: *mut u8) {
    let descriptor = crate::sys::glibc::get().descriptor.start;
    // SAFETY: the descriptor opens with the flag `multiple_threads`. The guards are global here.
    unsafe { pointer.offset(descriptor).cast::<u32>().write(1) };
}

/// The control bits of the floating-point unit: rounding, traps and the handling of denormals.
#[inline]
pub(crate) fn float_mode() -> u64 {
    let mode;
    // SAFETY: reading the register has no effect.
    unsafe { asm!("mrs {}, fpcr", out(reg) mode, options(nomem, nostack, preserves_flags)) };
    mode
}

/// Takes what [`float_mode`] has given.
pub(crate) fn set_float_mode(mode: u64) {
    // SAFETY: the register has held that value before.
    unsafe { asm!("msr fpcr, {}", in(reg) mode, options(nostack)) };
}

/// Whether the thread pointer can be set without a system call.
pub(crate) fn has_fast_thread_pointer() -> bool {
    true
}

/// Whether an offset from the thread pointer lies on the descriptor's side.
#[inline]
pub(crate) fn is_in_descriptor(offset: isize) -> bool {
    offset < 0
}

unsafe extern "C" {
    fn __sigsetjmp();
    fn __pthread_register_cancel();
}

/// Calls a thread's routine, with `buffer` registered as the place where `pthread_exit` stops
/// unwinding. The result means nothing if it has done so.
///
/// # Safety
/// The routine must take that argument, and `buffer` have room for a `__pthread_unwind_buf_t`.
#[unsafe(naked)]
pub(crate) unsafe extern "C" fn call_catching_exit(
    argument: *mut c_void,
    routine: *mut c_void,
    buffer: *mut c_void,
) -> *mut c_void {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-48]!",
        ".cfi_def_cfa_offset 48",
        ".cfi_offset x29, -48",
        ".cfi_offset x30, -40",
        "mov x29, sp",
        "stp x0, x1, [sp, #16]",
        "str x2, [sp, #32]",
        "mov x0, x2",
        "mov w1, #0",
        "bl {set_jump}",
        "cbnz w0, 2f",
        "ldr x0, [sp, #32]",
        "bl {register}",
        "ldp x0, x1, [sp, #16]",
        "blr x1",
        "2: ldp x29, x30, [sp], #48",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
        set_jump = sym __sigsetjmp,
        register = sym __pthread_register_cancel,
    )
}
