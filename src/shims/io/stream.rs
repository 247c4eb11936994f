//! Reading and writing pipes, terminals, eventfds and the like.

use super::buffers::Buffers;
use super::cancellation::{is_standard_output, note_read};
use super::retry::{Attempt, DeadlineOf, retry, unless_nonblocking};
use super::transfer::{Transfer, is_nowait_refusal};
use crate::scheduler::reactor::Direction::{self, Read, Write};
use crate::scheduler::{Deadline, Reason};
use crate::shims::fd::query::{Kind, anonymous_name, ask, if_ready, is_blocking};
use crate::shims::{exclusive, exclusive::Resource, fd::HeldFile, result::SysResult};
use crate::sys::gate::{self, uninterrupted};
use crate::sys::{Errno, syscall};
use std::os::fd::RawFd;
use std::time::Duration;

/// A terminal that polls as writable takes this much without blocking.
const TERMINAL_ROOM: usize = 1024;

/// # Safety
/// The buffers must be valid for the kernel.
pub(super) unsafe fn transfer(
    transfer: Transfer,
    file: &HeldFile,
    kind: Kind,
    mut buffers: Buffers,
) -> SysResult {
    if gate::is_interruptible() && kind == Kind::Pipe && transfer.direction == Read {
        file.with_fd(|fd| note_read(fd, buffers.len()));
    }
    let terminal = (kind == Kind::Device).then(|| file.with_fd(identify_terminal)).flatten();
    let (mut has_nowait, is_terminal) = (terminal.is_none(), terminal.is_some());
    let deadline_of: DeadlineOf = if is_terminal { terminal_timeout } else { unless_nonblocking };
    // Only pipes and terminals go on until all is written.
    let goes_on = transfer.direction == Write && (kind == Kind::Pipe || is_terminal);
    // SAFETY: the buffers are valid for the kernel.
    let attempt = |fd| unsafe {
        let mut result =
            if has_nowait { transfer.once(fd, buffers.list(), libc::RWF_NOWAIT) } else { Ok(0) };
        has_nowait &= !result.is_err_and(is_nowait_refusal);
        if !has_nowait {
            result = without_nowait(transfer, fd, kind, is_terminal, &buffers);
        }
        result.map(|bytes| if goes_on { buffers.advance(bytes) } else { Attempt::Done(bytes) })
    };
    let call = || retry(file, transfer.direction, deadline_of, attempt);
    let result = match terminal.filter(|_| file.with_fd(is_blocking)) {
        // The kernel finishes one write to a terminal before it begins the next. Our write is made
        // of several attempts, so we must keep others out ourselves.
        Some(terminal) if goes_on => {
            let fd = file.with_fd(|fd| fd);
            let alone = || exclusive::run(terminal, Reason::Write(fd), call);
            if is_standard_output(fd) { uninterrupted(alone) } else { alone() }
        }
        // When a terminal's own timer runs out, `read` returns zero and not an error.
        Some(_) => call().or_else(|errno| if errno == Errno::AGAIN { Ok(0) } else { Err(errno) }),
        None => call(),
    };
    buffers.conclude(result)
}

fn identify_terminal(fd: RawFd) -> Option<Resource> {
    terminal_settings(fd)?;
    Some(Resource::Terminal {
        device: ask(fd, libc::TIOCGDEV).unwrap_or(fd) as u32,
        is_master: is_master(fd),
    })
}

fn is_master(fd: RawFd) -> bool {
    ask(fd, libc::TIOCGPTN).is_ok()
}

/// One attempt on a file that refuses `RWF_NOWAIT`. It checks that the file is ready, and then
/// writes no more than is sure to fit.
///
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
    // SAFETY: the buffers are valid for the kernel, and `clipped` is a part of them.
    unsafe {
        if !is_blocking(fd) {
            return transfer.once(fd, buffers.list(), 0);
        }
        match if_ready(fd, events, || transfer.once(fd, list, 0)) {
            Err(Errno::AGAIN) if !is_terminal && !has_readiness(fd, kind, transfer.direction) => {
                transfer.once(fd, buffers.list(), 0)
            }
            result => result,
        }
    }
}

/// Whether `poll` tells when this file's read or write would block. Many of the kernel's special
/// files never block in one direction, and never poll as ready in it either.
fn has_readiness(fd: RawFd, kind: Kind, direction: Direction) -> bool {
    if kind != Kind::Other {
        return kind == Kind::Pipe || direction == Read;
    }
    let mut name = [0; 32];
    match anonymous_name(fd, &mut name) {
        Some(b"[eventfd]") => true,
        Some(b"[timerfd]" | b"[signalfd]" | b"inotify" | b"[fanotify]") | None => direction == Read,
        Some(_) => false,
    }
}

fn terminal_settings(fd: RawFd) -> Option<libc::termios> {
    // SAFETY: zeroes are valid settings, and the kernel's structure is the start of libc's.
    unsafe {
        let mut settings: libc::termios = std::mem::zeroed();
        syscall!(SYS_ioctl, fd, libc::TCGETS, &raw mut settings).ok().map(|_| settings)
    }
}

/// A raw terminal with `VMIN` at zero ends a read after `VTIME` tenths of a second.
fn terminal_timeout(fd: RawFd, direction: Direction) -> Option<Deadline> {
    let never = unless_nonblocking(fd, direction)?;
    let is_timed = |raw: &libc::termios| {
        direction == Read && raw.c_lflag & libc::ICANON == 0 && raw.c_cc[libc::VMIN] == 0
    };
    // A pseudo-terminal's master shows its slave's settings, but does not go by them.
    let tenths = terminal_settings(fd)
        .filter(|raw| is_timed(raw) && !is_master(fd))
        .map(|raw| raw.c_cc[libc::VTIME]);
    Some(tenths.map_or(never, |tenths| Deadline::after(Duration::from_millis(100) * tenths.into())))
}
