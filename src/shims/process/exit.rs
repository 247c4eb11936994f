//! Ending the process.

use crate::sys::gate;
use libc::c_int;

shims! {
    // It destroys the caller's thread-locals, of which suspended confined tasks may hold borrows. So a
    // destructor that waits must not switch to one.
    unsafe extern "C" fn exit(status: c_int) {
        std::mem::forget(gate::close());
        real::exit(status)
    }
}
