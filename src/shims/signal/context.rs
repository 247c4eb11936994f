//! `setcontext` and `swapcontext`, which change the mask and the stack. They save their caller's
//! registers, so these shims end in a jump.

use crate::sys::real::Next;
use crate::{arch, fibre, signal};
use libc::{c_void, ucontext_t};

static SETCONTEXT: Next = Next::new("setcontext\0");
static SWAPCONTEXT: Next = Next::new("swapcontext\0");

/// Looks them up before `main`, because a handler may be the first to call one.
#[used]
#[unsafe(link_section = ".init_array")]
static RESOLVE: extern "C" fn() = {
    extern "C" fn resolve() {
        SETCONTEXT.resolve();
        SWAPCONTEXT.resolve();
    }
    resolve
};

/// # Safety
/// `target` must be readable.
unsafe fn before_switch_to(target: *const ucontext_t) {
    // SAFETY: `target` is readable. Only `makecontext` needs the field, so it may hold anything.
    fibre::note_other_stack(
        unsafe { (&raw const (*target).uc_stack.ss_sp).read_volatile() }.addr(),
    );
    signal::host::note_mask_change();
}

unsafe extern "C-unwind" fn before_set(target: *const ucontext_t) -> *mut c_void {
    // SAFETY: `setcontext` reads the context too.
    unsafe { before_switch_to(target) };
    SETCONTEXT.get()
}

unsafe extern "C-unwind" fn before_swap(
    _own: *mut ucontext_t,
    target: *const ucontext_t,
) -> *mut c_void {
    // SAFETY: `swapcontext` reads the context too.
    unsafe { before_switch_to(target) };
    SWAPCONTEXT.get()
}

arch::exported_jump!(setcontext => before_set);
arch::exported_jump!(swapcontext => before_swap);
