//! Gives a fibre a name that `std::thread::current()` reports.
//!
//! `std` names only the threads that it starts. So it is asked to start one that does nothing, the
//! `pthread_create` shim hands over the routine in place of making a thread, and the fibre calls
//! that itself.

use crate::fibre::on_home_tls;
use crate::sys::gate;
use std::cell::Cell;
use std::ffi::c_void;

/// A thread's routine, and its argument.
type Start = Option<(*const c_void, *mut c_void)>;

thread_local!(static WANTED: Cell<*mut Start> = const { Cell::new(std::ptr::null_mut()) });

/// We ask for this odd stack size, so that the shim can tell our fake thread from a real one that
/// the allocator may start meanwhile.
const STACK_SIZE: usize = 1789 << 16;
/// The fake thread's handle.
pub(crate) const NO_THREAD: libc::pthread_t = 1;

/// Whether the thread that the caller is creating is the fake one.
///
/// # Safety
/// `attributes` must be null or valid.
#[inline]
pub(crate) unsafe fn is_fake_thread(attributes: *const libc::pthread_attr_t) -> bool {
    let mut size = 0;
    // SAFETY: `attributes` is null or valid.
    !WANTED.get().is_null()
        && !attributes.is_null()
        && unsafe { libc::pthread_attr_getstacksize(attributes, &mut size) } == 0
        && size == STACK_SIZE
}

/// Takes the fake thread's routine, in place of starting a thread.
pub(crate) fn hand_over(routine: *const c_void, argument: *mut c_void) {
    // SAFETY: the pointer is set only while `spawn_fake_thread` waits further up this stack.
    if let Some(start) = unsafe { WANTED.get().as_mut() } {
        *start = Some((routine, argument));
    }
}

#[inline(never)]
fn spawn_fake_thread(name: &str) -> Start {
    let (builder, mut start) =
        (std::thread::Builder::new().name(name.into()).stack_size(STACK_SIZE), None);
    WANTED.set(&raw mut start);
    drop(builder.spawn(|| {}));
    WANTED.set(std::ptr::null_mut());
    start
}

/// # Safety
/// The caller must be a fibre with TLS of its own, in which `std` has not yet made a thread's
/// handle.
#[cold]
pub(crate) unsafe fn give_to_std(name: &str) {
    let _closed = gate::close();
    // SAFETY: the spawn keeps nothing of the OS thread's block. The routine is `std`'s, for a fresh
    // thread.
    unsafe {
        if let Some((routine, argument)) =
            (!name.contains('\0')).then(|| on_home_tls(|| spawn_fake_thread(name))).flatten()
        {
            std::mem::transmute::<*const c_void, extern "C" fn(*mut c_void) -> *mut c_void>(
                routine,
            )(argument);
        }
    }
}
