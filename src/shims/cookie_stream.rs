//! Streams from `fopencookie`, whose functions libc calls with the stream's lock held.
//!
//! Whoever wants that lock blocks its carrier, so a task is not preempted inside those functions.

use crate::sys::{Errno, safe_point::without_preemption};
use libc::{FILE, c_char, c_int, c_void};

// `pthread_cancel` may unwind out of the program's functions, but where panics abort, saying so
// would abort too.
macro_rules! functions_with_abi {
    ($abi:literal) => {
        type Transfer = unsafe extern $abi fn(*mut c_void, *mut c_char, usize) -> isize;
        type Seek = unsafe extern $abi fn(*mut c_void, *mut i64, c_int) -> c_int;
        type Close = unsafe extern $abi fn(*mut c_void) -> c_int;

        unsafe extern $abi fn read(stream: *mut c_void, buffer: *mut c_char, size: usize) -> isize {
            // SAFETY: libc passes our own `Stream` on, and the other arguments are its own.
            unsafe {
                let Stream { cookie, functions } = stream.cast::<Stream>().read();
                functions.read.map_or(-1, |read| without_preemption(|| read(cookie, buffer, size)))
            }
        }

        unsafe extern $abi fn write(stream: *mut c_void, buffer: *mut c_char, size: usize) -> isize {
            // SAFETY: as in `read`.
            unsafe {
                let Stream { cookie, functions } = stream.cast::<Stream>().read();
                functions.write.map_or(0, |write| without_preemption(|| write(cookie, buffer, size)))
            }
        }

        unsafe extern $abi fn seek(stream: *mut c_void, offset: *mut i64, from: c_int) -> c_int {
            // SAFETY: as in `read`.
            unsafe {
                let Stream { cookie, functions } = stream.cast::<Stream>().read();
                functions.seek.map_or(-1, |seek| without_preemption(|| seek(cookie, offset, from)))
            }
        }

        unsafe extern $abi fn close(stream: *mut c_void) -> c_int {
            // SAFETY: as in `read`, and libc closes a stream once.
            unsafe {
                let Stream { cookie, functions } = stream.cast::<Stream>().read();
                libc::free(stream);
                functions.close.map_or(0, |close| without_preemption(|| close(cookie)))
            }
        }
    };
}
#[cfg(panic = "unwind")]
functions_with_abi!("C-unwind");
#[cfg(not(panic = "unwind"))]
functions_with_abi!("C");

/// glibc's `cookie_io_functions_t`.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Functions {
    read: Option<Transfer>,
    write: Option<Transfer>,
    seek: Option<Seek>,
    close: Option<Close>,
}

/// What the program has passed to `fopencookie`.
struct Stream {
    cookie: *mut c_void,
    functions: Functions,
}

shims! {
    unsafe extern "C" fn fopencookie(cookie: *mut c_void, mode: *const c_char, functions: Functions) -> *mut FILE {
        let stream = libc::malloc(size_of::<Stream>());
        if stream.is_null() {
            Errno::NOMEM.set();
            return std::ptr::null_mut();
        }
        stream.cast::<Stream>().write(Stream { cookie, functions });
        // libc has its own behaviour for each function that is missing.
        let wrappers = Functions {
            read: functions.read.and(Some(read)),
            write: functions.write.and(Some(write)),
            seek: functions.seek.and(Some(seek)),
            close: Some(close),
        };
        let file = original(stream, mode, wrappers);
        if file.is_null() {
            libc::free(stream);
        }
        file
    }
}
