//! `read`, `write` and their relatives, which serve every kind of file.

use super::buffers::{Buffers, single};
use super::descriptor::Kind;
use super::transfer::{HERE, Transfer};
use super::{file, socket, stream};
use crate::scheduler::reactor::Direction::{self, Read, Write};
use crate::shims::result::report;
use crate::sys::gate;
use libc::{c_int, c_void, iovec, off_t};
use std::os::fd::RawFd;

/// # Safety
/// As for `preadv2` or `pwritev2`.
unsafe fn vectored(
    direction: Direction,
    fd: RawFd,
    list: *const iovec,
    count: c_int,
    offset: off_t,
    flags: c_int,
) -> isize {
    let (transfer, count) = (Transfer { direction, offset, flags }, count as usize);
    // SAFETY: the caller's promise.
    report(Kind::of(fd).and_then(|kind| unsafe {
        let is_valid = !list.is_null() && (1..=libc::UIO_MAXIOV as usize).contains(&count);
        let buffers = Buffers::new(list, count);
        let never_waits = !is_valid || buffers.len() == 0 || flags & libc::RWF_NOWAIT != 0;
        match kind {
            _ if never_waits => transfer.once(fd, (list, count), 0),
            Kind::File { size } => file::transfer(transfer, fd, size, &buffers),
            _ if offset != HERE => transfer.once(fd, (list, count), 0),
            Kind::Socket => socket::transfer(direction, fd, &buffers),
            Kind::Pipe | Kind::Device | Kind::Other => {
                stream::transfer(transfer, fd, kind, buffers)
            }
        }
    }))
}

#[inline]
fn is_diverted(length: usize, offset: off_t) -> bool {
    gate::diverts_io() && (1..=isize::MAX as usize).contains(&length) && offset >= 0
}

shims! {
    unsafe extern "C" fn read(fd: c_int, buffer: *mut c_void, length: usize) -> isize where (is_diverted(length, 0)) {
        vectored(Read, fd, &single(buffer, length), 1, HERE, 0)
    }

    unsafe extern "C" fn write(fd: c_int, buffer: *const c_void, length: usize) -> isize where (is_diverted(length, 0)) {
        vectored(Write, fd, &single(buffer, length), 1, HERE, 0)
    }

    unsafe extern "C" fn readv(fd: c_int, list: *const iovec, count: c_int) -> isize where (gate::diverts_io()) {
        vectored(Read, fd, list, count, HERE, 0)
    }

    unsafe extern "C" fn writev(fd: c_int, list: *const iovec, count: c_int) -> isize where (gate::diverts_io()) {
        vectored(Write, fd, list, count, HERE, 0)
    }

    unsafe extern "C" fn pread(fd: c_int, buffer: *mut c_void, length: usize, offset: off_t) -> isize
    where (is_diverted(length, offset)) {
        vectored(Read, fd, &single(buffer, length), 1, offset, 0)
    }

    unsafe extern "C" fn pwrite(fd: c_int, buffer: *const c_void, length: usize, offset: off_t) -> isize
    where (is_diverted(length, offset)) {
        vectored(Write, fd, &single(buffer, length), 1, offset, 0)
    }

    unsafe extern "C" fn preadv(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> isize where (is_diverted(1, offset)) {
        vectored(Read, fd, list, count, offset, 0)
    }

    unsafe extern "C" fn pwritev(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> isize where (is_diverted(1, offset)) {
        vectored(Write, fd, list, count, offset, 0)
    }

    unsafe extern "C" fn preadv2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where (gate::diverts_io() && offset >= HERE) {
        vectored(Read, fd, list, count, offset, flags)
    }

    unsafe extern "C" fn pwritev2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where (gate::diverts_io() && offset >= HERE) {
        vectored(Write, fd, list, count, offset, flags)
    }

    unsafe extern "C" fn pread64(fd: c_int, buffer: *mut c_void, length: usize, offset: off_t) -> isize {
        pread(fd, buffer, length, offset)
    }

    unsafe extern "C" fn pwrite64(fd: c_int, buffer: *const c_void, length: usize, offset: off_t) -> isize {
        pwrite(fd, buffer, length, offset)
    }

    unsafe extern "C" fn preadv64(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> isize {
        preadv(fd, list, count, offset)
    }

    unsafe extern "C" fn pwritev64(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> isize {
        pwritev(fd, list, count, offset)
    }

    unsafe extern "C" fn preadv64v2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize {
        preadv2(fd, list, count, offset, flags)
    }

    unsafe extern "C" fn pwritev64v2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize {
        pwritev2(fd, list, count, offset, flags)
    }

    unsafe extern "C" fn __read_chk(fd: c_int, buffer: *mut c_void, length: usize, room: usize) -> isize where (length <= room) {
        read(fd, buffer, length)
    }

    unsafe extern "C" fn __pread_chk(fd: c_int, buffer: *mut c_void, length: usize, offset: off_t, room: usize) -> isize
    where (length <= room) {
        pread(fd, buffer, length, offset)
    }

    unsafe extern "C" fn __pread64_chk(fd: c_int, buffer: *mut c_void, length: usize, offset: off_t, room: usize) -> isize {
        __pread_chk(fd, buffer, length, offset, room)
    }

    unsafe extern "C" fn eventfd_read(fd: c_int, value: *mut u64) -> c_int {
        if read(fd, value.cast(), 8) == 8 { 0 } else { -1 }
    }

    unsafe extern "C" fn eventfd_write(fd: c_int, value: u64) -> c_int {
        if write(fd, (&raw const value).cast(), 8) == 8 { 0 } else { -1 }
    }
}
