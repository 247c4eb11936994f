//! Which calls a cancellation ends inside `interruptible`, and what becomes of their files.
//!
//! Two kinds of call are never ended, because `std` panics if they fail: writes to standard output
//! or error, and `std`'s own reads from a child process. We recognise the second kind by the
//! functions on the stack. If those may have been inlined, we go by the shape of the calls instead.

use crate::shims::fd::query::{Kind, is_blocking, socket_option, stat};
use crate::shims::fd::{HeldFile, record};
use crate::shims::result::SysResult;
use crate::sys::{Errno, callers, fork, gate::uninterrupted, kernel, syscall};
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

/// Notes a `read` from a pipe that looks like `std`'s capture of one stream of a child. That calls
/// `read_to_end`, which begins by reading 32 bytes. The program's own `read_to_end` looks the same,
/// so this is used only when the stack cannot tell.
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
    // After a `fork`, `std` reads from such a socket to learn whether the `exec` has worked.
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

/// Shuts down a connection whose call has been ended early. It may be half-way through a message,
/// and its next user must not take the rest for an answer.
fn break_connection(fd: RawFd) {
    let is_connection = socket_option(fd, libc::SO_TYPE)
        .is_ok_and(|kind: c_int| kind != libc::SOCK_DGRAM)
        && socket_option(fd, libc::SO_ACCEPTCONN) == Ok(0);
    if is_connection {
        // SAFETY: the call takes no pointers.
        let _ = unsafe { syscall!(SYS_shutdown, fd, libc::SHUT_RDWR) };
    }
}

/// Makes a call on one file, so that a cancellation ends it. If the call turns out to be one that
/// must not be ended, this runs `call` again, which must go on where it stopped.
///
/// A call on a socket that `may_wait` fails at once in a cancelled task, even if data is ready.
/// Otherwise a busy connection would never see the cancellation.
#[cold]
pub(super) fn cancellable_on(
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

/// Like [`cancellable_on`], for a `poll` or a `select` that may wait. It calls `entries` only once
/// the kernel has accepted the call.
#[cold]
pub(super) fn cancellable_on_all(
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
