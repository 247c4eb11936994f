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

/// The oldest symbol version that glibc has for this CPU.
pub(crate) const FIRST_GLIBC_VERSION: &std::ffi::CStr = c"GLIBC_2.17";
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
/// unwinding. If it has done so, the result is `PTHREAD_CANCELED`.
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
        "cmp w0, #0",
    "mov x0, #-1",
    "b.ne 2f",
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

/// The address of the instruction that a signal has interrupted.
///
/// # Safety
/// `context` must be that of a running handler, here and in the functions below.
pub(crate) unsafe fn interrupted_instruction(context: *const libc::ucontext_t) -> usize {
    // SAFETY: the kernel has filled the context in.
    unsafe { (*context).uc_mcontext.pc as usize }
}

/// # Safety
/// As above.
pub(crate) unsafe fn interrupted_stack_pointer(context: *const libc::ucontext_t) -> usize {
    // SAFETY: the kernel has filled the context in.
    unsafe { (*context).uc_mcontext.sp as usize }
}

/// The register in which an interrupted system call has left its result.
///
/// # Safety
/// As above.
pub(crate) unsafe fn interrupted_result(context: *const libc::ucontext_t) -> isize {
    // SAFETY: the kernel has filled the context in.
    unsafe { (*context).uc_mcontext.regs[0] as isize }
}

/// Has the system call that has just failed made again, if its registers show that it is this one.
///
/// # Safety
/// As above, and the signal must have struck right after a system call.
pub(crate) unsafe fn repeat_interrupted_call(
    context: *mut libc::ucontext_t,
    number: libc::c_long,
    arguments: [usize; 6],
) {
    const LENGTH_OF_SVC: u64 = 4;
    // SAFETY: the kernel has filled the context in.
    let machine = unsafe { &mut (*context).uc_mcontext };
    // The result has replaced the first argument.
    let is_same = (1..6).all(|index| machine.regs[index] as usize == arguments[index]);
    if is_same && machine.regs[8] == number as u64 {
        machine.regs[0] = arguments[0] as u64;
        machine.pc -= LENGTH_OF_SVC;
    }
}

/// Where the signal's details are, in the frame that has this context.
pub(crate) fn signal_info(context: *mut libc::ucontext_t) -> *mut libc::siginfo_t {
    context.cast::<libc::siginfo_t>().wrapping_sub(1)
}

/// Calls `function` in a frame at which every unwinder stops.
///
/// # Safety
/// The function must take that argument.
#[unsafe(naked)]
pub(crate) unsafe extern "C" fn call_as_outermost(
    argument: *mut c_void,
    function: unsafe extern "C" fn(*mut c_void),
) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        ".cfi_undefined x30",
        "stp x29, x30, [sp, #-16]!",
        "mov x29, #0",
        "blr x1",
        "ldp x29, x30, [sp], #16",
        "ret",
        ".cfi_endproc",
    )
}

/// Calls `function` with its stack at `top`. An unwinder finds the way back.
///
/// # Safety
/// The memory below `top` must be free for use as a stack, and `top` a multiple of 16.
#[unsafe(naked)]
pub(crate) unsafe extern "C-unwind" fn call_on_stack(
    argument: *mut c_void,
    function: unsafe extern "C-unwind" fn(*mut c_void),
    top: usize,
) {
    std::arch::naked_asm!(
        ".cfi_startproc",
        "stp x29, x30, [sp, #-16]!",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset x29, -16",
        ".cfi_offset x30, -8",
        "mov x29, sp",
        ".cfi_def_cfa_register x29",
        "mov sp, x2",
        "blr x1",
        "mov sp, x29",
        ".cfi_def_cfa_register sp",
        "ldp x29, x30, [sp], #16",
        ".cfi_def_cfa_offset 0",
        ".cfi_restore x29",
        ".cfi_restore x30",
        "ret",
        ".cfi_endproc",
    )
}

/// A signal frame begins with the signal's details, just below the context.
pub(crate) fn signal_frame_start(context: *const libc::ucontext_t) -> usize {
    context.addr() - size_of::<libc::siginfo_t>()
}

/// Whether any thread can return through this frame. On this CPU each can.
///
/// # Safety
/// As above.
pub(crate) unsafe fn is_portable_between_threads(_context: *const libc::ucontext_t) -> bool {
    true
}

