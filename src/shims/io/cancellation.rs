//! Which calls a cancellation ends inside `interruptible`, and what becomes of their files.
//!
//! `std` panics on an error from standard output or error, and from its own reads of a child
//! process. It is known by its frames, or, since those may be inlined, by the shape of its calls.

use crate::shims::fd::query::{Kind, is_blocking, socket_option, stat};
use crate::shims::fd::{HeldFile, record};
use crate::shims::result::SysResult;
use crate::sys::gate::uninterrupted;
use crate::sys::{Errno, callers, fork, kernel, syscall};
use crate::task::{is_cancelled, is_under_cancellation};
use libc::c_int;
use std::os::fd::RawFd;
use std::process::{Child, Command};
use std::sync::atomic::Ordering;

pub(super) fn is_standard_output(fd: RawFd) -> bool {
    matches!(fd, libc::STDOUT_FILENO | libc::STDERR_FILENO)
}

fn pipe_inode(fd: RawFd) -> Option<u32> {
    stat(fd).ok().filter(|it| it.st_mode & libc::S_IFMT == libc::S_IFIFO).map(|it| it.st_ino as u32)
}

fn note_child_output(fd: RawFd) {
    if let (Some(inode), Ok(record)) = (pipe_inode(fd), record::get(fd)) {
        record.child_output.store(inode, Ordering::Relaxed);
    }
}

/// Before a `read` of that length from a pipe, inside `interruptible`.
///
/// If `std` captures one stream of a child it calls `read_to_end`, which begins with a read of 32
/// bytes. Without the frames, the program's own such call looks the same.
#[cold]
pub(super) fn note_read(fd: RawFd, length: usize) {
    if length == 32
        && !callers::std_keeps_its_frames()
        && kernel::peek_at_children(libc::P_ALL, 0, libc::WEXITED | libc::WNOHANG).is_ok()
    {
        note_child_output(fd);
    }
}

fn is_std_with_a_child(fd: RawFd) -> bool {
    let reports_exec = fork::has_forked()
        && socket_option(fd, libc::SO_TYPE) == Ok(libc::SOCK_SEQPACKET)
        && is_from_self(fd);
    reports_exec
        || pipe_inode(fd).is_some_and(|inode| {
            record::get(fd).is_ok_and(|record| record.child_output.load(Ordering::Relaxed) == inode)
                || callers::is_called_from(&[
                    Command::output as _,
                    Command::spawn as _,
                    Command::status as _,
                    Child::wait_with_output as _,
                ])
        })
}

fn is_from_self(fd: RawFd) -> bool {
    socket_option::<[u32; 3]>(fd, libc::SO_PEERCRED)
        .is_ok_and(|[process, ..]| process == std::process::id())
}

/// A stream may be left half-way through a message, which its next user must not take for an
/// answer.
fn break_connection(fd: RawFd) {
    let is_connection = socket_option(fd, libc::SO_TYPE)
        .is_ok_and(|kind: c_int| kind != libc::SOCK_DGRAM)
        && socket_option(fd, libc::SO_ACCEPTCONN) == Ok(0);
    if is_connection {
        // SAFETY: the call takes no pointers.
        let _ = unsafe { syscall!(SYS_shutdown, fd, libc::SHUT_RDWR) };
    }
}

/// Makes a call on one file, which can go on where it has stopped. On a socket, one that `may_wait`
/// obeys even if it need not.
#[cold]
pub(super) fn obeying(
    file: &HeldFile,
    may_wait: &dyn Fn(RawFd) -> bool,
    call: &mut dyn FnMut() -> SysResult,
) -> SysResult {
    if file.with_fd(is_standard_output) {
        return uninterrupted(call);
    }
    let is_refused = file
        .with_fd(|fd| is_under_cancellation() && Kind::of(fd) == Ok(Kind::Socket) && may_wait(fd));
    let result = if is_refused { Err(Errno::CANCELED) } else { call() };
    if result != Err(Errno::CANCELED) || !is_cancelled() {
        return result;
    }
    if file.with_fd(is_std_with_a_child) {
        return uninterrupted(call);
    }
    file.with_fd(break_connection);
    result
}

/// Like [`obeying`], for a `poll` or a `select` that may wait. `entries` is asked only once the
/// kernel has accepted the call.
#[cold]
pub(super) fn obeying_all(
    entries: &dyn Fn() -> Vec<RawFd>,
    call: &mut dyn FnMut() -> SysResult,
) -> SysResult {
    let result = call();
    if result.is_err_and(|errno| errno != Errno::CANCELED) {
        return result;
    }
    let mut fds = entries();
    fds.dedup();
    // `std` reads a child's two streams by polling two pipes that do not block.
    let is_nonblocking_pipe = |fd| !is_blocking(fd) && pipe_inode(fd).is_some();
    if let [out, error] = fds[..]
        && is_nonblocking_pipe(out)
        && is_nonblocking_pipe(error)
    {
        note_child_output(out);
        note_child_output(error);
    } else if (fds.is_empty() || !fds.iter().copied().all(is_standard_output)) && is_cancelled() {
        // A client that polls one connection may be half-way through a request. A server that polls
        // many is not, so its connections stay open.
        if let [fd] = fds[..] {
            break_connection(fd);
        }
        return Err(Errno::CANCELED);
    }
    result.or_else(|_| uninterrupted(call))
}
