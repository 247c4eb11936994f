//! `MSG_WAITALL` on a stream, which goes on until the buffers are full or something ends it early.

use super::buffers::{Buffers, message, single};
use super::retry::{Attempt, retry};
use super::timeouts::socket_timeout;
use crate::scheduler::reactor::Direction;
use crate::shims::fd::HeldFile;
use crate::shims::fd::query::{ask, has_failed, is_shut_down, socket_option};
use crate::shims::result::{SysResult, capture};
use crate::sys::{Errno, syscall};
use libc::{MSG_DONTWAIT, MSG_PEEK, c_int, iovec, msghdr, sockaddr, socklen_t};
use std::os::fd::RawFd;

const SIOCATMARK: libc::Ioctl = 0x8905;

pub(super) fn applies(file: &HeldFile, flags: c_int) -> bool {
    // On a Unix socket, the kernel ignores `MSG_WAITALL` in a peek.
    flags & libc::MSG_WAITALL != 0
        && file.with_fd(|fd| {
            socket_option(fd, libc::SO_TYPE) == Ok(libc::SOCK_STREAM)
                && !(flags & MSG_PEEK != 0 && is_unix(fd))
        })
}

fn is_unix(fd: RawFd) -> bool {
    socket_option(fd, libc::SO_DOMAIN) == Ok(libc::AF_UNIX)
}

/// Peeks at the credentials that come with the next byte. The control buffer has no room for
/// descriptors, so none is received.
fn next_sender(fd: RawFd) -> Result<[u64; 4], Errno> {
    let (mut byte, mut control) = (0u8, [0u64; 4]);
    let buffer = single((&raw mut byte).cast(), 1);
    let mut header = message((&buffer, 1));
    (header.msg_control, header.msg_controllen) =
        (control.as_mut_ptr().cast(), size_of_val(&control));
    // SAFETY: the header describes the two buffers above.
    unsafe { syscall!(SYS_recvmsg, fd, &raw mut header, MSG_PEEK | MSG_DONTWAIT) }.map(|_| control)
}

/// # Safety
/// The kernel must have filled in the header.
unsafe fn has_descriptors(header: &msghdr) -> bool {
    // SAFETY: the kernel has filled in the header, so its control messages are well formed.
    unsafe {
        let messages = std::iter::successors(libc::CMSG_FIRSTHDR(header).as_ref(), |last| {
            libc::CMSG_NXTHDR(header, *last).as_ref()
        });
        messages
            .into_iter()
            .any(|it| (it.cmsg_level, it.cmsg_type) == (libc::SOL_SOCKET, libc::SCM_RIGHTS))
    }
}

/// # Safety
/// `header` must be valid for `recvmsg`, and the last argument must be that function.
#[inline(never)]
pub(super) unsafe fn receive_all(
    file: &HeldFile,
    header: *mut msghdr,
    flags: c_int,
    recvmsg: unsafe fn(RawFd, *mut msghdr, c_int) -> isize,
) -> SysResult {
    let is_unix = file.with_fd(is_unix);
    let names_senders = is_unix && file.with_fd(|fd| socket_option(fd, libc::SO_PASSCRED)) == Ok(1);
    // SAFETY: `header` is null or readable.
    let Some(asked) = (unsafe { header.as_ref() }).copied() else {
        return Err(Errno(libc::EFAULT));
    };
    // SAFETY: the list is read only once the kernel has accepted it.
    let whole = || unsafe { Buffers::new(asked.msg_iov, asked.msg_iovlen) };
    let (mut buffers, mut sender, mut all_flags) = (whole(), None, 0);
    // SAFETY: `header` is writable, and its buffers are valid for the kernel.
    let result = retry(file, Direction::Read, socket_timeout, |fd| unsafe {
        let next_sender = names_senders.then(|| next_sender(fd)).transpose()?;
        let is_last_peek = flags & MSG_PEEK != 0 && is_shut_down(fd);
        // The kernel's own `MSG_WAITALL` stops early at the mark of urgent data, where the sender's
        // credentials change, and when a TCP connection has failed. So must we.
        if buffers.moved > 0
            && flags & MSG_PEEK == 0
            && (ask(fd, SIOCATMARK) == Ok(1)
                || next_sender != sender
                || !is_unix && has_failed(fd) && ask(fd, libc::FIONREAD) == Ok(0))
        {
            return Ok(Attempt::Done(buffers.moved));
        }
        let mut fresh = whole();
        let (msg_iov, msg_iovlen) = if flags & MSG_PEEK != 0 { &fresh } else { &buffers }.list();
        let mut part = msghdr { msg_iov: msg_iov.cast_mut(), msg_iovlen, ..asked };
        let bytes = capture(|| recvmsg(fd, &mut part, flags | MSG_DONTWAIT))?;
        (sender, all_flags) = (next_sender, all_flags | part.msg_flags);
        if bytes > 0 || buffers.moved == 0 {
            header.write(msghdr {
                msg_iov: asked.msg_iov,
                msg_iovlen: asked.msg_iovlen,
                msg_flags: all_flags,
                ..part
            });
        }
        if flags & MSG_PEEK != 0 {
            let is_full = matches!(fresh.advance(bytes), Attempt::Done(_));
            buffers = fresh;
            return if is_full || is_last_peek {
                Ok(Attempt::Done(bytes))
            } else {
                Err(Errno::AGAIN)
            };
        }
        // The kernel also stops after a message that carried descriptors, whether or not there was
        // room for them.
        let were_dropped = part.msg_flags & libc::MSG_CTRUNC != 0 && !names_senders;
        Ok(match buffers.advance(bytes) {
            Attempt::Progress if is_unix && (were_dropped || has_descriptors(&part)) => {
                Attempt::Done(buffers.moved)
            }
            attempt => attempt,
        })
    });
    buffers.conclude(result)
}

/// # Safety
/// As for `recvfrom`.
#[inline(never)]
pub(super) unsafe fn receive_all_into(
    file: &HeldFile,
    whole: iovec,
    flags: c_int,
    (from, from_length): (*mut sockaddr, *mut socklen_t),
    recvmsg: unsafe fn(RawFd, *mut msghdr, c_int) -> isize,
) -> SysResult {
    let mut header = message((&whole, 1));
    // SAFETY: `from_length` is null or writable, and the header describes the caller's own buffers.
    unsafe {
        let from_length = from_length.as_mut().filter(|_| !from.is_null());
        if let Some(length) = &from_length {
            (header.msg_name, header.msg_namelen) = (from.cast(), **length);
        }
        let bytes = receive_all(file, &mut header, flags, recvmsg)?;
        if let Some(length) = from_length {
            *length = header.msg_namelen;
        }
        Ok(bytes)
    }
}
