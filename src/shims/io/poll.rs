//! `poll`, `select` and `epoll_wait`: the caller's own call with no time to wait, after each wake.

use super::retry::{Waiting, take_turns};
use crate::scheduler::Reason;
use crate::scheduler::reactor::{Direction, holding_all};
use crate::shims::deadline::Deadline;
use crate::shims::result::{SysResult, capture, report_int};
use crate::sys::{Errno, clock, gate};
use libc::{c_int, c_short, epoll_event, fd_set, nfds_t, pollfd, sigset_t, timespec, timeval};
use scopeguard::defer;
use std::os::fd::RawFd;
use std::ptr;
use std::time::Duration;

const NO_TIME: timespec = timespec { tv_sec: 0, tv_nsec: 0 };

/// Repeats `probe` until it finds something or the deadline passes. `interests` is asked only once
/// the kernel has accepted the call. With `polls`, it also probes now and then without a wake.
fn multiplex(
    deadline: Deadline,
    polls: bool,
    interests: impl FnOnce() -> Vec<(RawFd, Direction)>,
    mut probe: impl FnMut() -> SysResult,
) -> SysResult {
    take_turns();
    let found = probe();
    if found != Ok(0) || deadline.has_passed() {
        return found;
    }
    let interests = interests();
    let mut waiting = Waiting::new(Reason::Poll, deadline);
    waiting.polls = polls;
    holding_all(interests.iter().map(|&(fd, _)| fd), |files| {
        loop {
            match waiting.wait(files, |index| interests[index].1).and_then(|()| probe()) {
                Ok(0) => {}
                Err(Errno::AGAIN) => return Ok(0),
                found => return found,
            }
        }
    })
}

fn directions(events: c_short) -> impl Iterator<Item = Direction> {
    let reads = events & (libc::POLLIN | libc::POLLRDNORM | libc::POLLRDHUP) != 0;
    let writes = events & (libc::POLLOUT | libc::POLLWRNORM | libc::POLLWRBAND) != 0;
    let other = events & (libc::POLLPRI | libc::POLLRDBAND) != 0 || !(reads || writes);
    let wanted =
        [(reads, Direction::Read), (writes, Direction::Write), (other, Direction::Priority)];
    wanted.into_iter().filter_map(|(wanted, direction)| wanted.then_some(direction))
}

fn after_millis(millis: c_int) -> Deadline {
    u64::try_from(millis)
        .map_or(Deadline::NEVER, |millis| Deadline::after(Duration::from_millis(millis)))
}

/// # Safety
/// `time` must be null, for no limit, or readable.
unsafe fn after(time: *const timespec) -> Result<Deadline, Errno> {
    // SAFETY: the caller's promise.
    let time = unsafe { time.as_ref() }.map(|time| clock::duration(time).ok_or(Errno::INVAL));
    Ok(time.transpose()?.map_or(Deadline::NEVER, Deadline::after))
}

/// A signal that `mask` lets in is noticed by probing with that mask now and then.
///
/// # Safety
/// As for `ppoll`.
unsafe fn poll_until(
    entries: *mut pollfd,
    count: nfds_t,
    deadline: Deadline,
    mask: *const sigset_t,
) -> SysResult {
    // SAFETY: the caller's promise.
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
        multiplex(deadline, !mask.is_null(), interests, || {
            capture(|| real::ppoll(entries, count, &NO_TIME, mask))
        })
    }
}

/// How many bits of a set the kernel looks at: callers pass limits far above their sets' size.
fn bits_in_use(limit: c_int) -> usize {
    let table_size = || {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        status.lines().find_map(|line| line.strip_prefix("FDSize:"))?.trim().parse().ok()
    };
    match limit as usize {
        limit @ ..=libc::FD_SETSIZE => limit,
        limit => limit.min(table_size().unwrap_or(libc::FD_SETSIZE)),
    }
}

/// # Safety
/// As for `pselect`, with a `limit` that is not negative.
unsafe fn select_until(
    limit: c_int,
    sets: [*mut fd_set; 3],
    deadline: Deadline,
    mask: *const sigset_t,
) -> SysResult {
    let bits = bits_in_use(limit);
    let words = |set: *mut fd_set| if set.is_null() { 0 } else { bits.div_ceil(64) };
    // SAFETY: the caller's promise covers that many words of each set.
    unsafe {
        let asked = sets.map(|set| {
            (0..words(set)).map(|word| set.cast::<u64>().add(word).read()).collect::<Vec<_>>()
        });
        let restore = || {
            let given = sets.iter().zip(&asked).filter(|(set, _)| !set.is_null());
            given.for_each(|(set, asked)| {
                ptr::copy_nonoverlapping(asked.as_ptr(), set.cast(), asked.len())
            });
        };
        let interests = || {
            let members = asked
                .iter()
                .zip([Direction::Read, Direction::Write, Direction::Priority])
                .flat_map(|(set, direction)| {
                    let is_member = |&fd: &usize| {
                        set.get(fd / 64).is_some_and(|word| word >> (fd % 64) & 1 == 1)
                    };
                    (0..bits).filter(is_member).map(move |fd| (fd as RawFd, direction))
                });
            members.collect()
        };
        let outcome = multiplex(deadline, !mask.is_null(), interests, || {
            restore();
            capture(|| real::pselect(bits as c_int, sets[0], sets[1], sets[2], &NO_TIME, mask))
        });
        outcome.inspect_err(|_| restore())
    }
}

