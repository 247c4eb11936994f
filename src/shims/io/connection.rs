//! `accept` and `connect`, neither of which has a flag for "do not block".

use super::call::on_file;
use super::retry::{Attempt, cancellable, retry};
use super::timeouts::socket_timeout;
use crate::scheduler::{Parker, Reason, reactor::Direction};
use crate::shims::fd::HeldFile;
use crate::shims::fd::query::{
    if_ready, is_blocking, ready_now, set_status_flags, socket_option, status_flags,
};
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::{exclusive, exclusive::Resource, interrupt, polling::Backoff};
use crate::sys::{Errno, gate, syscall};
use libc::{c_int, sockaddr, socklen_t};
use std::os::fd::RawFd;

/// Starts or concludes a connection without waiting.
///
/// This is the one place that sets `O_NONBLOCK`, and only for the length of the system call, on a
/// socket that has no connection for anyone else to be using.
///
/// # Safety
/// As for `connect`.
unsafe fn connect_now(fd: RawFd, address: *const sockaddr, length: socklen_t) -> SysResult {
    let flags = status_flags(fd)?;
    set_status_flags(fd, flags | libc::O_NONBLOCK)?;
    // SAFETY: the address is valid for the kernel.
    let outcome = unsafe { syscall!(SYS_connect, fd, address, length) };
    set_status_flags(fd, flags)?;
    outcome
}

/// # Safety
/// As for `connect`.
unsafe fn connect_and_wait(
    file: &HeldFile,
    address: *const sockaddr,
    length: socklen_t,
) -> SysResult {
    let mut under_way = None;
    // SAFETY: we read the address only after the kernel has accepted it.
    let outcome = retry(file, Direction::Write, socket_timeout, |fd| unsafe {
        if under_way.is_none() {
            return match connect_now(fd, address, length) {
                Err(errno @ Errno(libc::EINPROGRESS | libc::EALREADY)) => {
                    under_way = Some(errno);
                    Ok(Attempt::Progress)
                }
                Err(Errno::AGAIN) => Ok(Attempt::Done(REFUSED_FOR_NOW)),
                outcome => outcome.map(Attempt::Done),
            };
        }
        if ready_now(fd, libc::POLLOUT) == 0 {
            return Err(Errno::AGAIN);
        }
        // A second call moves the socket to the state that a blocking one would leave it in.
        match socket_option(fd, libc::SO_ERROR)? {
            0 => match syscall!(SYS_connect, fd, address, length) {
                Err(Errno(libc::EISCONN)) => Ok(Attempt::Done(0)),
                outcome => outcome.map(Attempt::Done),
            },
            error => {
                // A blocking `connect` that fails leaves the socket ready for another. This does
                // the same.
                let nowhere = sockaddr { sa_family: libc::AF_UNSPEC as _, sa_data: [0; 14] };
                let _ = syscall!(SYS_connect, fd, &raw const nowhere, size_of::<sockaddr>());
                Err(Errno(error))
            }
        }
    });
    match outcome {
        // On a Unix socket `EAGAIN` means a full backlog, and a blocking call would wait. On any
        // other it means that no port is free, which is final.
        // SAFETY: the kernel has accepted the address.
        Ok(REFUSED_FOR_NOW) => unsafe {
            if c_int::from((*address).sa_family) != libc::AF_UNIX {
                return Err(Errno::AGAIN);
            }
            cancellable(file, Direction::Write, socket_timeout, || {
                await_backlog(file, address, length)
            })
        },
        Err(Errno::AGAIN) => Err(under_way.unwrap_or(Errno::AGAIN)),
        outcome => outcome,
    }
}

/// Carries an `EAGAIN` past the loop that would wait for an event.
const REFUSED_FOR_NOW: usize = usize::MAX;

/// Connects to a Unix socket whose backlog is full. No event says when it has room. So the callers
/// form a queue, and the one at its front polls.
///
/// # Safety
/// The kernel must have accepted the address.
unsafe fn await_backlog(file: &HeldFile, address: *const sockaddr, length: socklen_t) -> SysResult {
    let (reason, deadline) =
        file.with_fd(|fd| (Reason::Write(fd), socket_timeout(fd, Direction::Write)));
    let deadline = deadline.ok_or(Errno::AGAIN)?;
    // SAFETY: the kernel has read these bytes.
    let bytes = unsafe { std::slice::from_raw_parts(address.cast::<u8>(), length as usize) };
    // A path ends at its first zero, while an abstract name begins with one.
    let name = match &bytes[size_of::<libc::sa_family_t>()..] {
        name @ [0, ..] => name,
        path => path.split(|&byte| byte == 0).next().unwrap_or(path),
    };
    exclusive::run_by(
        deadline,
        Resource::Backlog { address: exclusive::hash(name) },
        reason,
        || {
            let mut backoff = Backoff::default();
            loop {
                // SAFETY: the address is valid for the kernel.
                match file.with_fd(|fd| unsafe { connect_now(fd, address, length) }) {
                    Err(Errno::AGAIN) if !deadline.has_passed() => {}
                    outcome => return outcome,
                }
                let pause = Some(backoff.next_pause());
                interrupt::wait(&Parker::blocking(reason), deadline, pause, || false)?;
            }
        },
    )
}

fn is_listening(fd: RawFd) -> bool {
    socket_option::<c_int>(fd, libc::SO_ACCEPTCONN) == Ok(1)
}

fn accept_and_wait(fd: RawFd, original: impl Fn(RawFd) -> c_int) -> c_int {
    let attempt = |fd| if_ready(fd, libc::POLLIN, || capture(|| original(fd))).map(Attempt::Done);
    report_int(on_file(fd, |file| retry(file, Direction::Read, socket_timeout, attempt)))
}

shims! {
    unsafe extern "C" fn accept(fd: c_int, peer: *mut sockaddr, length: *mut socklen_t) -> c_int
    where (gate::diverts_io() && is_blocking(fd) && is_listening(fd)) {
        accept_and_wait(fd, |fd| real::accept(fd, peer, length))
    }

    unsafe extern "C" fn accept4(fd: c_int, peer: *mut sockaddr, length: *mut socklen_t, flags: c_int) -> c_int
    where (gate::diverts_io() && flags & !(libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK) == 0 && is_blocking(fd) && is_listening(fd)) {
        accept_and_wait(fd, |fd| real::accept4(fd, peer, length, flags))
    }

    // If a preloaded library such as a SOCKS proxy has replaced `connect`, it gets the call
    // unchanged. It may exchange messages inside that call, or replace the socket.
    unsafe extern "C" fn connect(fd: c_int, address: *const sockaddr, length: socklen_t) -> c_int
    where (gate::diverts_io() && !is_hooked() && is_blocking(fd)
        && socket_option::<c_int>(fd, libc::SO_TYPE).is_ok_and(|kind| kind != libc::SOCK_DGRAM)) {
        report_int(on_file(fd, |file| connect_and_wait(file, address, length)))
    }
}
