//! Receiving and sending on sockets, with `MSG_DONTWAIT` for each attempt.

use super::buffers::{Buffers, message, single};
use super::call::{count_call, on_file};
use super::receive::receive;
use super::retry::{Attempt, retry};
use super::timeouts::socket_timeout;
use super::wait_all;
use crate::scheduler::{Deadline, reactor::Direction};
use crate::shims::fd::HeldFile;
use crate::shims::fd::query::{has_failed, ready_now, socket_option};
use crate::shims::result::{SysResult, capture, report, report_int};
use crate::sys::{Errno, clock, gate};
use libc::{MSG_DONTWAIT, c_int, c_uint, c_void, mmsghdr, msghdr, sockaddr, socklen_t, timespec};
use std::os::fd::RawFd;

/// Whether a call with these flags must go through our shim. A call that never waits need not, but
/// it counts towards the task's next yield.
fn diverts(flags: c_int, never_waits: c_int) -> bool {
    let may_wait = flags & (MSG_DONTWAIT | never_waits) == 0;
    if gate::diverts_io() && !may_wait {
        count_call();
    }
    gate::diverts_io() && may_wait
}

fn diverts_receive(flags: c_int) -> bool {
    diverts(flags, libc::MSG_ERRQUEUE | libc::MSG_OOB)
}

/// A send with `MSG_FASTOPEN` also connects, and a second attempt could not resume that. So it goes
/// straight to libc.
fn diverts_send(flags: c_int) -> bool {
    diverts(flags, libc::MSG_FASTOPEN)
}

/// # Safety
/// As for `recvmsg`.
unsafe fn receive_message(file: &HeldFile, header: *mut msghdr, flags: c_int) -> SysResult {
    // SAFETY: the header is valid for `recvmsg`.
    unsafe {
        let original = real::recvmsg;
        if wait_all::applies(file, flags) {
            return wait_all::receive_all(file, header, flags, original);
        }
        receive(file, flags, None, |fd, flags| original(fd, header, flags))
    }
}

/// # Safety
/// The arguments must be valid for `recvfrom`. `original` must be that function or `recv`.
unsafe fn receive_into(
    fd: RawFd,
    whole: libc::iovec,
    flags: c_int,
    from: (*mut sockaddr, *mut socklen_t),
    original: impl Fn(RawFd, c_int) -> isize,
) -> isize {
    report(on_file(fd, |file| {
        if wait_all::applies(file, flags) {
            // SAFETY: the buffer and the address are valid for `recvfrom`.
            return unsafe { wait_all::receive_all_into(file, whole, flags, from, real::recvmsg) };
        }
        receive(file, flags, Some(whole.iov_len), original)
    }))
}

/// Sends all of `buffers`. `original` is the caller's own call.
///
/// # Safety
/// The buffers must be readable.
unsafe fn send_all(
    file: &HeldFile,
    flags: c_int,
    buffers: impl Fn() -> Buffers,
    original: impl Fn(RawFd, c_int) -> isize,
) -> SysResult {
    let mut progress: Option<Buffers> = None;
    let result = retry(file, Direction::Write, socket_timeout, |fd| match &mut progress {
        None => capture(|| original(fd, flags | MSG_DONTWAIT))
            .map(|bytes| progress.insert(buffers()).advance(bytes)),
        // Another attempt would take the socket's pending error. A blocking call that has sent some
        // bytes returns their count, and leaves the error for the next call.
        Some(rest) if has_failed(fd) => Ok(Attempt::Done(rest.moved)),
        Some(rest) => {
            let (header, flags) = (message(rest.list()), flags | MSG_DONTWAIT | libc::MSG_NOSIGNAL);
            // SAFETY: the header describes the rest of the caller's buffers, which are readable.
            capture(|| unsafe { real::sendmsg(fd, &header, flags) })
                .map(|bytes| rest.advance(bytes))
        }
    });
    progress.map_or(result, |progress| progress.conclude(result))
}

/// # Safety
/// As for `sendmsg`.
unsafe fn send_message(file: &HeldFile, header: *const msghdr, flags: c_int) -> SysResult {
    // SAFETY: we read the header only after the kernel has accepted it.
    unsafe {
        let buffers = || Buffers::new((*header).msg_iov, (*header).msg_iovlen);
        send_all(file, flags, buffers, |fd, flags| real::sendmsg(fd, header, flags))
    }
}

/// A `read` or a `write`.
///
/// # Safety
/// The buffers must be valid for the kernel.
pub(super) unsafe fn transfer(
    direction: Direction,
    file: &HeldFile,
    buffers: &Buffers,
) -> SysResult {
    let mut header = message(buffers.list());
    let header = &raw mut header;
    // SAFETY: the header describes `buffers`, which are valid for the kernel.
    unsafe {
        // The calls for one buffer are cheaper than those for a list.
        match (direction, buffers.list()) {
            (Direction::Write, (only, 1)) => {
                let send = |fd, flags| real::send(fd, (*only).iov_base, (*only).iov_len, flags);
                send_all(file, 0, || Buffers::new(only, 1), send)
            }
            (Direction::Write, _) => send_message(file, header, 0),
            (_, (only, 1)) => {
                let recv = |fd, flags| real::recv(fd, (*only).iov_base, (*only).iov_len, flags);
                receive(file, 0, Some(buffers.len()), recv)
            }
            _ => {
                receive(file, 0, Some(buffers.len()), |fd, flags| real::recvmsg(fd, header, flags))
            }
        }
    }
}

