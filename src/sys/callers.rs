//! Asks the unwinder who has made a call.

use std::ffi::{c_int, c_void};

unsafe extern "C" {
    pub(crate) fn _Unwind_Backtrace(
        visit: unsafe extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        data: *mut c_void,
    ) -> c_int;
    fn _Unwind_GetRegionStart(frame: *mut c_void) -> usize;
}

/// Whether one of these functions is among the caller's nearest frames. One that has been inlined is not.
pub(crate) fn is_called_from(functions: &[*const ()]) -> bool {
    extern "C" fn visit(frame: *mut c_void, starts: *mut c_void) -> c_int {
        const STOP: c_int = 5;
        // SAFETY: the frame is the unwinder's, and the iterator the one from below.
        unsafe {
            let slot = (*starts.cast::<std::slice::IterMut<'_, usize>>()).next();
            slot.map_or(STOP, |slot| (*slot = _Unwind_GetRegionStart(frame), 0).1)
        }
    }
    let (_closed, mut starts) = (super::gate::close(), [0; 64]);
    let mut slots = starts.iter_mut();
    // SAFETY: `visit` does not unwind.
    unsafe { _Unwind_Backtrace(visit, (&raw mut slots).cast()) };
    functions.iter().any(|function| starts.contains(&function.addr()))
}
