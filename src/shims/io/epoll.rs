//! `epoll_wait` and its forms. We wait for the caller's epoll instance by nesting it in ours.
//!
//! The kernel allows a file only 500 paths through nested instances, and many instances may share
//! one member, as tokio's runtimes share their signal pipe. So only some instances stay nested
//! between waits. Some more are nested for the length of one wait, and a helper watches the rest
//! with `ppoll`.

use super::call::on_file;
use super::poll::until_found;
use super::retry::Waiting;
use crate::scheduler::{Deadline, Reason, reactor::Direction};
use crate::shims::deadline::{after, after_millis};
use crate::shims::result::{SysResult, capture, report_int};
use crate::shims::{
    fd::record,
    signal::mask::{in_kernel, with_mask},
};
use crate::sys::gate;
use libc::{c_int, epoll_event, sigset_t, timespec};
use scopeguard::defer;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicUsize, Ordering};

const MOST_STAYING_NESTED: usize = 200;
const MOST_NESTED_ONCE: usize = 200;

static NESTED_ONCE: AtomicUsize = AtomicUsize::new(0);

/// # Safety
/// As for `epoll_wait`.
unsafe fn epoll_until(
    epoll: RawFd,
    events: *mut epoll_event,
    most: c_int,
    deadline: Deadline,
) -> SysResult {
    // A cancellation never ends this call, because event loops panic on any error except `EINTR`.
    let interruptible = gate::set_interruptible(false);
    defer!(gate::set_interruptible(interruptible););
    on_file(epoll, |file| {
        // SAFETY: the events are valid for the kernel.
        let attempt = |epoll| capture(|| unsafe { real::epoll_wait(epoll, events, most, 0) });
        let probe = || file.with_fd(attempt);
        let found = probe();
        if found != Ok(0) || deadline.has_passed() {
            return found;
        }
        let stays_nested =
            record::get(epoll).is_ok_and(|record| record.stay_nested(MOST_STAYING_NESTED));
        let has_room = |count| (count < MOST_NESTED_ONCE).then_some(count + 1);
        let is_nested_once = !stays_nested
            && NESTED_ONCE.fetch_update(Ordering::Relaxed, Ordering::Relaxed, has_room).is_ok();
        let arm = |_, waker| {
            if stays_nested || is_nested_once {
                file.arm(Direction::Read, waker)
            } else {
                file.arm_with_ppoll(waker)
            }
        };
        let mut waiting = Waiting::new(Reason::Poll, deadline);

        let found = until_found(|| waiting.wait(std::slice::from_ref(file), arm), probe);
        if !stays_nested {
            file.disarm();
            NESTED_ONCE.fetch_sub(usize::from(is_nested_once), Ordering::Relaxed);
        }
        found
    })
}

shims! {
    unsafe extern "C" fn epoll_wait(epoll: c_int, events: *mut epoll_event, most: c_int, millis: c_int) -> c_int where (gate::parks()) {
        report_int(epoll_until(epoll, events, most, after_millis(millis)))
    }

    unsafe extern "C" fn epoll_pwait(epoll: c_int, events: *mut epoll_event, most: c_int, millis: c_int, mask: *const sigset_t) -> c_int
    where (gate::parks() || !mask.is_null()) {
        if !gate::parks() {
            return in_kernel(mask, || original(epoll, events, most, millis, mask));
        }
        report_int(with_mask(mask, |_| epoll_until(epoll, events, most, after_millis(millis))))
    }

    unsafe extern "C" fn epoll_pwait2(epoll: c_int, events: *mut epoll_event, most: c_int, time: *const timespec, mask: *const sigset_t) -> c_int
    where (gate::parks() || !mask.is_null()) {
        if !gate::parks() {
            return in_kernel(mask, || original(epoll, events, most, time, mask));
        }
        report_int(after(time).and_then(|deadline| with_mask(mask, |_| epoll_until(epoll, events, most, deadline))))
    }
}
