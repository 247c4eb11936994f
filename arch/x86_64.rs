//! x86-64: the thread pointer is the FS base.
//!
//! ```text
//!  low                      thread pointer                      high
//!   | static TLS of each module  | thread descriptor (`struct pthread`) |
//! ```

use std::arch::asm;
use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering, compiler_fence};

/// Offset from the thread pointer of the pointer to the dynamic thread vector.
pub(crate) const DTV: isize = 0x08;

/// The oldest symbol version that glibc has for this CPU.
pub(crate) const FIRST_GLIBC_VERSION: &std::ffi::CStr = c"GLIBC_2.2.5";
/// The symbol version of the condition variables that programs link today.
pub(crate) const CONDVAR_VERSION: &std::ffi::CStr = c"GLIBC_2.3.2";

const SELF_POINTERS: [usize; 2] = [0x00, 0x10];
const MULTIPLE_THREADS: usize = 0x18;
const STACK_AND_POINTER_GUARDS: [usize; 2] = [0x28, 0x30];
const HWCAP2_FSGSBASE: u64 = 1 << 1;
const SSE_STATUS_FLAGS: u32 = 0x3f;
const ARCH_SET_FS: usize = 0x1002;

static HAS_WRFSBASE: AtomicBool = AtomicBool::new(false);

/// Picks the fastest way to set the thread pointer that the kernel allows.
pub(crate) fn detect_features() {
    // SAFETY: `getauxval` has no preconditions.
    let capabilities = unsafe { libc::getauxval(libc::AT_HWCAP2) };
    HAS_WRFSBASE.store(capabilities & HWCAP2_FSGSBASE != 0, Ordering::Relaxed);
}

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
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack, preserves_flags),
        );
    }
    result
}

/// The thread pointer in effect.
#[inline]
pub(crate) fn thread_pointer() -> *mut u8 {
    let pointer;
    // SAFETY: the ABI keeps a copy of the thread pointer in the first word that it points to.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, preserves_flags, readonly)) };
    pointer
}

/// Changes the thread pointer.
///
/// # Safety
/// `pointer` must be that of a TLS block which no other thread is using. The calling function must
/// not itself touch TLS, since the compiler keeps TLS addresses across the change.
#[inline(always)]
pub(crate) unsafe fn set_thread_pointer(pointer: *mut u8) {
    // SAFETY: the instruction is used only where the kernel has enabled it.
    unsafe {
        if HAS_WRFSBASE.load(Ordering::Relaxed) {
            asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags));
        } else {
            syscall(libc::SYS_arch_prctl, [ARCH_SET_FS, pointer as usize, 0, 0, 0, 0]);
        }
    }
}

/// Starts to fetch the line at `address` into the second-level cache.
#[inline]
pub(crate) fn prefetch(address: usize) {
    // SAFETY: it is only a hint, and never faults.
    unsafe {
        asm!("prefetcht1 [{}]", in(reg) address, options(nostack, preserves_flags, readonly))
    };
}

/// Orders an atomic read-modify-write that has just run before the loads that follow.
#[inline]
pub(crate) fn fence_after_atomic() {
    // A locked instruction is already a full barrier here.
    compiler_fence(Ordering::SeqCst);
}

/// Where the thread descriptor and the modules' static TLS lie, relative to the thread pointer,
/// given the sizes that glibc reports.
pub(crate) fn tls_areas(
    static_size: usize,
    descriptor_size: usize,
) -> (Range<isize>, Range<isize>) {
    let descriptor = descriptor_size as isize;
    (0..descriptor, descriptor - static_size as isize..0)
}

/// Fills in the header of a zeroed thread descriptor.
///
/// # Safety
/// `pointer` must be the thread pointer of a writable block that is not in use.
pub(crate) unsafe fn init_descriptor_header(pointer: *mut u8) {
    // SAFETY: the offsets lie inside the header of both descriptors. The guards never change.
    unsafe {
        for offset in SELF_POINTERS {
            pointer.add(offset).cast::<*mut u8>().write(pointer);
        }
        pointer.add(MULTIPLE_THREADS).cast::<u32>().write(1);
        for offset in STACK_AND_POINTER_GUARDS {
            let guard = thread_pointer().add(offset).cast::<usize>().read();
            pointer.add(offset).cast::<usize>().write(guard);
        }
    }
}

/// The control bits of the floating-point units: rounding, precision, traps and the handling of
/// denormals.
#[inline]
pub(crate) fn float_mode() -> u64 {
    let (mut sse, mut x87) = (0u32, 0u16);
    // SAFETY: each instruction writes its variable.
    unsafe {
        asm!("stmxcsr [{}]", "fnstcw [{}]", in(reg) &raw mut sse, in(reg) &raw mut x87, options(nostack, preserves_flags));
    }
    u64::from(x87) << 32 | u64::from(sse & !SSE_STATUS_FLAGS)
}

/// Takes what [`float_mode`] has given.
pub(crate) fn set_float_mode(mode: u64) {
    let (sse, x87) = (mode as u32, (mode >> 32) as u16);
    // SAFETY: each instruction reads its variable, which holds what its register once did.
    unsafe {
        asm!("ldmxcsr [{}]", "fldcw [{}]", in(reg) &raw const sse, in(reg) &raw const x87, options(nostack))
    };
}

/// Whether the thread pointer can be set without a system call.
pub(crate) fn has_fast_thread_pointer() -> bool {
    HAS_WRFSBASE.load(Ordering::Relaxed)
}

