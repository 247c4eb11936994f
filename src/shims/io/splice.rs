//! Moving data from one descriptor to another.

use super::buffers::{Buffers, single};
use super::call::{off_carrier, on_two_files};
use super::retry::await_ready;
use super::timeouts::socket_timeout;
use super::transfer::Transfer;
use super::{file, socket};
use crate::scheduler::reactor::Direction;
use crate::shims::fd::HeldFile;
use crate::shims::fd::query::{Kind, ask, is_blocking, ready_now, socket_option, status_flags};
use crate::shims::result::{SysResult, capture, report};
use crate::sys::{Errno, gate, syscall};
use libc::{SPLICE_F_NONBLOCK, c_int, c_uint, off_t};
use std::os::fd::RawFd;

const CHUNK: usize = 64 << 10;
/// The most that one of the kernel's calls moves.
const MOST: usize = 0x7fff_f000;

fn with_both(
    from: &HeldFile,
    to: &HeldFile,
    call: impl FnOnce(RawFd, RawFd) -> isize,
) -> SysResult {
    from.with_fd(|from| to.with_fd(|to| capture(|| call(from, to))))
}

/// `sendfile` to a socket cannot be told not to block. So this does its work with reads and writes.
///
/// # Safety
/// `offset` must be null or valid.
unsafe fn copy_to_socket(
    from: &HeldFile,
    kind: Kind,
    to: &HeldFile,
    offset: *mut off_t,
    count: usize,
) -> SysResult {
    // SAFETY: `offset` is null or valid, and the buffer has the lengths given.
    unsafe {
        // A call that moves no bytes lets the kernel check the arguments.
        with_both(from, to, |from, to| real::sendfile(to, from, offset, 0))?;
        let seek = |by: usize, whence| from.with_fd(|fd| syscall!(SYS_lseek, fd, by, whence));
        let start =
            offset.as_ref().map_or_else(|| seek(0, libc::SEEK_CUR), |&at| Ok(at as usize))?;
        let (mut buffer, mut sent) = (vec![0u8; count.min(CHUNK)], 0);
        let last = loop {
            let (data, wanted) = (buffer.as_mut_ptr(), buffer.len().min(count.min(MOST) - sent));
            let transfer =
                Transfer { direction: Direction::Read, offset: (start + sent) as off_t, flags: 0 };
            let pread = |fd| syscall!(SYS_pread64, fd, data, wanted, transfer.offset);
            let read = file::transfer(transfer, (from, None), kind, wanted, pread);
            let written = match read {
                Ok(0) | Err(_) => break read,
                Ok(bytes) => socket::transfer(
                    Direction::Write,
                    to,
                    &Buffers::new(&single(data.cast(), bytes), 1),
                ),
            };
            sent += written.unwrap_or(0);
            if written != read {
                break written;
            }
        };
        match offset.as_mut() {
            Some(offset) => *offset += sent as off_t,
            None => drop(seek(start + sent, libc::SEEK_SET)),
        }
        if sent > 0 { Ok(sent) } else { last }
    }
}

