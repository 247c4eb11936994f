//! Taking events from the kernel, and waking those who wait for them.

use super::epoll::{self, EVENTS_PER_POLL, INTERRUPTION};
use super::table;
use crate::scheduler::processor::PollLimit;
use crate::scheduler::tick;
use crate::sys::lock::LockGuard;
use crate::sys::moment::Moment;
use crate::sys::{clock, syscall};
use mio::{Events, Poll};
use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

/// Descriptors that nobody waits for can keep reporting events, so even a full gathering has an
/// end.
const MOST_POLLS_IN_A_ROW: usize = 4096;

static LAST_WAIT_RAN_OUT: AtomicBool = AtomicBool::new(false);
static LAST_POLLED: AtomicU64 = AtomicU64::new(0);

/// The sole right to take events.
pub(in crate::scheduler) struct Poller(LockGuard<'static, (Poll, Events)>);

pub(in crate::scheduler) fn poller() -> Poller {
    while epoll::get().is_wanted.load(Ordering::Relaxed) {
        crate::sys::kernel::yield_cpu();
    }
    Poller(epoll::get().polling.lock())
}

/// Wakes the tasks whose descriptors are ready, unless another thread is at it.
pub(in crate::scheduler) fn poll_now(limit: PollLimit) {
    let (epoll, now) = (epoll::get(), tick::coarse_now().0);
    if LAST_POLLED.load(Ordering::Relaxed) != now {
        LAST_POLLED.store(now, Ordering::Relaxed);
    }
    if epoll.ever_used.load(Ordering::Relaxed)
        && let Some(mut poller) = epoll.polling.try_lock().map(Poller)
    {
        let polls = if limit == PollLimit::All { MOST_POLLS_IN_A_ROW } else { 1 };
        (0..polls).all(|_| {
            poller.poll(Some(Duration::ZERO));
            poller.wake_ready() == EVENTS_PER_POLL
        });
    }
}

/// Whether nobody has had time to poll for `longer_than`.
pub(in crate::scheduler) fn is_neglected(now: Moment, longer_than: Duration) -> bool {
    now.since(Moment(LAST_POLLED.load(Ordering::Relaxed))) > longer_than
}

impl Poller {
    /// Blocks until there is an event or an interruption, and at most until `deadline`.
    pub(in crate::scheduler) fn wait(&mut self, deadline: Moment) {
        if deadline == Moment::NEVER {
            return self.poll(None);
        }
        // mio rounds up to milliseconds. So it gets the whole ones, and `ppoll` a later call's
        // rest.
        let time = deadline.since(Moment::now());
        let whole = Duration::from_millis(time.as_millis().min(i32::MAX as u128) as u64);
        // A wait that will most likely run out is spared the second wake.
        if !time.is_zero() && (whole.is_zero() || LAST_WAIT_RAN_OUT.load(Ordering::Relaxed)) {
            let (poll, events) = &mut *self.0;
            let mut epoll = libc::pollfd { fd: poll.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            let mut time = clock::timespec(time);
            // SAFETY: both structures are valid for the kernel to write.
            if unsafe { syscall!(SYS_ppoll, &raw mut epoll, 1, &raw mut time) } == Ok(0) {
                LAST_WAIT_RAN_OUT.store(true, Ordering::Relaxed);
                return events.clear();
            }
            LAST_WAIT_RAN_OUT.store(false, Ordering::Relaxed);
            return self.poll(Some(Duration::ZERO));
        }
        self.poll(Some(whole));
    }

    fn poll(&mut self, timeout: Option<Duration>) {
        let (poll, events) = &mut *self.0;
        match poll.poll(events, timeout) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => epoll::broken(&error),
            _ => {}
        }
    }

    /// Wakes those who wait for the events that the last poll took, and says how many it took.
    pub(in crate::scheduler) fn wake_ready(&mut self) -> usize {
        let (_, events) = &*self.0;
        for event in events.iter().filter(|event| event.token() != INTERRUPTION) {
            let failed = event.is_error() || event.is_write_closed();
            let ready = [
                event.is_readable() || event.is_read_closed(),
                event.is_writable(),
                event.is_priority(),
            ];
            let token = epoll::decode(event.token());
            if failed || event.is_read_closed() {
                // No event will follow the read that takes the last data.
                table::forget(token.fd);
            }
            table::wake_ready(token, ready.map(|ready| ready || failed));
        }
        events.iter().count()
    }
}