/// Whether an offset from the thread pointer lies on the descriptor's side.
#[inline]
pub(crate) fn is_in_descriptor(offset: isize) -> bool {
    offset >= 0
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
        "sub rsp, 24",
        ".cfi_def_cfa_offset 32",
        "mov [rsp], rdi",
        "mov [rsp + 8], rsi",
        "mov [rsp + 16], rdx",
        "mov rdi, rdx",
        "xor esi, esi",
        "call {set_jump}",
        "test eax, eax",
    "mov rax, -1",
    "jnz 2f",
        "mov rdi, [rsp + 16]",
        "call {register}",
        "mov rdi, [rsp]",
        "call [rsp + 8]",
        "2: add rsp, 24",
        ".cfi_def_cfa_offset 8",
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
    unsafe { (*context).uc_mcontext.gregs[libc::REG_RIP as usize] as usize }
}

/// # Safety
/// As above.
pub(crate) unsafe fn interrupted_stack_pointer(context: *const libc::ucontext_t) -> usize {
    // SAFETY: the kernel has filled the context in.
    unsafe { (*context).uc_mcontext.gregs[libc::REG_RSP as usize] as usize }
}

/// The register in which an interrupted system call has left its result.
///
/// # Safety
/// As above.
pub(crate) unsafe fn interrupted_result(context: *const libc::ucontext_t) -> isize {
    // SAFETY: the kernel has filled the context in.
    unsafe { (*context).uc_mcontext.gregs[libc::REG_RAX as usize] as isize }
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
    const LENGTH_OF_SYSCALL: i64 = 2;
    // SAFETY: the kernel has filled the context in.
    let registers = unsafe { &mut (*context).uc_mcontext.gregs };
    let found =
        [libc::REG_RDI, libc::REG_RSI, libc::REG_RDX, libc::REG_R10, libc::REG_R8, libc::REG_R9];
    if found.map(|register| registers[register as usize] as usize) == arguments {
        registers[libc::REG_RAX as usize] = number;
        registers[libc::REG_RIP as usize] -= LENGTH_OF_SYSCALL;
    }
}

/// Where the signal's details are, in the frame that has this context.
pub(crate) fn signal_info(context: *mut libc::ucontext_t) -> *mut libc::siginfo_t {
    /// The kernel's context ends with the first word of libc's set of signals.
    const CONTEXT_SIZE: usize = std::mem::offset_of!(libc::ucontext_t, uc_sigmask) + 8;
    context.wrapping_byte_add(CONTEXT_SIZE).cast()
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
        ".cfi_undefined rip",
        "push rbp",
        "xor ebp, ebp",
        "call rsi",
        "pop rbp",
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
        "push rbp",
        ".cfi_def_cfa_offset 16",
        ".cfi_offset rbp, -16",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        "mov rsp, rdx",
        "call rsi",
        "leave",
        ".cfi_def_cfa rsp, 8",
        "ret",
        ".cfi_endproc",
    )
}

/// A signal frame begins with the handler's return address, just below the context.
pub(crate) fn signal_frame_start(context: *const libc::ucontext_t) -> usize {
    context.addr() - size_of::<usize>()
}

/// Whether any thread can return through this frame. The kernel makes room for the tile registers
/// of AMX only in a thread that has used them. Another thread would refuse the larger frame, and
/// restore only part of the vector registers.
///
/// # Safety
/// As above.
pub(crate) unsafe fn is_portable_between_threads(context: *const libc::ucontext_t) -> bool {
    /// Where the saved floating-point state lists the features that it has room for.
    const FEATURES: usize = 472;
    const TILE_DATA: u64 = 1 << 18;
    // SAFETY: that state is at least 512 bytes long.
    unsafe {
        let state = (*context).uc_mcontext.fpregs;
        state.is_null() || state.byte_add(FEATURES).cast::<u64>().read() & TILE_DATA == 0
    }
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
    // SAFETY: the floating-point state has moved with the frame, and the frame begins with the
    // address of libc's call of `sigreturn`.
    unsafe {
        let registers = &raw mut (*context).uc_mcontext;
        if !(*registers).fpregs.is_null() {
            (*registers).fpregs = (*registers).fpregs.addr().wrapping_add(distance) as *mut _;
        }
        asm!(
            "mov rsp, rsi",
            "mov rbp, rdx",
            "jmp rax",
            in("rdi") context,
            in("rsi") signal_frame_start(context),
            in("rdx") (*registers).gregs[libc::REG_RBP as usize],
            in("rax") handler,
            options(noreturn),
        )
    }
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
                "sub rsp, 24",
                ".cfi_def_cfa_offset 32",
                "mov [rsp], rdi",
                "mov [rsp + 8], rsi",
                "mov [rsp + 16], rdx",
                "call {}",
                "mov rdi, [rsp]",
                "mov rsi, [rsp + 8]",
                "mov rdx, [rsp + 16]",
                "add rsp, 24",
                ".cfi_def_cfa_offset 8",
                "jmp rax",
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
                "sub rsp, 8",
                ".cfi_def_cfa_offset 16",
                "call {before}",
                "add rsp, 8",
                ".cfi_def_cfa_offset 8",
                "mov rsi, rax",
                "pop rdx",
                ".cfi_def_cfa_offset 0",
                ".cfi_register rip, rdx",
                "mov eax, {number}",
                "syscall",
                "push rdx",
                ".cfi_def_cfa_offset 8",
                ".cfi_offset rip, -8",
                "mov rdi, rax",
                "test rax, rax",
                "jnz {after}",
                "ret",
                ".cfi_endproc",
                number = const libc::SYS_vfork,
                before = sym $before,
                after = sym $after,
            )
        }
    };
}
pub(crate) use exported_vfork;
