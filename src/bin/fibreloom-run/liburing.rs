//! Pins a thread that makes an io_uring through liburing, whose system calls are inline.
//!
//! Only the launcher has these. In a program they would clash with a static liburing.

use std::ffi::{CStr, c_int, c_void};

/// Each of these functions takes at most five integers or pointers.
type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize) -> c_int;

/// liburing's own function. If a plug-in has loaded it, it is not among those that follow us.
fn original(name: &CStr) -> Option<Function> {
    // SAFETY: the names end in a zero, and a function of that name has that signature.
    unsafe {
        let mut address = libc::dlsym(libc::RTLD_NEXT, name.as_ptr());
        for library in [c"liburing.so.2", c"liburing-ffi.so.2", c"liburing.so.1"] {
            if address.is_null() {
                let handle = libc::dlopen(library.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD);
                if !handle.is_null() {
                    address = libc::dlsym(handle, name.as_ptr());
                }
            }
        }
        std::mem::transmute::<*mut c_void, Option<Function>>(address)
    }
}

macro_rules! pinning_functions {
    ($($name:ident),*) => {$(
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(a: usize, b: usize, c: usize, d: usize, e: usize) -> c_int {
            let name = CStr::from_bytes_with_nul(concat!(stringify!($name), "\0").as_bytes());
            let Some(original) = name.ok().and_then(original) else { return -libc::ENOSYS };
            if !fibreloom::__pin_for_ring(stringify!($name)) {
                return -libc::EAGAIN;
            }
            // SAFETY: the caller keeps the contract of liburing's function.
            unsafe { original(a, b, c, d, e) }
        }
    )*};
}

pinning_functions!(
    io_uring_queue_init,
    io_uring_queue_init_params,
    io_uring_queue_init_mem,
    io_uring_setup
);