/// The start of each record that follows the general registers in a signal frame.
#[repr(C)]
struct FrameRecord {
    magic: u32,
    size: u32,
    /// Only the record for what does not fit has this: the address of the further records.
    more: usize,
}

/// Calls `handler` as the kernel would have, had it made the frame where `context` now is.
///
/// # Safety
/// The whole frame of a running handler must have been copied by `distance`, to a stack with room
/// below it. The caller's frames are abandoned.
pub(crate) unsafe fn enter_moved_signal_frame(
    context: *mut libc::ucontext_t,
    distance: usize,
    handler: unsafe extern "C-unwind" fn(*mut libc::ucontext_t),
) -> ! {
    const FIRST_RECORD: usize = 288;
    const EXTRA_MAGIC: u32 = 0x4558_5401;
    // SAFETY: the records lie one after another up to an empty one, and all have moved with the
    // frame. The handler returns to `call_sigreturn`, with the stack pointer at the frame.
    unsafe {
        let registers = &raw mut (*context).uc_mcontext;
        let mut record = registers.byte_add(FIRST_RECORD).cast::<FrameRecord>();
        while (*record).size != 0 {
            if (*record).magic == EXTRA_MAGIC {
                (*record).more = (*record).more.wrapping_add(distance);
            }
            record = record.byte_add((*record).size as usize);
        }
        asm!(
            "mov sp, x1",
            "mov x29, x2",
            "add x30, x3, #4",
            "br x16",
            in("x0") context,
            in("x1") signal_frame_start(context),
            in("x2") (*registers).regs[29],
            in("x3") call_sigreturn as *const (),
            in("x16") handler,
            options(noreturn),
        )
    }
}

/// Unwinders know a signal frame by the last two instructions, if no unwind table covers them or
/// the one before.
#[unsafe(naked)]
unsafe extern "C" fn call_sigreturn() {
    std::arch::naked_asm!("nop", "mov x8, #139", "svc #0")
}

/// Defines and exports a function that calls `$choose` with its first three arguments, and then
/// jumps to the address that this returns. The function there sees the original caller.
macro_rules! exported_jump {
    ($name:ident => $choose:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "hint #34",
                "stp x29, x30, [sp, #-48]!",
                ".cfi_def_cfa_offset 48",
                ".cfi_offset x29, -48",
                ".cfi_offset x30, -40",
                "stp x0, x1, [sp, #16]",
                "str x2, [sp, #32]",
                "bl {}",
                "mov x16, x0",
                "ldp x0, x1, [sp, #16]",
                "ldr x2, [sp, #32]",
                "ldp x29, x30, [sp], #48",
                ".cfi_def_cfa_offset 0",
                ".cfi_restore x29",
                ".cfi_restore x30",
                "br x16",
                ".cfi_endproc",
                sym $choose,
            )
        }
    };
}
pub(crate) use exported_jump;

/// Defines and exports `vfork`. It calls `$before` first. In the parent it then calls `$after`, with
/// the kernel's result and that of `$before`. The child returns first and overwrites the stack, so
/// all that the parent needs stays in registers.
macro_rules! exported_vfork {
    ($before:path, $after:path) => {
        #[unsafe(naked)]
        #[unsafe(no_mangle)]
        unsafe extern "C" fn vfork() {
            std::arch::naked_asm!(
                ".cfi_startproc",
                "hint #34",
                "stp x29, x30, [sp, #-16]!",
                ".cfi_def_cfa_offset 16",
                ".cfi_offset x29, -16",
                ".cfi_offset x30, -8",
                "bl {before}",
                "ldp x29, x30, [sp], #16",
                ".cfi_def_cfa_offset 0",
                ".cfi_restore x29",
                ".cfi_restore x30",
                "mov x9, x0",
                "mov x0, #{flags}",
                "mov x1, sp",
                "mov x8, #{number}",
                "svc #0",
                "cbz x0, 2f",
                "mov x1, x9",
                "b {after}",
                "2: ret",
                ".cfi_endproc",
                flags = const libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD,
                number = const libc::SYS_clone,
                before = sym $before,
                after = sym $after,
            )
        }
    };
}
pub(crate) use exported_vfork;
