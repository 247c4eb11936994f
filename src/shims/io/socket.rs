//! Receiving and sending on sockets, with `MSG_DONTWAIT` for each attempt.

use super::buffers::{Buffers, single};
use super::descriptor::{ready_now, socket_option};
use super::retry::{Attempt, retry, socket_timeout, take_turns};
use crate::scheduler::reactor::Direction;
use crate::shims::deadline::Deadline;
use crate::shims::result::{SysResult, report, report_int};
use crate::sys::{Errno, clock, gate, syscall};
use libc::{
    MSG_DONTWAIT, c_int, c_uint, c_void, iovec, mmsghdr, msghdr, sockaddr, socklen_t, timespec,
};
use std::os::fd::RawFd;
use std::ptr;

/// Whether a call with these flags needs us. One that never waits only counts towards a yield.
#[inline]
fn may_wait(flags: c_int, never_waits: c_int) -> bool {
    gate::diverts_io() && (flags & (MSG_DONTWAIT | never_waits) == 0 || (take_turns(), false).1)
}

#[inline]
fn receive_may_wait(flags: c_int) -> bool {
    may_wait(flags, libc::MSG_ERRQUEUE | libc::MSG_OOB)
}

/// `MSG_FASTOPEN` also connects, which an attempt cannot resume.
#[inline]
fn send_may_wait(flags: c_int) -> bool {
    may_wait(flags, libc::MSG_FASTOPEN)
}

fn message((list, count): (*const iovec, usize)) -> msghdr {
    // SAFETY: zeroes are a message with no address and no control data.
    msghdr { msg_iov: list.cast_mut(), msg_iovlen: count, ..unsafe { std::mem::zeroed() } }
}

/// A call that has moved bytes stops at an error, and leaves it for the next call to report.
fn stop_at_error(fd: RawFd, buffers: &Buffers) -> Option<Attempt> {
    // Alone, `POLLERR` may only mean that timestamps wait in the error queue.
    (ready_now(fd, 0) == libc::POLLERR | libc::POLLHUP).then_some(Attempt::Done(buffers.moved))
}

/// Receives into `buffers`. `first` makes the caller's own call with the flags that it is given,
/// and `header` is that call's, if it has one.
///
/// # Safety
/// The buffers must be writable.
#[inline]
unsafe fn receive(
    fd: RawFd,
    flags: c_int,
    buffers: impl Fn() -> Buffers,
    header: Option<*mut msghdr>,
    first: impl Fn(RawFd, c_int) -> SysResult,
) -> SysResult {
    let peeks = flags & libc::MSG_PEEK != 0;
    // A peek at a Unix socket is content with what it finds.
    let gathers = flags & libc::MSG_WAITALL != 0
        && socket_option(fd, libc::SO_TYPE) == Ok(libc::SOCK_STREAM)
        && !(peeks && socket_option(fd, libc::SO_DOMAIN) == Ok(libc::AF_UNIX));
    let (mut progress, mut has_waited): (Option<Buffers>, _) = (None, false);
    let header = header.filter(|header| gathers && !header.is_null());
    // SAFETY: the caller's promise.
    let control = header.map(|header| unsafe { (header, (*header).msg_controllen) });
    let outcome = retry(fd, Direction::Read, socket_timeout, |fd| {
        if let Some(rest) = progress.as_mut().filter(|_| !peeks) {
            // SAFETY: the caller's promise.
            return stop_at_error(fd, rest)
                .map_or_else(|| unsafe { receive_more(fd, rest, flags, control) }, Ok);
        }
        let is_shut_down = || ready_now(fd, libc::POLLRDHUP) & libc::POLLRDHUP != 0;
        let bytes = match first(fd, flags | MSG_DONTWAIT) {
            // A datagram socket that is shut down says so only to a call that may block.
            Err(Errno::AGAIN) if std::mem::replace(&mut has_waited, true) && is_shut_down() => {
                first(fd, flags)
            }
            outcome => outcome,
        }?;
        // SAFETY: the caller's promise.
        if !gathers || header.is_some_and(|header| unsafe { (*header).msg_controllen } > 0) {
            return Ok(Attempt::Done(bytes));
        }
        match progress.insert(buffers()).advance(bytes) {
            Attempt::Progress if peeks && is_shut_down() => first(fd, flags).map(Attempt::Done),
            Attempt::Progress if peeks => Err(Errno::AGAIN),
            attempt => Ok(attempt),
        }
    });
    outcome.or_else(|errno| progress.map_or(Err(errno), |progress| progress.conclude(Err(errno))))
}

