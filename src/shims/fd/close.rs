//! Calls that close or replace a descriptor. Calls in flight outlive them, and so do the runtime's own.

use crate::scheduler::reactor::{
    hand_over_on_close, hand_over_range, is_own, own_descriptors, vacate,
};
use crate::shims::result::{SysResult, capture, report_int};
use crate::sys::Errno;
use libc::{FILE, c_int, c_uint};
use std::os::fd::RawFd;

#[inline]
pub(crate) fn closing<T: TryInto<usize>>(fd: RawFd, close: impl FnOnce() -> T) -> SysResult {
    if is_own(fd) {
        return Err(Errno::BADF);
    }
    hand_over_on_close(fd);
    capture(close)
}

fn replacing(fd: RawFd, replace: impl FnOnce() -> c_int) -> SysResult {
    if is_own(fd) {
        vacate(fd)?;
    }
    hand_over_on_close(fd);
    capture(replace)
}

/// Shows `close` each part of the range that has none of the runtime's descriptors.
fn around_own(first: c_uint, last: c_uint, close: impl Fn(c_uint, c_uint) -> c_int) -> c_int {
    hand_over_range(first..=last);
    let mut from = first;
    for own in own_descriptors()
        .into_iter()
        .map(|fd| fd as c_uint)
        .filter(|own| (first..=last).contains(own))
    {
        if from < own && close(from, own - 1) != 0 {
            return -1;
        }
        from = own + 1;
    }
    if from <= last { close(from, last) } else { 0 }
}

shims! {
    unsafe extern "C" fn close(fd: c_int) -> c_int {
        report_int(closing(fd, || real::close(fd)))
    }

    unsafe extern "C" fn dup2(from: c_int, to: c_int) -> c_int where (from != to) {
        report_int(replacing(to, || real::dup2(from, to)))
    }

    unsafe extern "C" fn dup3(from: c_int, to: c_int, flags: c_int) -> c_int where (from != to) {
        report_int(replacing(to, || real::dup3(from, to, flags)))
    }

    unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int where (flags == 0 && first <= last) {
        around_own(first, last, |first, last| real::close_range(first, last, flags))
    }

    unsafe extern "C" fn closefrom(first: c_int) {
        around_own(first.max(0) as c_uint, c_uint::MAX, |first, last| {
            match last {
                c_uint::MAX => real::closefrom(first as c_int),
                _ => (first..=last).for_each(|fd| _ = real::close(fd as c_int)),
            }
            0
        });
    }

    unsafe extern "C" fn fclose(file: *mut FILE) -> c_int {
        // A stream in memory has no descriptor.
        if let Ok(fd) = capture(|| libc::fileno(file)) {
            hand_over_on_close(fd as c_int);
        }
        real::fclose(file)
    }
}
