//! Helpers that wait in `ppoll` for descriptors that must stay out of our epoll. `io::epoll`
//! explains why some must.
//!
//! A `ppoll` takes time for each descriptor in its list. So each helper has a short range of
//! numbers, and the cost of an event does not grow with the number of waiters.

use super::record;
use crate::scheduler::BlockingQueue;
use crate::scheduler::reactor::EventKey;
use crate::sys::{Errno, Lock, futex, own_fd::OwnFd, syscall};
use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

const NUMBERS_PER_WATCHER: usize = 64;

struct Watcher {
    state: Lock<State>,
    /// Signalling this makes the helper read the list again.
    interrupter: OwnFd,
}

struct State {
    /// The list that the helper polls. A descriptor leaves it when it is reported or closed.
    keys: BTreeMap<RawFd, EventKey>,
    has_helper: bool,
    /// The number under which the helper is polling the interrupter.
    polled_interrupter: Option<RawFd>,
}

static WATCHERS: [Watcher; 512] = [const {
    let state = State { keys: BTreeMap::new(), has_helper: false, polled_interrupter: None };
    Watcher { state: Lock::new(state), interrupter: OwnFd::new() }
}; _];

/// One more than the index of the last watcher that has been used.
static WATCHERS_END: AtomicUsize = AtomicUsize::new(0);

fn index_for(fd: RawFd) -> usize {
    fd as usize / NUMBERS_PER_WATCHER % WATCHERS.len()
}

fn used_watchers() -> &'static [Watcher] {
    &WATCHERS[..WATCHERS_END.load(Ordering::Relaxed)]
}

/// The watchers' own descriptors.
pub(super) fn descriptors() -> impl Iterator<Item = RawFd> {
    used_watchers().iter().filter_map(|watcher| watcher.interrupter.number())
}

/// Asks for one event when the descriptor is readable.
pub(super) fn register(key: EventKey) -> Result<(), Errno> {
    let index = index_for(key.fd);
    let watcher = &WATCHERS[index];
    WATCHERS_END.fetch_max(index + 1, Ordering::Relaxed);
    watcher.interrupter.open_for_events()?;
    let mut state = watcher.state.lock();
    if !state.has_helper && !BlockingQueue::spawn_waiter(|index| WATCHERS[index].watch(), index) {
        return Err(Errno::AGAIN);
    }
    state.has_helper = true;
    state.keys.insert(key.fd, key);
    drop(state);
    watcher.interrupter.signal()
}

pub(super) fn deregister(fd: RawFd) {
    let watcher = &WATCHERS[index_for(fd)];
    let mut state = watcher.state.lock();
    if state.keys.remove(&fd).is_some() && state.keys.is_empty() {
        let _ = watcher.interrupter.signal();
    }
}

/// Moves an interrupter off this number, and waits until its helper no longer polls the number.
pub(super) fn vacate(fd: RawFd) -> Result<(), Errno> {
    for Watcher { state, interrupter } in used_watchers() {
        interrupter.vacate(fd)?;
        while state.lock().polled_interrupter == Some(fd) {
            interrupter.signal()?;
            futex::sleep(Duration::from_micros(50));
        }
    }
    Ok(())
}

impl Watcher {
    /// The helper's loop, which ends when the list is empty.
    fn watch(&self) {
        loop {
            self.interrupter.reset();
            let mut state = self.state.lock();
            if state.keys.is_empty() {
                (state.has_helper, state.polled_interrupter) = (false, None);
                return;
            }
            state.polled_interrupter = self.interrupter.number();
            let fds = state.keys.keys().copied().chain(state.polled_interrupter);
            let mut entries =
                Vec::from_iter(fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }));
            drop(state);
            // SAFETY: the list has that length.
            if unsafe { syscall!(SYS_ppoll, entries.as_mut_ptr(), entries.len()) }.is_err() {
                futex::sleep(Duration::from_millis(1));
            }
            for entry in entries.iter().filter(|entry| entry.revents != 0) {
                let key = self.state.lock().keys.remove(&entry.fd);
                if let Some(key) = key {
                    record::wake_ready(key, [true, false, false]);
                }
            }
        }
    }
}