/// `recvmmsg` reports a socket's pending error before any data, unlike `recvmsg`.
fn take_error(file: &HeldFile) -> Result<(), Errno> {
    match file.with_fd(|fd| socket_option(fd, libc::SO_ERROR))? {
        0 => Ok(()),
        error => Err(Errno(error)),
    }
}

/// Receives a later message of a batch. An error ends the batch, and stays for the next call.
///
/// # Safety
/// As for `recvmsg`.
unsafe fn receive_next(
    file: &HeldFile,
    header: *mut msghdr,
    flags: c_int,
    waits: bool,
) -> SysResult {
    let deadline_of = if waits { socket_timeout } else { |_, _| None };
    retry(file, Direction::Read, deadline_of, |fd| match ready_now(fd, libc::POLLIN) {
        0 => Err(Errno::AGAIN),
        events if events & libc::POLLERR != 0 => Err(Errno(libc::EIO)),
        _ => Ok(Attempt::Done(0)),
    })?;
    // SAFETY: the header is valid for `recvmsg`.
    unsafe {
        if waits {
            return receive_message(file, header, flags);
        }
        file.with_fd(|fd| capture(|| real::recvmsg(fd, header, flags | MSG_DONTWAIT)))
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
                // SAFETY: `index` is below `count`, so the entry is writable.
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
    unsafe extern "C" fn recv(fd: c_int, buffer: *mut c_void, length: usize, flags: c_int) -> isize where (diverts_receive(flags)) {
        receive_into(fd, single(buffer, length), flags, Default::default(), |fd, flags| real::recv(fd, buffer, length, flags))
    }

    unsafe extern "C" fn recvfrom(
        fd: c_int,
        buffer: *mut c_void,
        length: usize,
        flags: c_int,
        from: *mut sockaddr,
        from_length: *mut socklen_t,
    ) -> isize where (diverts_receive(flags)) {
        receive_into(fd, single(buffer, length), flags, (from, from_length), |fd, flags| {
            real::recvfrom(fd, buffer, length, flags, from, from_length)
        })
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

    unsafe extern "C" fn recvmsg(fd: c_int, header: *mut msghdr, flags: c_int) -> isize where (diverts_receive(flags)) {
        report(on_file(fd, |file| receive_message(file, header, flags)))
    }

    // As in the kernel, the time limit is looked at only after each message.
    unsafe extern "C" fn recvmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int, limit: *mut timespec) -> c_int
    where (diverts_receive(flags) && count > 0 && limit.as_ref().is_none_or(|limit| clock::duration(limit).is_some())) {
        let deadline = limit.as_ref().and_then(clock::duration).map_or(Deadline::NEVER, Deadline::after);
        let (only_first_waits, flags) = (flags & libc::MSG_WAITFORONE != 0, flags & !libc::MSG_WAITFORONE);
        report_int(on_file(fd, |file| each_message(messages, count, |index, header| {
            let bytes = match index {
                0 => take_error(file).and_then(|()| receive_message(file, header, flags)),
                _ => receive_next(file, header, flags, !only_first_waits),
            }?;
            if let Some(left) = deadline.remaining() {
                limit.write(clock::timespec(left));
            }
            Ok((bytes, deadline.has_passed()))
        })))
    }

    unsafe extern "C" fn send(fd: c_int, buffer: *const c_void, length: usize, flags: c_int) -> isize where (diverts_send(flags)) {
        let (whole, original) = (single(buffer, length), |fd, flags| real::send(fd, buffer, length, flags));
        report(on_file(fd, |file| send_all(file, flags, || Buffers::new(&whole, 1), original)))
    }

    unsafe extern "C" fn sendto(
        fd: c_int,
        buffer: *const c_void,
        length: usize,
        flags: c_int,
        to: *const sockaddr,
        to_length: socklen_t,
    ) -> isize where (diverts_send(flags)) {
        let (whole, original) = (single(buffer, length), |fd, flags| real::sendto(fd, buffer, length, flags, to, to_length));
        report(on_file(fd, |file| send_all(file, flags, || Buffers::new(&whole, 1), original)))
    }

    unsafe extern "C" fn sendmsg(fd: c_int, header: *const msghdr, flags: c_int) -> isize where (diverts_send(flags)) {
        report(on_file(fd, |file| send_message(file, header, flags)))
    }

    unsafe extern "C" fn sendmmsg(fd: c_int, messages: *mut mmsghdr, count: c_uint, flags: c_int) -> c_int
    where (diverts_send(flags) && count > 0) {
        report_int(on_file(fd, |file| each_message(messages, count, |_, header| {
            let bytes = send_message(file, header, flags)?;
            let mut sent = Buffers::new((*header).msg_iov, (*header).msg_iovlen);
            Ok((bytes, matches!(sent.advance(bytes), Attempt::Progress)))
        })))
    }
}
