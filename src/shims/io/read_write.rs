//! `read`, `write` and their relatives, which serve every kind of file.

use super::buffers::{Buffers, single};
use super::call::on_file;
use super::retry::await_ready;
use super::timeouts::socket_timeout;
use super::transfer::{AT_POSITION, Transfer};
use super::{file, socket, stream};
use crate::fibre;
use crate::scheduler::reactor::Direction::{self, Read, Write};
use crate::shims::fd::known_kind::{Guess, KnownKind};
use crate::shims::fd::{query::Kind, record};
use crate::shims::result::{capture, report};
use crate::sys::{Errno, gate, memory};
use libc::{c_int, c_void, iovec, off_t};
use std::os::fd::RawFd;

/// Whether the kernel would accept a list of buffers, and we can read it.
fn is_valid(list: *const iovec, count: usize) -> bool {
    let end = list.wrapping_add(count).addr();
    let is_on_stack = || {
        fibre::current_stack()
            .is_some_and(|(stack, _)| stack.start <= list.addr() && end <= stack.end)
    };
    (1..=libc::UIO_MAXIOV as usize).contains(&count)
        && list.addr() < end
        && (is_on_stack() || memory::is_readable(list.addr()..end))
}

/// Makes any read or write, on any kind of file. `original` is the caller's own call. If it
/// `is_hooked` by a preloaded library, we only wait for the file and then make that call, so that
/// the library sees it.
///
/// # Safety
/// As for `preadv2` or `pwritev2`.
unsafe fn vectored(
    (direction, offset, flags): (Direction, off_t, c_int),
    (fd, list, count): (RawFd, *const iovec, c_int),
    is_hooked: bool,
    original: &dyn Fn(RawFd) -> isize,
) -> isize {
    let (transfer, count) = (Transfer { direction, offset, flags }, count as usize);
    // SAFETY: we read the list only if it is valid.
    let length = if is_valid(list, count) { unsafe { Buffers::new(list, count) }.len() } else { 0 };
    let original = |fd| capture(|| original(fd));
    let known = record::get(fd).ok().map(|record| &record.kind);
    if let Some(known) = known
        && let Some(result) = file::transfer_if_quick(transfer, known, length, || original(fd))
    {
        return report(result);
    }
    // SAFETY: the buffers are valid for the kernel, and the list is valid unless `length` is zero.
    report(on_file(fd, |file| unsafe {
        let buffers = Buffers::new(list, count);
        if length == 0 || flags & libc::RWF_NOWAIT != 0 {
            return file.with_fd(original);
        }
        let is_socket = |known: &KnownKind| known.get() == Some(Guess::Socket);
        if known.is_some_and(is_socket) && offset == AT_POSITION && !is_hooked {
            match socket::transfer(direction, file, &buffers) {
                // The number has been closed without our shim, and now names a file that is not a
                // socket.
                Err(Errno(libc::ENOTSOCK)) => record::invalidate_readiness(fd),
                result => return result,
            }
        }
        let kind = file.with_fd(Kind::of)?;
        match known {
            Some(known) if kind == Kind::Socket => known.set(Guess::Socket),
            Some(known) if !kind.is_file() => known.forget(),
            _ => {}
        }
        match kind {
            Kind::File { .. } | Kind::Memory => {
                file::transfer(transfer, (file, known), kind, length, original)
            }
            _ if offset != AT_POSITION => file.with_fd(original),
            _ if is_hooked => {
                await_ready(file, direction, socket_timeout).and_then(|_| file.with_fd(original))
            }
            Kind::Socket => socket::transfer(direction, file, &buffers),
            Kind::Pipe | Kind::Device | Kind::Other => {
                stream::transfer(transfer, file, kind, buffers)
            }
        }
    }))
}

fn is_diverted(length: usize, offset: off_t) -> bool {
    gate::diverts_io() && (1..=isize::MAX as usize).contains(&length) && offset >= 0
}

shims! {
    unsafe extern "C" fn read(fd: c_int, buffer: *mut c_void, length: usize) -> isize
    where (is_diverted(length, 0)) {
        vectored((Read, AT_POSITION, 0), (fd, &single(buffer, length), 1), is_hooked(), &|fd| original(fd, buffer, length))
    }

    unsafe extern "C" fn readv(fd: c_int, list: *const iovec, count: c_int) -> isize
    where (gate::diverts_io()) {
        vectored((Read, AT_POSITION, 0), (fd, list, count), is_hooked(), &|fd| original(fd, list, count))
    }

    unsafe extern "C" fn pread | pread64(fd: c_int, buffer: *mut c_void, length: usize, offset: off_t) -> isize
    where (is_diverted(length, offset)) {
        vectored((Read, offset, 0), (fd, &single(buffer, length), 1), false, &|fd| original(fd, buffer, length, offset))
    }

    unsafe extern "C" fn preadv | preadv64(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> isize
    where (is_diverted(1, offset)) {
        vectored((Read, offset, 0), (fd, list, count), false, &|fd| original(fd, list, count, offset))
    }

    unsafe extern "C" fn preadv2 | preadv64v2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where (gate::diverts_io() && offset >= AT_POSITION) {
        vectored((Read, offset, flags), (fd, list, count), is_hooked(), &|fd| original(fd, list, count, offset, flags))
    }

    unsafe extern "C" fn write(fd: c_int, buffer: *const c_void, length: usize) -> isize
    where (is_diverted(length, 0)) {
        vectored((Write, AT_POSITION, 0), (fd, &single(buffer, length), 1), is_hooked(), &|fd| original(fd, buffer, length))
    }

    unsafe extern "C" fn writev(fd: c_int, list: *const iovec, count: c_int) -> isize
    where (gate::diverts_io()) {
        vectored((Write, AT_POSITION, 0), (fd, list, count), is_hooked(), &|fd| original(fd, list, count))
    }

    unsafe extern "C" fn pwrite | pwrite64(fd: c_int, buffer: *const c_void, length: usize, offset: off_t) -> isize
    where (is_diverted(length, offset)) {
        vectored((Write, offset, 0), (fd, &single(buffer, length), 1), false, &|fd| original(fd, buffer, length, offset))
    }

    unsafe extern "C" fn pwritev | pwritev64(fd: c_int, list: *const iovec, count: c_int, offset: off_t) -> isize
    where (is_diverted(1, offset)) {
        vectored((Write, offset, 0), (fd, list, count), false, &|fd| original(fd, list, count, offset))
    }

    unsafe extern "C" fn pwritev2 | pwritev64v2(fd: c_int, list: *const iovec, count: c_int, offset: off_t, flags: c_int) -> isize
    where (gate::diverts_io() && offset >= AT_POSITION) {
        vectored((Write, offset, flags), (fd, list, count), is_hooked(), &|fd| original(fd, list, count, offset, flags))
    }

    unsafe extern "C" fn __read_chk(fd: c_int, buffer: *mut c_void, length: usize, room: usize) -> isize where (length <= room) {
        read(fd, buffer, length)
    }

    unsafe extern "C" fn __pread_chk | __pread64_chk(fd: c_int, buffer: *mut c_void, length: usize, offset: off_t, room: usize) -> isize
    where (length <= room) {
        pread(fd, buffer, length, offset)
    }

    unsafe extern "C" fn eventfd_read(fd: c_int, value: *mut u64) -> c_int {
        if read(fd, value.cast(), 8) == 8 { 0 } else { -1 }
    }

    unsafe extern "C" fn eventfd_write(fd: c_int, value: u64) -> c_int {
        if write(fd, (&raw const value).cast(), 8) == 8 { 0 } else { -1 }
    }
}