/// Goes on with a `MSG_WAITALL`. `control` is the caller's header and its room for control data,
/// which ends the call when it comes.
///
/// # Safety
/// The buffers and the header must be writable.
unsafe fn receive_more(
    fd: RawFd,
    rest: &mut Buffers,
    flags: c_int,
    control: Option<(*mut msghdr, usize)>,
) -> Result<Attempt, Errno> {
    let mut part = message(rest.list());
    // SAFETY: the caller's promise.
    unsafe {
        if let Some((header, room)) = control {
            (part.msg_control, part.msg_controllen) = ((*header).msg_control, room);
        }
        let attempt = rest.advance(syscall!(SYS_recvmsg, fd, &raw mut part, flags | MSG_DONTWAIT)?);
        if let Some((header, _)) = control {
            ((*header).msg_controllen, (*header).msg_flags) =
                (part.msg_controllen, (*header).msg_flags | part.msg_flags);
        }
        Ok(if part.msg_controllen > 0 { Attempt::Done(rest.moved) } else { attempt })
    }
}

/// # Safety
/// As for `recvmsg`.
unsafe fn receive_message(fd: RawFd, header: *mut msghdr, flags: c_int) -> SysResult {
    // SAFETY: the caller's promise.
    unsafe {
        let buffers = || Buffers::new((*header).msg_iov, (*header).msg_iovlen);
        receive(fd, flags, buffers, Some(header), |fd, flags| {
            syscall!(SYS_recvmsg, fd, header, flags)
        })
    }
}

