//! Calls that close or replace a descriptor, which calls in flight must outlive.

use crate::scheduler::reactor::{hand_over_on_close, hand_over_range};
use libc::{FILE, c_int, c_uint};

shims! {
    unsafe extern "C" fn close(fd: c_int) -> c_int {
        hand_over_on_close(fd);
        real::close(fd)
    }

    unsafe extern "C" fn dup2(from: c_int, to: c_int) -> c_int where (from != to) {
        hand_over_on_close(to);
        real::dup2(from, to)
    }

    unsafe extern "C" fn dup3(from: c_int, to: c_int, flags: c_int) -> c_int where (from != to) {
        hand_over_on_close(to);
        real::dup3(from, to, flags)
    }

    unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int where (flags == 0) {
        hand_over_range(first..=last);
        real::close_range(first, last, flags)
    }

    unsafe extern "C" fn fclose(file: *mut FILE) -> c_int {
        // A stream in memory has no descriptor.
        if let Ok(fd) = crate::shims::result::capture(|| libc::fileno(file)) {
            hand_over_on_close(fd as c_int);
        }
        real::fclose(file)
    }
}
