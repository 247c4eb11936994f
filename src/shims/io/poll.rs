//! `poll`, and the loop that `select` shares with it. After each wake, the loop *probes*: it makes
//! the caller's own call with a time limit of zero.
//!
//! As in the kernel, the wait is on the files that the numbers named when the call began, while
//! each probe goes by the numbers.

use super::call::count_call;
use super::cancellation::cancellable_on_all;
use super::retry::Waiting;
use crate::scheduler::{Deadline, reactor::Direction};
use crate::shims::deadline::{after, after_millis};
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::virtual_clock::reason_to_poll;
use crate::shims::{
    fd::holding_all,
    fd::query::file_system,
    interrupt,
    signal::mask::{in_kernel, with_mask},
};
use crate::sys::{Errno, gate};
use libc::{c_int, c_short, nfds_t, pollfd, sigset_t, timespec};
use std::os::fd::RawFd;
use std::ptr;

pub(super) const NO_TIME: timespec = timespec { tv_sec: 0, tv_nsec: 0 };

/// Repeats `probe` until it finds something or the deadline passes. It calls `interests` only after
/// the first probe has shown that the arguments are valid. With `polls`, it also probes now and
/// then without a wake.
pub(super) fn multiplex(
    deadline: Deadline,
    polls: bool,
    interests: impl Fn() -> Vec<(RawFd, Direction)>,
    mut probe: impl FnMut() -> SysResult,
) -> SysResult {
    interrupt::cancellation_point();
    if gate::is_interruptible() && !deadline.has_passed() {
        let fds = || interests().into_iter().map(|(fd, _)| fd).collect();
        return cancellable_on_all(&fds, &mut || {
            probe_and_wait(deadline, polls, &interests, &mut probe)
        });
    }
    probe_and_wait(deadline, polls, &interests, &mut probe)
}

fn probe_and_wait(
    deadline: Deadline,
    polls: bool,
    interests: &dyn Fn() -> Vec<(RawFd, Direction)>,
    probe: &mut dyn FnMut() -> SysResult,
) -> SysResult {
    count_call();
    let found = probe();
    if found != Ok(0) || deadline.has_passed() {
        return found;
    }
    let interests = interests();
    let mut waiting = Waiting::new(reason_to_poll(interests.len()), deadline);
    waiting.polls = polls;
    holding_all(interests.iter().map(|&(fd, _)| fd), |files| {
        // `/proc/mounts` reports a change only once. If our epoll took that report, the caller's
        // probe would find nothing. So such a file is polled instead.
        let is_in_proc = |fd| file_system(fd) == Ok(libc::PROC_SUPER_MAGIC);
        let arm = |index: usize, waker| match interests[index].1 {
            Direction::Priority if files[index].with_fd(is_in_proc) => Err(Errno::INVAL),
            direction => files[index].arm(direction, waker),
        };
        until_found(|| waiting.wait(files, arm), probe)
    })
}

/// Probes after each wait, until that finds something or the time is up.
pub(super) fn until_found(
    mut wait: impl FnMut() -> Result<(), Errno>,
    mut probe: impl FnMut() -> SysResult,
) -> SysResult {
    loop {
        match wait().and_then(|()| probe()) {
            Ok(0) => {}
            Err(Errno::AGAIN) => return Ok(0),
            found => return found,
        }
    }
}

fn directions(events: c_short) -> impl Iterator<Item = Direction> {
    let reads = events & (libc::POLLIN | libc::POLLRDNORM | libc::POLLRDHUP) != 0;
    let writes = events & (libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND) != 0;
    let other = events & (libc::POLLPRI | libc::POLLRDBAND) != 0 || !(reads || writes);
    let wanted =
        [(reads, Direction::Read), (writes, Direction::Write), (other, Direction::Priority)];
    wanted.into_iter().filter_map(|(wanted, direction)| wanted.then_some(direction))
}

/// # Safety
/// The arguments must be valid for `ppoll`, and `probe` must be that call with a time limit of
/// zero.
unsafe fn poll_until(
    entries: *mut pollfd,
    count: nfds_t,
    deadline: Deadline,
    mask: *const sigset_t,
    probe: impl Fn(*const sigset_t) -> c_int,
) -> SysResult {
    // SAFETY: the entries are read only after the kernel has accepted them, and `mask` is null or
    // readable.
    unsafe {
        let interests = || {
            let entries = (0..count as usize)
                .map(|index| entries.add(index).read())
                .filter(|entry| entry.fd >= 0);
            entries
                .flat_map(|entry| {
                    directions(entry.events).map(move |direction| (entry.fd, direction))
                })
                .collect()
        };
        with_mask(mask, |mask| {
            multiplex(deadline, !mask.is_null(), interests, || capture(|| probe(mask)))
        })
    }
}

shims! {
    unsafe extern "C" fn poll(entries: *mut pollfd, count: nfds_t, millis: c_int) -> c_int where (gate::diverts_io()) {
        report_int(poll_until(entries, count, after_millis(millis), ptr::null(), |_| real::poll(entries, count, 0)))
    }

    unsafe extern "C" fn ppoll(entries: *mut pollfd, count: nfds_t, time: *const timespec, mask: *const sigset_t) -> c_int
    where (gate::diverts_io() || !mask.is_null()) {
        if !gate::diverts_io() {
            return in_kernel(mask, || original(entries, count, time, mask));
        }
        report_int(after(time).and_then(|deadline| poll_until(entries, count, deadline, mask, |mask| real::ppoll(entries, count, &NO_TIME, mask))))
    }

    unsafe extern "C" fn __poll_chk(entries: *mut pollfd, count: nfds_t, millis: c_int, room: usize) -> c_int
    where (count as usize <= room / size_of::<pollfd>()) {
        poll(entries, count, millis)
    }

    unsafe extern "C" fn __ppoll_chk(entries: *mut pollfd, count: nfds_t, time: *const timespec, mask: *const sigset_t, room: usize) -> c_int
    where (count as usize <= room / size_of::<pollfd>()) {
        ppoll(entries, count, time, mask)
    }
}
