//! A blocking call on a descriptor, made of attempts that do not block and waits in between.
//!
//! The descriptor's flags and time limits are read at each wait and never cached: duplicates and
//! other processes share them, and can change them unseen.

use super::descriptor::{is_blocking, socket_option};
use crate::scheduler::reactor::{Direction, HeldFile, holding};
use crate::scheduler::{Parker, Reason};
use crate::shims::deadline::{Backoff, Deadline};
use crate::shims::result::SysResult;
use crate::shims::time;
use crate::sys::Errno;
use crate::task::block_interruptibly;
use std::cell::Cell;
use std::os::fd::RawFd;
use std::time::Duration;

/// A task whose calls never have to wait yields after this many.
const CALLS_PER_TURN: u8 = 128;
/// After this many wakes in a row that brought nothing, readiness is not what the call needs.
const FRUITLESS_WAKES: u32 = 4;

/// Counts a call that may not wait, and now and then lets others run.
#[inline]
pub(super) fn take_turns() {
    thread_local!(static CALLS: Cell<u8> = const { Cell::new(0) });
    CALLS.set(CALLS.get() + 1);
    if CALLS.get() == CALLS_PER_TURN {
        CALLS.set(0);
        time::yield_turn();
    }
}

/// What an attempt has achieved, if it did not fail. `EAGAIN` means nothing yet.
pub(super) enum Attempt {
    Done(usize),
    /// Some bytes have moved, and the call goes on.
    Progress,
}

/// How long a call may wait, asked at its first wait. `None` if it may not wait at all.
pub(super) type Patience = fn(RawFd, Direction) -> Option<Deadline>;

pub(super) fn unless_nonblocking(fd: RawFd, _: Direction) -> Option<Deadline> {
    is_blocking(fd).then_some(Deadline::NEVER)
}

pub(super) fn socket_timeout(fd: RawFd, direction: Direction) -> Option<Deadline> {
    unless_nonblocking(fd, direction)?;
    let option = if direction == Direction::Write { libc::SO_SNDTIMEO } else { libc::SO_RCVTIMEO };
    Some(match socket_option::<[i64; 2]>(fd, option) {
        Ok([0, 0]) | Err(_) => Deadline::NEVER,
        Ok([seconds, micros]) => {
            Deadline::after(Duration::new(seconds as u64, micros as u32 * 1000))
        }
    })
}

/// Repeats `attempt` until it is done or fails. Gives `EAGAIN` when patience runs out, after a last
/// attempt, so that data which came in time always beats the timer.
#[inline]
pub(super) fn retry(
    fd: RawFd,
    direction: Direction,
    patience: Patience,
    mut attempt: impl FnMut(RawFd) -> Result<Attempt, Errno>,
) -> SysResult {
    take_turns();
    holding(fd, |file| {
        let mut waiting: Option<Waiting> = None;
        loop {
            match file.with_fd(&mut attempt) {
                Ok(Attempt::Done(count)) => return Ok(count),
                Ok(Attempt::Progress) => {
                    waiting.iter_mut().for_each(|waiting| waiting.fruitless = 0)
                }
                Err(Errno::AGAIN) => {
                    let waiting = match &mut waiting {
                        Some(waiting) => waiting,
                        first => {
                            let deadline =
                                file.with_fd(|fd| patience(fd, direction)).ok_or(Errno::AGAIN)?;
                            let reason = if direction == Direction::Write {
                                Reason::Write
                            } else {
                                Reason::Read
                            };
                            first.insert(Waiting::new(reason(fd), deadline))
                        }
                    };
                    waiting.wait(std::slice::from_ref(file), |_| direction)?;
                }
                Err(errno) => return Err(errno),
            }
        }
    })
}

/// The waits of one call.
pub(in crate::shims) struct Waiting {
    reason: Reason,
    deadline: Deadline,
    fruitless: u32,
    backoff: Backoff,
    /// Whether something that the files do not cover can end the call.
    pub(in crate::shims) polls: bool,
    expired: bool,
}

impl Waiting {
    pub(in crate::shims) fn new(reason: Reason, deadline: Deadline) -> Self {
        Self {
            reason,
            deadline,
            fruitless: 0,
            backoff: Backoff::default(),
            polls: false,
            expired: false,
        }
    }

    /// Waits until one of the files may be ready. Fails with `EAGAIN` if the wait before this one
    /// reached the deadline, and with `ECANCELED` if it is interrupted.
    pub(in crate::shims) fn wait(
        &mut self,
        files: &[HeldFile],
        direction: impl Fn(usize) -> Direction,
    ) -> Result<(), Errno> {
        if self.expired {
            return Err(Errno::AGAIN);
        }
        let parker = Parker::blocking(self.reason);
        let wait = |pause, is_done: &dyn Fn() -> bool| {
            block_interruptibly(&parker, self.deadline.timeout(pause), is_done)
                .map_err(|_| Errno::CANCELED)
        };
        self.fruitless += 1;
        if self.fruitless > FRUITLESS_WAKES {
            wait(Some(self.backoff.next_pause()), &|| false)?;
        }
        for (index, file) in files.iter().enumerate() {
            match file.arm(direction(index), parker.waker()) {
                Ok(()) => {}
                // The next attempt says what has become of it.
                Err(Errno::BADF) => return Ok(()),
                Err(_) => self.polls = true,
            }
        }
        let pause = self.polls.then(|| self.backoff.next_pause());
        if !wait(pause, &|| files.iter().any(|file| file.has_event() || file.has_moved()))? {
            self.fruitless = 0;
        }
        self.expired = self.deadline.has_passed();
        Ok(())
    }
}
