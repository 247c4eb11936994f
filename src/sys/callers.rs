//! Asks the unwinder who has made a call.

use std::ffi::{c_int, c_void};
use std::fmt;

unsafe extern "C" {
    fn _Unwind_Backtrace(
        visit: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        data: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetIP(frame: *mut c_void) -> usize;
    fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
}

/// Whether one of these functions is among the caller's nearest frames. One that has been inlined
/// is not.
pub(crate) fn is_called_from(functions: &[*const ()]) -> bool {
    extern "C" fn visit(frame: *mut c_void, starts: *mut c_void) -> c_int {
        const STOP: c_int = 5;
        // SAFETY: the frame is the unwinder's, and the iterator the one from below.
        unsafe {
            let place = (*starts.cast::<std::slice::IterMut<'_, usize>>()).next();
            let Some(place) = place else { return STOP };
            *place = _Unwind_GetRegionStart(frame);
            0
        }
    }
    let (_closed, mut starts) = (crate::sys::gate::close(), [0; 64]);
    let mut places = starts.iter_mut();
    // SAFETY: `visit` does not unwind.
    unsafe { _Unwind_Backtrace(visit, (&raw mut places).cast()) };
    functions.iter().any(|function| starts.contains(&function.addr()))
}

/// False if link-time optimisation inlines `std`'s small functions, which is found by calling
/// through one.
pub(crate) fn std_keeps_its_frames() -> bool {
    struct Witness(bool);
    impl fmt::Write for Witness {
        fn write_str(&mut self, _: &str) -> fmt::Result {
            self.0 |= is_called_from(&[fmt::Formatter::debug_list as _]);
            Ok(())
        }
    }
    let mut witness = Witness(false);
    let _ = fmt::write(&mut witness, format_args!("{}", fmt::from_fn(|f| f.debug_list().finish())));
    witness.0
}

/// `std`'s backtraces will not do for a parked task, which may itself hold their lock.
pub(crate) fn return_addresses() -> Vec<usize> {
    unsafe extern "C" fn note(context: *mut c_void, addresses: *mut c_void) -> c_int {
        // SAFETY: the unwinder passes its context, and the vector from below.
        unsafe { (*addresses.cast::<Vec<usize>>()).push(_Unwind_GetIP(context)) };
        0
    }
    let mut addresses = Vec::new();
    // SAFETY: the callback expects this vector.
    unsafe { _Unwind_Backtrace(note, (&raw mut addresses).cast()) };
    addresses
}

/// Like [`return_addresses`], but it allocates nothing. It returns how many it has written.
pub(crate) fn fill(addresses: &mut [usize]) -> usize {
    unsafe extern "C" fn note(frame: *mut c_void, places: *mut c_void) -> c_int {
        const STOP: c_int = 5;
        // SAFETY: `places` is the iterator below, and `frame` is the unwinder's.
        unsafe {
            let Some(place) = (*places.cast::<std::slice::IterMut<'_, usize>>()).next() else {
                return STOP;
            };
            *place = _Unwind_GetIP(frame);
        }
        0
    }
    let (room, mut places) = (addresses.len(), addresses.iter_mut());
    // SAFETY: `note` takes that argument.
    unsafe { _Unwind_Backtrace(note, (&raw mut places).cast()) };
    room - places.len()
}

/// The start of the function that a return address is in, or zero.
pub(crate) fn function_at(address: usize) -> usize {
    unsafe extern "C" {
        fn _Unwind_FindEnclosingFunction(address: *mut c_void) -> *mut c_void;
    }
    let _closed = crate::sys::gate::close();
    // SAFETY: it only looks the address up.
    unsafe { _Unwind_FindEnclosingFunction(address as *mut c_void) }.addr()
}