/// # Safety
/// As for `epoll_pwait`.
unsafe fn epoll_until(
    epoll: RawFd,
    events: *mut epoll_event,
    most: c_int,
    deadline: Deadline,
    mask: *const sigset_t,
) -> SysResult {
    // Event loops take any error but `EINTR` for a fault of their own, and panic.
    let interruptible = gate::set_interruptible(false);
    defer! {
        gate::set_interruptible(interruptible);
    }
    // SAFETY: the caller's promise. With no time to wait `epoll_pwait` lets no signal in, and
    // `ppoll` does.
    multiplex(
        deadline,
        !mask.is_null(),
        || vec![(epoll, Direction::Read)],
        || unsafe {
            match capture(|| real::epoll_wait(epoll, events, most, 0)) {
                Ok(0) if !mask.is_null() && !deadline.has_passed() => {
                    capture(|| real::ppoll(ptr::null_mut(), 0, &NO_TIME, mask))
                }
                outcome => outcome,
            }
        },
    )
}

shims! {
    unsafe extern "C" fn poll(entries: *mut pollfd, count: nfds_t, millis: c_int) -> c_int where (gate::diverts_io()) {
        report_int(poll_until(entries, count, after_millis(millis), ptr::null()))
    }

    unsafe extern "C" fn ppoll(entries: *mut pollfd, count: nfds_t, time: *const timespec, mask: *const sigset_t) -> c_int
    where (gate::diverts_io()) {
        report_int(after(time).and_then(|deadline| poll_until(entries, count, deadline, mask)))
    }

    unsafe extern "C" fn __poll_chk(entries: *mut pollfd, count: nfds_t, millis: c_int, room: usize) -> c_int
    where (count as usize <= room / size_of::<pollfd>()) {
        poll(entries, count, millis)
    }

    unsafe extern "C" fn __ppoll_chk(entries: *mut pollfd, count: nfds_t, time: *const timespec, mask: *const sigset_t, room: usize) -> c_int
    where (count as usize <= room / size_of::<pollfd>()) {
        ppoll(entries, count, time, mask)
    }

    unsafe extern "C" fn select(limit: c_int, read: *mut fd_set, write: *mut fd_set, other: *mut fd_set, time: *mut timeval) -> c_int
    where (gate::diverts_io() && limit >= 0 && time.as_ref().is_none_or(|time| time.tv_sec >= 0 && time.tv_usec >= 0)) {
        let deadline = time.as_ref().map_or(Deadline::NEVER, |time| {
            Deadline::after(Duration::from_secs(time.tv_sec as u64).saturating_add(Duration::from_micros(time.tv_usec as u64)))
        });
        let outcome = select_until(limit, [read, write, other], deadline, ptr::null());
        if let Some(left) = deadline.remaining() {
            time.write(timeval { tv_sec: left.as_secs() as _, tv_usec: left.subsec_micros().into() });
        }
        report_int(outcome)
    }

    unsafe extern "C" fn pselect(
        limit: c_int,
        read: *mut fd_set,
        write: *mut fd_set,
        other: *mut fd_set,
        time: *const timespec,
        mask: *const sigset_t,
    ) -> c_int where (gate::diverts_io() && limit >= 0) {
        report_int(after(time).and_then(|deadline| select_until(limit, [read, write, other], deadline, mask)))
    }

    unsafe extern "C" fn epoll_wait(epoll: c_int, events: *mut epoll_event, most: c_int, millis: c_int) -> c_int where (gate::parks()) {
        report_int(epoll_until(epoll, events, most, after_millis(millis), ptr::null()))
    }

    unsafe extern "C" fn epoll_pwait(epoll: c_int, events: *mut epoll_event, most: c_int, millis: c_int, mask: *const sigset_t) -> c_int
    where (gate::parks()) {
        report_int(epoll_until(epoll, events, most, after_millis(millis), mask))
    }

    unsafe extern "C" fn epoll_pwait2(epoll: c_int, events: *mut epoll_event, most: c_int, time: *const timespec, mask: *const sigset_t) -> c_int
    where (gate::parks()) {
        report_int(after(time).and_then(|deadline| epoll_until(epoll, events, most, deadline, mask)))
    }
}
