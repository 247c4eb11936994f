//! Calls that close or replace a descriptor.
//!
//! Each clears the descriptor's record first. Calls in flight go on with a duplicate, as a blocked
//! thread goes on with its file. The runtime's own descriptors are never closed.

use super::duplicate::Duplicate;
use super::own::{is_runtimes, runtimes_descriptors, vacate};
use super::ppoll_watcher;
use super::record::{self, CHUNK_RECORDS, Record};
use crate::scheduler::runtime;
use crate::shims::pinning;
use crate::shims::result::{SysResult, capture, report_int};
use crate::sys::{Errno, fork, gate, kernel, syscall};
use libc::{FILE, c_int, c_uint};
use scopeguard::defer;
use std::ops::RangeInclusive;
use std::os::fd::RawFd;

/// Some programs close every number up to their limit, which must not make a record for each.
const LOW_NUMBERS: RawFd = 1 << 14;

/// Marks a number as being closed, for as long as it lives.
struct Closing(&'static Record);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.kind.forget();
        self.0.calls.end_close();
    }
}

/// Clears the record of `fd`, which is one of the numbers that are `closing`. Its calls in flight
/// get a duplicate, and fail with `EBADF` if none can be made.
fn clear_record(fd: RawFd, closing: &RangeInclusive<u32>) -> Option<Closing> {
    let record = record::existing(fd)?;
    record.clear();
    if gate::in_signal_handler() || fork::is_child() {
        return None;
    }
    record.calls.begin_close(|| {
        ppoll_watcher::deregister(fd);
        Duplicate::of(fd, closing)
    });
    record.deregister(fd);
    Some(Closing(record))
}

fn before_close(fd: RawFd) -> Option<Closing> {
    if runtime::try_get().is_some() && fd < LOW_NUMBERS {
        // A first call on the number may begin while it is being closed.
        let _ = record::get(fd);
    }
    clear_record(fd, &(fd as u32..=fd as u32))
}

pub(crate) fn closing<T: TryInto<usize>>(fd: RawFd, close: impl FnOnce() -> T) -> SysResult {
    if is_runtimes(fd) {
        return Err(Errno::BADF);
    }
    let _closing = before_close(fd);
    capture(close)
}

fn replacing(fd: RawFd, replace: impl FnOnce() -> c_int) -> SysResult {
    if is_runtimes(fd) {
        vacate(fd)?;
    }
    let _closing = before_close(fd);
    capture(replace)
}

/// Closes a range of numbers, by passing `close` each part of it that has none of the runtime's
/// descriptors.
fn close_around_runtimes(
    first: c_uint,
    last: c_uint,
    close: impl Fn(c_uint, c_uint) -> c_int,
) -> c_int {
    let numbers =
        || first..((record::chunks_end() * CHUNK_RECORDS) as c_uint).min(last.saturating_add(1));
    for fd in numbers() {
        clear_record(fd as RawFd, &(first..=last));
    }
    // A call that begins meanwhile would wait for ever on a number that is closed.
    defer! {
        let errno = Errno::last();
        for fd in numbers() {
            clear_record(fd as RawFd, &(fd..=fd));
        }
        errno.set();
    }
    let mut from = first;
    for own in runtimes_descriptors()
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

    unsafe extern "C" fn close_range(first: c_uint, last: c_uint, flags: c_int) -> c_int where (first <= last) {
        if flags as c_uint & libc::CLOSE_RANGE_UNSHARE != 0 {
            // The thread's new table must keep the runtime's descriptors too.
            let unshare = |_| syscall!(SYS_unshare, libc::CLONE_FILES);
            if let Err(errno) = pinning::guarded(libc::SYS_close_range, kernel::pad([0, 0, flags as usize]), unshare) {
                return report_int(Err(errno));
            }
        }
        if flags as c_uint & !libc::CLOSE_RANGE_UNSHARE != 0 {
            return original(first, last, flags);
        }
        close_around_runtimes(first, last, |first, last| real::close_range(first, last, flags))
    }

    unsafe extern "C" fn closefrom(first: c_int) {
        close_around_runtimes(first.max(0) as c_uint, c_uint::MAX, |first, last| {
            if last == c_uint::MAX {
                real::closefrom(first as c_int);
            } else {
                for fd in first..=last {
                    real::close(fd as c_int);
                }
            }
            0
        });
    }

    unsafe extern "C" fn fclose(file: *mut FILE) -> c_int {
        // A stream in memory has no descriptor.
        let _closing = capture(|| libc::fileno(file)).ok().and_then(|fd| before_close(fd as c_int));
        real::fclose(file)
    }
}
