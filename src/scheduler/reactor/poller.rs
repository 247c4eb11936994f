//! Taking events from the kernel, and passing them to the listener.

use super::epoll::{self, EVENTS_PER_POLL, INTERRUPTION, Reactor, SIGNALS};
use crate::scheduler::{processor::PollLimit, tick};
use crate::sys::{clock, gate, kernel, lock::LockGuard, moment::Moment, syscall};
use mio::{Events, Poll};
use scopeguard::defer;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, time::Duration};

/// A descriptor that nobody waits for can keep reporting events, so even [`PollLimit::All`] needs
/// an end.
const MOST_POLLS_IN_A_ROW: usize = 4096;

/// The sole right to take events.
pub(in crate::scheduler) struct Poller<'a> {
    reactor: &'a Reactor,
    polling: LockGuard<'a, (Poll, Events)>,
}

impl Reactor {
    pub(in crate::scheduler) fn poller(&self) -> Poller<'_> {
        while self.is_wanted.load(Relaxed) {
            kernel::yield_cpu();
        }
        Poller { reactor: self, polling: self.polling.lock() }
    }

    /// Passes on the events that are ready now, unless another thread is polling.
    pub(in crate::scheduler) fn poll_now(&self, limit: PollLimit) {
        self.note_poll();
        if (self.listener.get().is_some() || self.on_signal.get().is_some())
            && let Some(polling) = self.polling.try_lock()
        {
            self.poll_with(polling, limit);
        }
    }

    /// Returns once every descriptor that was ready before the call has woken its waiters. A test
    /// needs that before it moves its clock.
    pub(crate) fn flush(&self) {
        let _closed = gate::close();
        // A poller passes its events on before it unlocks, so none is on its way after this.
        self.poll_with(self.take_from_poller(), PollLimit::All);
    }

    fn poll_with(&self, polling: LockGuard<'_, (Poll, Events)>, limit: PollLimit) {
        let mut poller = Poller { reactor: self, polling };
        let most_polls = if limit == PollLimit::All { MOST_POLLS_IN_A_ROW } else { 1 };
        for _ in 0..most_polls {
            poller.poll(Some(Duration::ZERO));
            if poller.wake_ready() < EVENTS_PER_POLL {
                break;
            }
        }
    }

    fn note_poll(&self) {
        let now = tick::coarse_now().0;
        if self.last_polled.load(Relaxed) != now {
            self.last_polled.store(now, Relaxed);
        }
    }

    /// Whether no carrier has had time to poll for a whole tick.
    pub(in crate::scheduler) fn is_neglected(&self, now: Moment) -> bool {
        now.since(Moment(self.last_polled.load(Relaxed))) > tick::PERIOD
    }
}

impl Poller<'_> {
    /// Blocks until there is an event or an interruption, or until `deadline`.
    ///
    /// mio rounds a timeout up to whole milliseconds. So mio waits only for the whole ones, and the
    /// next call waits for the rest in `ppoll`. That wakes the thread twice. So if the last wait
    /// ran to its deadline, as this one then probably will, `ppoll` does all of it.
    pub(in crate::scheduler) fn wait(&mut self, deadline: Moment) {
        // The reactor has been watched until this call ends. If the monitor took it for neglected,
        // it would wake a second carrier for nothing.
        let reactor = self.reactor;
        defer!(reactor.note_poll());
        if deadline == Moment::NEVER {
            return self.poll(None);
        }
        let time = deadline.since(Moment::now());
        let whole = Duration::from_millis(time.as_millis().min(i32::MAX as u128) as u64);
        let last_wait_ran_out = &self.reactor.last_wait_ran_out;
        if time.is_zero() || !(whole.is_zero() || last_wait_ran_out.load(Relaxed)) {
            return self.poll(Some(whole));
        }
        let (poll, events) = &mut *self.polling;
        let mut epoll = libc::pollfd { fd: poll.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let mut time = clock::timespec(time);
        // SAFETY: both structures are valid for the kernel to write.
        let ran_out = unsafe { syscall!(SYS_ppoll, &raw mut epoll, 1, &raw mut time) } == Ok(0);
        last_wait_ran_out.store(ran_out, Relaxed);
        if ran_out { events.clear() } else { self.poll(Some(Duration::ZERO)) }
    }

    fn poll(&mut self, timeout: Option<Duration>) {
        let (poll, events) = &mut *self.polling;
        if let Err(error) = poll.poll(events, timeout)
            && error.kind() != io::ErrorKind::Interrupted
        {
            epoll::broken(&error);
        }
    }

    /// Passes the events of the last poll to the listener, and says how many there were.
    pub(in crate::scheduler) fn wake_ready(&mut self) -> usize {
        let (_, events) = &*self.polling;
        for event in events.iter().filter(|event| event.token() != INTERRUPTION) {
            if event.token() == SIGNALS {
                if let Some(on_signal) = self.reactor.on_signal.get() {
                    on_signal();
                }
                continue;
            }
            let Some(listener) = self.reactor.listener.get() else { continue };
            let has_failed = event.is_error() || event.is_write_closed();
            let is_closing = has_failed || event.is_read_closed();
            let ready = [
                event.is_readable() || is_closing,
                event.is_writable() || has_failed,
                event.is_priority() || has_failed,
            ];
            listener.on_event(epoll::decode(event.token()), ready, is_closing);
        }
        events.iter().count()
    }
}
