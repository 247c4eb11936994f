//! A fibre's own resolver state, `_res`.
//!
//! A thread's start points a thread-local of glibc's at a state of its own. Few fibres ever look at
//! theirs, so they get one only then.

use super::block;
use crate::arch;
use crate::sys::{glibc, thread::KeyLocal};
use std::cell::UnsafeCell;
use std::ffi::c_void;
use std::ptr::NonNull;

/// Room for a `struct __res_state`, whose 568 bytes are part of the ABI.
struct State(UnsafeCell<[u64; 71]>);

static OWN: KeyLocal<State> = KeyLocal::new();

impl Drop for State {
    fn drop(&mut self) {
        const NAME_SERVERS: usize = 2;
        unsafe extern "C" {
            fn __res_nclose(state: *mut c_void);
        }
        if let Some(pointer) = pointer_in_effect() {
            // SAFETY: a state with name servers has been set up. Later destructors get the shared
            // one.
            unsafe {
                if self.0.get_mut()[NAME_SERVERS] as u32 != 0 {
                    __res_nclose(self.0.get().cast());
                }
                pointer.write(shared());
            }
        }
    }
}

#[inline(never)]
fn pointer_in_effect() -> Option<*mut *mut c_void> {
    Some(arch::thread_pointer().wrapping_offset(glibc::get().resolver_pointer?).cast())
}

/// The state that a fresh block points to, which is the main thread's.
fn shared() -> *mut c_void {
    let pointer = block::template().wrapping_offset(glibc::get().resolver_pointer.unwrap_or(0));
    // SAFETY: the offset lies inside the template, which is never freed.
    unsafe { pointer.cast::<*mut c_void>().read() }
}

/// Gives the calling fibre a state, unless it has one.
pub(crate) fn make_own() {
    let state = OWN.with(|| State(UnsafeCell::new([0; _])), |state| state.0.get().cast());
    if let Some((pointer, state)) = pointer_in_effect().zip(state) {
        // SAFETY: the pointer is the caller's own, and the state resets it when it goes.
        unsafe { pointer.write(state) };
    }
}

/// The calling fibre's state, if it has one.
pub(crate) fn own() -> Option<NonNull<c_void>> {
    // SAFETY: the pointer is in the block in effect.
    NonNull::new(unsafe { pointer_in_effect()?.read() }).filter(|state| state.as_ptr() != shared())
}

/// Runs `f` with `state` in place of the caller's.
///
/// # Safety
/// The state must be alive, and used by nobody else meanwhile.
pub(crate) unsafe fn using<R>(state: Option<NonNull<c_void>>, f: impl FnOnce() -> R) -> R {
    let Some((state, pointer)) = state.zip(pointer_in_effect()) else { return f() };
    // SAFETY: the pointer is in the block in effect, and the state is alive and ours for now.
    unsafe {
        let before = pointer.replace(state.as_ptr());
        let result = f();
        pointer.write(before);
        result
    }
}
