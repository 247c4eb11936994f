//! Reading and writing pipes, terminals, eventfds and the like.

use super::buffers::Buffers;
use super::descriptor::{Kind, if_ready, is_blocking};
use super::retry::{Attempt, Patience, retry, unless_nonblocking};
use super::transfer::{Transfer, means_no_nowait};
use crate::scheduler::reactor::Direction::{self, Read, Write};
use crate::shims::deadline::Deadline;
use crate::shims::result::SysResult;
use crate::sys::{Errno, syscall};
use std::os::fd::RawFd;
use std::time::Duration;

/// A terminal that polls as writable takes this much without blocking.
const TERMINAL_ROOM: usize = 1024;

/// # Safety
/// The buffers must be valid for the kernel.
pub(super) unsafe fn transfer(
    transfer: Transfer,
    fd: RawFd,
    kind: Kind,
    mut buffers: Buffers,
) -> SysResult {
    let (mut has_nowait, mut is_terminal) = (true, false);
    let patience: Patience =
        if kind == Kind::Device { terminal_timeout } else { unless_nonblocking };
    // SAFETY: the caller's promise.
    let outcome = retry(fd, transfer.direction, patience, |fd| unsafe {
        let mut outcome =
            if has_nowait { transfer.once(fd, buffers.list(), libc::RWF_NOWAIT) } else { Ok(0) };
        if outcome.is_err_and(means_no_nowait) {
            (has_nowait, is_terminal) =
                (false, kind == Kind::Device && terminal_settings(fd).is_some());
        }
        if !has_nowait {
            outcome = without_nowait(transfer, fd, kind, is_terminal, &buffers);
        }
        // Only pipes and terminals go on until all is written.
        let goes_on = transfer.direction == Write && (kind == Kind::Pipe || is_terminal);
        outcome.map(|bytes| if goes_on { buffers.advance(bytes) } else { Attempt::Done(bytes) })
    });
    match outcome {
        Err(Errno::AGAIN) if is_terminal && transfer.direction == Read && is_blocking(fd) => Ok(0),
        outcome => buffers.conclude(outcome),
    }
}

/// # Safety
/// The buffers must be valid for the kernel.
unsafe fn without_nowait(
    transfer: Transfer,
    fd: RawFd,
    kind: Kind,
    is_terminal: bool,
    buffers: &Buffers,
) -> SysResult {
    let (events, most) = match transfer.direction {
        Write if kind == Kind::Pipe => (libc::POLLOUT, Some(libc::PIPE_BUF)),
        Write => (libc::POLLOUT, is_terminal.then_some(TERMINAL_ROOM)),
        _ => (libc::POLLIN, None),
    };
    let clipped = most.and_then(|most| buffers.clipped(most));
    let list = clipped.as_ref().map_or(buffers.list(), |buffer| (buffer, 1));
    // SAFETY: the caller's promise.
    unsafe {
        if !is_blocking(fd) {
            return transfer.once(fd, buffers.list(), 0);
        }
        if_ready(fd, events, || transfer.once(fd, list, 0))
    }
}

fn terminal_settings(fd: RawFd) -> Option<libc::termios> {
    // SAFETY: zeroes are valid settings, and the kernel's structure is the start of libc's.
    unsafe {
        let mut settings: libc::termios = std::mem::zeroed();
        syscall!(SYS_ioctl, fd, libc::TCGETS, &raw mut settings).ok().map(|_| settings)
    }
}

/// A raw terminal with no least count reads nothing once its own timer has run out.
fn terminal_timeout(fd: RawFd, direction: Direction) -> Option<Deadline> {
    let never = unless_nonblocking(fd, direction)?;
    let is_timed = |raw: &libc::termios| {
        direction == Read && raw.c_lflag & libc::ICANON == 0 && raw.c_cc[libc::VMIN] == 0
    };
    // A pseudo-terminal's master shows its slave's settings, but does not go by them.
    let is_slave = || {
        // SAFETY: the number is valid for the write.
        unsafe { syscall!(SYS_ioctl, fd, libc::TIOCGPTN, std::ptr::from_mut(&mut 0u32)) }.is_err()
    };
    let tenths = terminal_settings(fd)
        .filter(|raw| is_timed(raw) && is_slave())
        .map(|raw| raw.c_cc[libc::VTIME]);
    Some(tenths.map_or(never, |tenths| Deadline::after(Duration::from_millis(100) * tenths.into())))
}
