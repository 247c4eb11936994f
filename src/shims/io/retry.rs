//! A blocking call on a descriptor, made of attempts that do not block and waits in between.
//!
//! The descriptor's flags and time limits are read at each wait: duplicates and other processes
//! share them, and can change them unseen.

use super::cancellation::obeying;
use crate::scheduler::reactor::Direction;
use crate::scheduler::{Deadline, Parker, Reason, Waker};
use crate::shims::fd::HeldFile;
use crate::shims::fd::query::{is_blocking, ready_now};
use crate::shims::interrupt;
use crate::shims::polling::Backoff;
use crate::shims::result::SysResult;
use crate::sys::{Errno, gate};
use std::os::fd::RawFd;

/// After this many wakes in a row that brought nothing, readiness is not what the call needs.
const FRUITLESS_WAKES: u32 = 4;

/// What an attempt has achieved, if it did not fail. `EAGAIN` means nothing yet.
pub(super) enum Attempt {
    Done(usize),
    /// Some bytes have moved, and the call goes on.
    Progress,
}

/// How long a call may wait, asked at its first wait. `None` if it may not wait at all.
pub(super) type DeadlineOf = fn(RawFd, Direction) -> Option<Deadline>;

pub(super) fn unless_nonblocking(fd: RawFd, _: Direction) -> Option<Deadline> {
    is_blocking(fd).then_some(Deadline::NEVER)
}

/// Repeats `attempt` until it is done or fails. Gives `EAGAIN` when patience runs out, after a last
/// attempt, so that data which came in time always beats the timer.
#[inline]
pub(super) fn retry(
    file: &HeldFile,
    direction: Direction,
    deadline_of: DeadlineOf,
    mut attempt: impl FnMut(RawFd) -> Result<Attempt, Errno>,
) -> SysResult {
    obediently(file, direction, deadline_of, || {
        attempts(file, direction, deadline_of, &mut attempt)
    })
}

/// Makes a call that inside `interruptible` obeys a cancellation.
#[inline]
pub(super) fn obediently(
    file: &HeldFile,
    direction: Direction,
    deadline_of: DeadlineOf,
    mut call: impl FnMut() -> SysResult,
) -> SysResult {
    if gate::is_interruptible() {
        return obeying(file, &|fd| deadline_of(fd, direction).is_some(), &mut call);
    }
    call()
}

#[inline]
pub(super) fn attempts(
    file: &HeldFile,
    direction: Direction,
    deadline_of: DeadlineOf,
    mut attempt: impl FnMut(RawFd) -> Result<Attempt, Errno>,
) -> SysResult {
    let mut waiting: Option<Waiting> = None;
    loop {
        match file.with_fd(&mut attempt) {
            Ok(Attempt::Done(count)) => return Ok(count),
            Ok(Attempt::Progress) => waiting.iter_mut().for_each(|waiting| waiting.fruitless = 0),
            Err(Errno::AGAIN) => {
                let reason =
                    if direction == Direction::Write { Reason::Write } else { Reason::Read };
                let begin = |fd| Some(Waiting::new(reason(fd), deadline_of(fd, direction)?));
                let waiting = match &mut waiting {
                    Some(waiting) => waiting,
                    first => first.insert(file.with_fd(begin).ok_or(Errno::AGAIN)?),
                };
                waiting.wait(std::slice::from_ref(file), |_, waker| file.arm(direction, waker))?;
            }
            Err(errno) => return Err(errno),
        }
    }
}

/// Waits until the file is ready, unless it must not block.
pub(super) fn await_ready(
    file: &HeldFile,
    direction: Direction,
    deadline_of: DeadlineOf,
) -> SysResult {
    let events = if direction == Direction::Write { libc::POLLOUT } else { libc::POLLIN };
    let is_over = |fd| ready_now(fd, events) != 0 || !is_blocking(fd);
    retry(file, direction, deadline_of, |fd| {
        is_over(fd).then_some(Attempt::Done(0)).ok_or(Errno::AGAIN)
    })
}

/// The waits of one call.
pub(crate) struct Waiting {
    reason: Reason,
    deadline: Deadline,
    fruitless: u32,
    backoff: Backoff,
    /// Whether something that the files do not cover can end the call.
    pub(crate) polls: bool,
    expired: bool,
}

impl Waiting {
    pub(crate) fn new(reason: Reason, deadline: Deadline) -> Self {
        Self {
            reason,
            deadline,
            fruitless: 0,
            backoff: Backoff::default(),
            polls: false,
            expired: false,
        }
    }

    /// Gives the next waits a new deadline.
    pub(crate) fn until(&mut self, deadline: Deadline) -> &mut Self {
        (self.deadline, self.expired) = (deadline, false);
        self
    }

    /// Waits until one of the files may be ready. `arm` is given each one's index.
    ///
    /// Fails with `EAGAIN` if the wait before this one reached the deadline, and with `ECANCELED`
    /// or `EINTR` if it is interrupted.
    #[inline]
    pub(crate) fn wait(
        &mut self,
        files: &[HeldFile],
        arm: impl Fn(usize, Waker) -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        if self.expired {
            return Err(Errno::AGAIN);
        }
        let (parker, deadline) = (Parker::blocking(self.reason), self.deadline);
        self.fruitless += 1;
        if self.fruitless > FRUITLESS_WAKES {
            interrupt::wait(&parker, deadline.or_after(Some(self.backoff.next_pause())), || false)?;
        }
        loop {
            for index in 0..files.len() {
                self.polls |= arm(index, parker.waker()).is_err();
            }
            let pause = self.polls.then(|| self.backoff.next_pause());
            let has_changed = || files.iter().any(|file| file.has_event() || file.has_moved());
            if !interrupt::wait(&parker, deadline.or_after(pause), has_changed)? {
                self.fruitless = 0;
                break;
            }
            // A close alone does not wake a thread either.
            if files.iter().any(HeldFile::has_event) {
                break;
            }
        }
        self.expired = self.deadline.has_passed();
        Ok(())
    }
}
