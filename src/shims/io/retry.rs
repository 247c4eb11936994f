//! A blocking call on a descriptor, made of *attempts* that do not block, with waits in between.
//!
//! A call reads the descriptor's flags and time limit when it first has to wait. It cannot remember
//! them from an earlier call, because a duplicate or another process can change them without our
//! seeing it.

use super::cancellation::cancellable_on;
use crate::scheduler::{Deadline, Parker, Reason, Waker, reactor::Direction};
use crate::shims::fd::query::{is_blocking, ready_now, status_flags};
use crate::shims::{fd::HeldFile, interrupt, polling::Backoff, result::SysResult};
use crate::sys::{Errno, gate};
use std::os::fd::RawFd;

/// Some calls fail with `EAGAIN` although epoll reports their file as ready. After this many wakes
/// in a row that brought nothing, a call pauses before each wait, so that it does not spin. Only a new
/// event ends that pause early.
const FRUITLESS_WAKES: u32 = 4;

/// What a successful attempt has achieved. An attempt that could do nothing yet fails with
/// `EAGAIN`.
pub(super) enum Attempt {
    Done(usize),
    /// Some bytes have moved, and the call goes on.
    Progress,
}

/// Finds out how long a call on this descriptor may wait. It returns `None` if the call may not
/// wait at all.
pub(super) type DeadlineOf = fn(RawFd, Direction) -> Option<Deadline>;

pub(super) fn unless_nonblocking(fd: RawFd, _: Direction) -> Option<Deadline> {
    // If the number has just been closed, the next attempt will say so.
    let is_nonblocking = status_flags(fd).is_ok_and(|flags| flags & libc::O_NONBLOCK != 0);
    (!is_nonblocking).then_some(Deadline::NEVER)
}

/// Repeats `attempt` until it is done or fails. At the deadline this makes one last attempt, so
/// that data which came in time is never missed, and then fails with `EAGAIN`.
pub(super) fn retry(
    file: &HeldFile,
    direction: Direction,
    deadline_of: DeadlineOf,
    mut attempt: impl FnMut(RawFd) -> Result<Attempt, Errno>,
) -> SysResult {
    cancellable(file, direction, deadline_of, || {
        attempts(file, direction, deadline_of, &mut attempt)
    })
}

/// Makes a call which, inside `interruptible`, ends when its task is cancelled.
pub(super) fn cancellable(
    file: &HeldFile,
    direction: Direction,
    deadline_of: DeadlineOf,
    mut call: impl FnMut() -> SysResult,
) -> SysResult {
    if gate::is_interruptible() {
        return cancellable_on(file, &|fd| deadline_of(fd, direction).is_some(), &mut call);
    }
    call()
}

/// Like [`retry`], for a caller that has seen to cancellation already.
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
            Ok(Attempt::Progress) => {
                if let Some(waiting) = &mut waiting {
                    waiting.fruitless = 0;
                }
            }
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
    /// Whether the call must also look now and then without a wake, because no event covers all
    /// that can end it.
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

    /// Waits until one of the files may be ready. It calls `arm` with the index of each, and polls
    /// if that fails.
    ///
    /// It fails with `EAGAIN` if the *previous* wait reached the deadline, which leaves the caller
    /// one last attempt. It also fails if the wait is [ended early](interrupt).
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
            for file in files {
                file.listen(parker.waker());
            }
            let has_event = || files.iter().any(HeldFile::has_event);
            if interrupt::wait(&parker, deadline, Some(self.backoff.next_pause()), has_event)? {
                self.expired = deadline.has_passed();
                return Ok(());
            }
        }
        loop {
            for index in 0..files.len() {
                self.polls |= arm(index, parker.waker()).is_err();
            }
            let pause = self.polls.then(|| self.backoff.next_pause());
            let has_changed = || files.iter().any(|file| file.has_event() || file.is_evicted());
            if !interrupt::wait(&parker, deadline, pause, has_changed)? {
                self.fruitless = 0;
                break;
            }
            // If there is no event, a file has only moved to a duplicate. A `close` does not wake a
            // blocked thread, so we arm the duplicate and wait on.
            if files.iter().any(HeldFile::has_event) {
                break;
            }
        }
        self.expired = self.deadline.has_passed();
        Ok(())
    }
}
