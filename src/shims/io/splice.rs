//! Moving data from one descriptor to another.

use super::descriptor::{Kind, is_blocking, ready_now, socket_option, status_flags};
use super::file::off_carrier;
use super::read_write;
use super::retry::{Attempt, retry, socket_timeout};
use crate::scheduler::reactor::Direction;
use crate::shims::result::{SysResult, capture, report};
use crate::sys::{Errno, gate, syscall};
use libc::{SPLICE_F_NONBLOCK, c_int, c_uint, off_t};
use std::os::fd::RawFd;

const CHUNK: usize = 64 << 10;
/// The most that one of the kernel's calls moves.
const MOST: usize = 0x7fff_f000;

/// `sendfile` to a socket, which cannot be told not to block, as reads and writes.
///
/// # Safety
/// `offset` must be null or valid.
unsafe fn copy_to_socket(
    socket: RawFd,
    file: RawFd,
    offset: *mut off_t,
    count: usize,
) -> SysResult {
    // SAFETY: the caller's promise, and the buffer has the lengths given.
    unsafe {
        // Moving nothing checks the arguments.
        syscall!(SYS_sendfile, socket, file, offset, 0)?;
        let start = offset
            .as_ref()
            .map_or_else(|| syscall!(SYS_lseek, file, 0, libc::SEEK_CUR), |&at| Ok(at as usize))?;
        let (mut buffer, mut sent) = (vec![0u8; count.min(CHUNK)], 0);
        let last = loop {
            let (wanted, at) = (buffer.len().min(count.min(MOST) - sent), (start + sent) as off_t);
            let read = capture(|| read_write::pread(file, buffer.as_mut_ptr().cast(), wanted, at));
            let written = match read {
                Ok(0) | Err(_) => break read,
                Ok(bytes) => capture(|| read_write::write(socket, buffer.as_ptr().cast(), bytes)),
            };
            sent += written.unwrap_or(0);
            if written != read {
                break written;
            }
        };
        match offset.as_mut() {
            Some(offset) => *offset += sent as off_t,
            None => drop(syscall!(SYS_lseek, file, start + sent, libc::SEEK_SET)),
        }
        if sent > 0 { Ok(sent) } else { last }
    }
}

/// Waits until the descriptor is ready, unless it or the call must not block.
fn await_ready(fd: RawFd, direction: Direction, pipes_wait: bool) -> SysResult {
    if !pipes_wait && Kind::of(fd)? == Kind::Pipe {
        return Ok(0);
    }
    let events = if direction == Direction::Write { libc::POLLOUT } else { libc::POLLIN };
    let look =
        |fd| if ready_now(fd, events) != 0 { Ok(Attempt::Done(0)) } else { Err(Errno::AGAIN) };
    if is_blocking(fd) { retry(fd, direction, socket_timeout, look) } else { Ok(0) }
}

/// Makes a call of the `splice` family once both ends are ready. `call` takes a length and flags.
fn through_pipe(
    from: RawFd,
    to: RawFd,
    length: usize,
    flags: c_uint,
    call: impl Fn(usize, c_uint) -> SysResult,
) -> SysResult {
    let kinds = [Kind::of(from)?, Kind::of(to)?];
    let is_opened_for =
        |fd, wrong| status_flags(fd).is_ok_and(|flags| flags & libc::O_ACCMODE != wrong);
    if length == 0
        || !kinds.contains(&Kind::Pipe)
        || !is_opened_for(from, libc::O_WRONLY)
        || !is_opened_for(to, libc::O_RDONLY)
    {
        return call(length, flags);
    }
    // The flag covers only pipes. A socket that polls as writable has room for this much.
    let room = socket_option::<c_int>(to, libc::SO_SNDBUF).map_or(length, |size| size as usize / 4);
    let pipe_blocks = |(fd, kind)| kind != Kind::Pipe || is_blocking(fd);
    let pipes_wait =
        flags & SPLICE_F_NONBLOCK == 0 && [from, to].into_iter().zip(kinds).all(pipe_blocks);
    loop {
        await_ready(from, Direction::Read, pipes_wait)?;
        let is_at_end = kinds[0] == Kind::Pipe && ready_now(from, libc::POLLIN) == libc::POLLHUP;
        if !is_at_end {
            await_ready(to, Direction::Write, pipes_wait)?;
        }
        let attempt = || call(length.min(room), flags | SPLICE_F_NONBLOCK);
        let outcome = if kinds.into_iter().any(Kind::is_file) && gate::parks() {
            // SAFETY: it is a system call.
            unsafe { off_carrier(attempt) }
        } else {
            attempt()
        };
        if outcome != Err(Errno::AGAIN) || !(pipes_wait && is_blocking(from) && is_blocking(to)) {
            return outcome;
        }
    }
}

shims! {
    unsafe extern "C" fn sendfile(to: c_int, from: c_int, offset: *mut off_t, count: usize) -> isize
    where (gate::diverts_io() && count > 0 && is_blocking(to)) {
        report(match (Kind::of(from), Kind::of(to)) {
            (Ok(Kind::File { .. }), Ok(Kind::Socket)) => copy_to_socket(to, from, offset, count),
            (_, Ok(Kind::Pipe)) => {
                through_pipe(from, to, count, 0, |length, flags| syscall!(SYS_splice, from, offset, to, 0, length, flags))
            }
            (_, Ok(Kind::File { .. })) if gate::parks() => off_carrier(|| syscall!(SYS_sendfile, to, from, offset, count)),
            _ => syscall!(SYS_sendfile, to, from, offset, count),
        })
    }

    unsafe extern "C" fn sendfile64(to: c_int, from: c_int, offset: *mut off_t, count: usize) -> isize {
        sendfile(to, from, offset, count)
    }

    unsafe extern "C" fn splice(from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, length: usize, flags: c_uint) -> isize
    where (gate::diverts_io()) {
        report(through_pipe(from, to, length, flags, |length, flags| syscall!(SYS_splice, from, from_at, to, to_at, length, flags)))
    }

    unsafe extern "C" fn tee(from: c_int, to: c_int, length: usize, flags: c_uint) -> isize where (gate::diverts_io()) {
        report(through_pipe(from, to, length, flags, |length, flags| syscall!(SYS_tee, from, to, length, flags)))
    }

    unsafe extern "C" fn copy_file_range(
        from: c_int,
        from_at: *mut off_t,
        to: c_int,
        to_at: *mut off_t,
        length: usize,
        flags: c_uint,
    ) -> isize where (gate::parks()) {
        off_carrier(|| real::copy_file_range(from, from_at, to, to_at, length, flags))
    }
}
