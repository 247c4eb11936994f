//! A socket's own time limits, `SO_RCVTIMEO` and `SO_SNDTIMEO`.

use super::retry::unless_nonblocking;
use crate::scheduler::{Deadline, reactor::Direction};
use crate::shims::{fd::query::socket_option, fd::record};
use crate::sys::{Lock, fork};
use libc::{SO_RCVTIMEO, SO_SNDTIMEO, c_int, c_void, socklen_t};
use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const SO_COOKIE: c_int = 57;

/// A negative limit means no wait at all, but `getsockopt` reads it back as no limit. So we note
/// each such limit, by the socket's cookie and the option. It is not in the descriptor's record,
/// because a limit belongs to the socket and applies to all its duplicates.
static NEGATIVE_LIMITS: Lock<BTreeSet<(u64, c_int)>> = Lock::new(BTreeSet::new());
static ANY_NEGATIVE_LIMIT: AtomicBool = AtomicBool::new(false);

fn with_note<R>(
    fd: RawFd,
    option: c_int,
    f: impl FnOnce(&mut BTreeSet<(u64, c_int)>, (u64, c_int)) -> R,
) -> Option<R> {
    let cookie = (ANY_NEGATIVE_LIMIT.load(Ordering::Relaxed) && !fork::is_child())
        .then(|| socket_option(fd, SO_COOKIE))?;
    Some(f(&mut NEGATIVE_LIMITS.lock(), (cookie.ok()?, option)))
}

pub(super) fn socket_timeout(fd: RawFd, direction: Direction) -> Option<Deadline> {
    unless_nonblocking(fd, direction)?;
    let option = if direction == Direction::Write { SO_SNDTIMEO } else { SO_RCVTIMEO };
    match socket_option::<[i64; 2]>(fd, option) {
        Ok([0, 0]) if with_note(fd, option, |noted, key| noted.contains(&key)) == Some(true) => {
            None
        }
        Ok([0, 0]) | Err(_) => Some(Deadline::NEVER),
        Ok([seconds, micros]) => {
            Some(Deadline::after(Duration::new(seconds as u64, micros as u32 * 1000)))
        }
    }
}

shims! {
    unsafe extern "C" fn setsockopt(fd: c_int, level: c_int, option: c_int, value: *const c_void, length: socklen_t) -> c_int
    where (level == libc::SOL_SOCKET && matches!(option, SO_RCVTIMEO | SO_SNDTIMEO)) {
        let status = real::setsockopt(fd, level, option, value, length);
        if status == 0 {
            record::invalidate_readiness(fd);
            let is_negative = value.cast::<libc::timeval>().read_unaligned().tv_sec < 0;
            if is_negative {
                ANY_NEGATIVE_LIMIT.store(true, Ordering::Relaxed);
            }
            with_note(fd, option, |noted, key| if is_negative { noted.insert(key) } else { noted.remove(&key) });
        }
        status
    }
}