/// Sends all of `buffers`. `first` makes the caller's own call with the flags that it is given.
///
/// # Safety
/// The buffers must be readable.
#[inline]
unsafe fn send_all(
    fd: RawFd,
    flags: c_int,
    buffers: impl Fn() -> Buffers,
    first: impl Fn(RawFd, c_int) -> SysResult,
) -> SysResult {
    let mut progress: Option<Buffers> = None;
    let outcome = retry(fd, Direction::Write, socket_timeout, |fd| match &mut progress {
        None => {
            first(fd, flags | MSG_DONTWAIT).map(|bytes| progress.insert(buffers()).advance(bytes))
        }
        Some(rest) => {
            let (header, flags) = (message(rest.list()), flags | MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            // SAFETY: the caller's promise.
            let more = || unsafe { syscall!(SYS_sendmsg, fd, &raw const header, flags) };
            stop_at_error(fd, rest).map_or_else(|| more().map(|bytes| rest.advance(bytes)), Ok)
        }
    });
    progress.map_or(outcome, |progress| progress.conclude(outcome))
}

/// # Safety
/// As for `sendmsg`.
unsafe fn send_message(fd: RawFd, header: *const msghdr, flags: c_int) -> SysResult {
    // SAFETY: the caller's promise. The header is read only after the kernel has accepted it.
    unsafe {
        let buffers = || Buffers::new((*header).msg_iov, (*header).msg_iovlen);
        send_all(fd, flags, buffers, |fd, flags| syscall!(SYS_sendmsg, fd, header, flags))
    }
}

/// A `read` or a `write`.
///
/// # Safety
/// The buffers must be valid for the kernel.
pub(super) unsafe fn transfer(direction: Direction, fd: RawFd, buffers: &Buffers) -> SysResult {
    let mut header = message(buffers.list());
    // SAFETY: the caller's promise.
    unsafe {
        match direction {
            Direction::Write => send_message(fd, &header, 0),
            _ => receive_message(fd, &mut header, 0),
        }
    }
}

/// Moves messages one by one until `one` fails or says to stop, and counts them.
///
/// # Safety
/// `messages` must be valid for `count` entries.
unsafe fn each_message(
    messages: *mut mmsghdr,
    count: c_uint,
    mut one: impl FnMut(usize, *mut msghdr) -> Result<(usize, bool), Errno>,
) -> SysResult {
    let count = count.min(libc::UIO_MAXIOV as c_uint) as usize;
    for index in 0..count {
        let entry = messages.wrapping_add(index);
        match one(index, entry.cast()) {
            Ok((bytes, stop)) => {
                // SAFETY: the caller's promise.
                unsafe { (*entry).msg_len = bytes as c_uint };
                if stop {
                    return Ok(index + 1);
                }
            }
            Err(errno) if index == 0 => return Err(errno),
            Err(_) => return Ok(index),
        }
    }
    Ok(count)
}

shims! {
    unsafe extern "C" fn recv(fd: c_int, buffer: *mut c_void, length: usize, flags: c_int) -> isize where (gate::diverts_io()) {
        recvfrom(fd, buffer, length, flags, ptr::null_mut(), ptr::null_mut())
    }

    unsafe extern "C" fn recvfrom(
        fd: c_int,
        buffer: *mut c_void,
        length: usize,
        flags: c_int,
        from: *mut sockaddr,
        from_length: *mut socklen_t,
    ) -> isize where (receive_may_wait(flags)) {
        let whole = single(buffer, length);
        report(receive(fd, flags, || Buffers::new(&whole, 1), None, |fd, flags| {
            syscall!(SYS_recvfrom, fd, buffer, length, flags, from, from_length)
        }))
    }

    unsafe extern "C" fn __recv_chk(fd: c_int, buffer: *mut c_void, length: usize, room: usize, flags: c_int) -> isize
    where (length <= room) {
        recv(fd, buffer, length, flags)
    }

    unsafe extern "C" fn __recvfrom_chk(
        fd: c_int,
        buffer: *mut c_void,
        length: usize,
        room: usize,
        flags: c_int,
        from: *mut sockaddr,
        from_length: *mut socklen_t,
    ) -> isize where (length <= room) {
        recvfrom(fd, buffer, length, flags, from, from_length)
    }

    unsafe extern "C" fn recvmsg(fd: c_int, header: *mut msghdr, flags: c_int) -> isize where (receive_may_wait(flags)) {
        report(receive_message(fd, header, flags))
    }

    // As in the kernel, the time limit is looked at only after each message.
    unsafe extern "C" fn recvmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, limit: *mut timespec) -> c_int
    where (receive_may_wait(flags) && count > 0 && limit.as_ref().is_none_or(|limit| clock::duration(limit).is_some())) {
        let deadline = limit.as_ref().and_then(clock::duration).map_or(Deadline::NEVER, Deadline::after);
        let (only_first_waits, flags) = (flags & libc::MSG_WAITFORONE != 0, flags & !libc::MSG_WAITFORONE);
        report_int(each_message(messages, count, |index, header| {
            let bytes = match index {
                1.. if only_first_waits => syscall!(SYS_recvmsg, fd, header, flags | MSG_DONTWAIT),
                _ => receive_message(fd, header, flags),
            }?;
            deadline.remaining().into_iter().for_each(|left| limit.write(clock::timespec(left)));
            Ok((bytes, deadline.has_passed()))
        }))
    }

    unsafe extern "C" fn send(fd: c_int, buffer: *const c_void, length: usize, flags: c_int) -> isize where (gate::diverts_io()) {
        sendto(fd, buffer, length, flags, ptr::null(), 0)
    }

    unsafe extern "C" fn sendto(
        fd: c_int,
        buffer: *const c_void,
        length: usize,
        flags: c_int,
        to: *const sockaddr,
        to_length: socklen_t,
    ) -> isize where (send_may_wait(flags)) {
        let whole = single(buffer, length);
        report(send_all(fd, flags, || Buffers::new(&whole, 1), |fd, flags| {
            syscall!(SYS_sendto, fd, buffer, length, flags, to, to_length)
        }))
    }

    unsafe extern "C" fn sendmsg(fd: c_int, header: *const msghdr, flags: c_int) -> isize where (send_may_wait(flags)) {
        report(send_message(fd, header, flags))
    }

    unsafe extern "C" fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int
    where (send_may_wait(flags) && count > 0) {
        report_int(each_message(messages, count, |_, header| {
            let bytes = send_message(fd, header, flags)?;
            let mut sent = Buffers::new((*header).msg_iov, (*header).msg_iovlen);
            Ok((bytes, matches!(sent.advance(bytes), Attempt::Progress)))
        }))
    }
}