/// Makes a call of the `splice` family once both ends are ready. `call` takes both, a length and
/// flags.
///
/// # Safety
/// `call` must only call libc.
unsafe fn through_pipe(
    (from, to): (&HeldFile, &HeldFile),
    length: usize,
    flags: c_uint,
    call: impl Fn(RawFd, RawFd, usize, c_uint) -> isize,
) -> SysResult {
    let attempt = |length, flags| with_both(from, to, |from, to| call(from, to, length, flags));
    let (source, sink) = (from.with_fd(Kind::of)?, to.with_fd(Kind::of)?);
    let is_opened_for = |file: &HeldFile, wrong| {
        file.with_fd(status_flags).is_ok_and(|flags| flags & libc::O_ACCMODE != wrong)
    };
    if length == 0
        || ![source, sink].contains(&Kind::Pipe)
        || !is_opened_for(from, libc::O_WRONLY)
        || !is_opened_for(to, libc::O_RDONLY)
    {
        return attempt(length, flags);
    }
    // `SPLICE_F_NONBLOCK` keeps the kernel from waiting for a pipe, or for data from a Unix socket.
    // It still waits for any other socket. `O_NONBLOCK` on either pipe acts like that flag.
    let blocks = |file: &HeldFile, kind| kind != Kind::Pipe || file.with_fd(is_blocking);
    let pipes_wait = flags & SPLICE_F_NONBLOCK == 0 && blocks(from, source) && blocks(to, sink);
    let is_unix = |fd| socket_option(fd, libc::SO_DOMAIN) == Ok(libc::AF_UNIX);
    let source_waits = pipes_wait || source != Kind::Pipe && !from.with_fd(is_unix);
    let await_data =
        || if source_waits { await_ready(from, Direction::Read, socket_timeout) } else { Ok(0) };
    // The write to a socket would block if it did not fit. A socket that polls as writable has room
    // for a quarter of its buffer. A Unix socket has that room long before it polls so, so there we
    // ask how much is queued.
    let send_buffer = to
        .with_fd(|fd| socket_option::<c_int>(fd, libc::SO_SNDBUF).ok().filter(|_| is_blocking(fd)));
    let room = send_buffer.map_or(length, |size| size as usize / 4);
    let has_room =
        |fd| is_unix(fd) && ask(fd, libc::TIOCOUTQ).is_ok_and(|queued| queued as usize / 2 <= room);
    let await_room = || {
        if (pipes_wait || sink != Kind::Pipe) && !to.with_fd(has_room) {
            await_ready(to, Direction::Write, socket_timeout)
        } else {
            Ok(0)
        }
    };
    let events = |file: &HeldFile, events| file.with_fd(|fd| ready_now(fd, events));
    let step = |length| {
        // The kernel looks at the pipe first, and at the source's if both are pipes.
        if source == Kind::Pipe {
            await_data()?;
            if events(from, libc::POLLIN) & libc::POLLIN != 0 {
                await_room()?;
            }
        } else {
            await_room()?;
            if events(to, libc::POLLOUT) == libc::POLLOUT {
                await_data()?;
            }
        }
        let attempt = || attempt(length, flags | SPLICE_F_NONBLOCK);
        let may_wait_for_disk = (source.is_file() || sink.is_file()) && gate::parks();
        // SAFETY: `call` only calls libc.
        if may_wait_for_disk { unsafe { off_carrier(attempt) } } else { attempt() }
    };
    let mut moved = 0;
    loop {
        match step(room.min(length - moved)) {
            Ok(bytes) => {
                moved += bytes;
                // If `room` was what cut the step short, the kernel's own call would have gone on.
                if bytes < room || moved == length || events(from, libc::POLLIN) & libc::POLLIN == 0
                {
                    return Ok(moved);
                }
            }
            Err(_) if moved > 0 => return Ok(moved),
            Err(Errno::AGAIN)
                if pipes_wait
                    && waits_for_ever(from, Direction::Read)
                    && waits_for_ever(to, Direction::Write) => {}
            Err(errno) => return Err(errno),
        }
    }
}

/// Whether the file would wait for ever, so that an `EAGAIN` can only mean a lost race.
fn waits_for_ever(file: &HeldFile, direction: Direction) -> bool {
    file.with_fd(|fd| socket_timeout(fd, direction))
        .is_some_and(|deadline| deadline.remaining().is_none())
}

/// # Safety
/// As for `sendfile`.
unsafe fn send_file(to: RawFd, from: RawFd, offset: *mut off_t, count: usize) -> isize {
    // SAFETY: `offset` is null or valid, and the closures only call libc.
    report(on_two_files(from, to, |from, to| unsafe {
        let original = || with_both(from, to, |from, to| real::sendfile(to, from, offset, count));
        match (from.with_fd(Kind::of), to.with_fd(Kind::of)) {
            (Ok(kind @ Kind::File { .. }), Ok(Kind::Socket)) => {
                copy_to_socket(from, kind, to, offset, count)
            }
            (_, Ok(Kind::Pipe)) => through_pipe((from, to), count, 0, |from, to, length, flags| {
                real::splice(from, offset, to, std::ptr::null_mut(), length, flags)
            }),
            (_, Ok(Kind::File { .. })) if gate::parks() => off_carrier(original),
            _ => original(),
        }
    }))
}

shims! {
    unsafe extern "C" fn sendfile | sendfile64(to: c_int, from: c_int, offset: *mut off_t, count: usize) -> isize
    where (gate::diverts_io() && count > 0 && is_blocking(to) && !is_hooked()) {
        send_file(to, from, offset, count)
    }


    unsafe extern "C" fn splice(from: c_int, from_at: *mut off_t, to: c_int, to_at: *mut off_t, length: usize, flags: c_uint) -> isize
    where (gate::diverts_io()) {
        let call = |from, to, length, flags| real::splice(from, from_at, to, to_at, length, flags);
        report(on_two_files(from, to, |from, to| through_pipe((from, to), length, flags, call)))
    }

    unsafe extern "C" fn tee(from: c_int, to: c_int, length: usize, flags: c_uint) -> isize where (gate::diverts_io()) {
        let call = |from, to, length, flags| real::tee(from, to, length, flags);
        report(on_two_files(from, to, |from, to| through_pipe((from, to), length, flags, call)))
    }

    unsafe extern "C" fn copy_file_range(
        from: c_int,
        from_at: *mut off_t,
        to: c_int,
        to_at: *mut off_t,
        length: usize,
        flags: c_uint,
    ) -> isize where (gate::parks()) {
        let call = |from, to| real::copy_file_range(from, from_at, to, to_at, length, flags);
        report(on_two_files(from, to, |from, to| off_carrier(|| with_both(from, to, call))))
    }
}
