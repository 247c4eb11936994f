//! A helper that waits in `ppoll` for descriptors that must stay out of our epoll. `io::epoll`
//! explains why some must.

use super::record;
use crate::scheduler::BlockingQueue;
use crate::scheduler::reactor::{EventFd, EventKey};
use crate::sys::{Errno, Lock, futex, syscall};
use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::time::Duration;

struct State {
    /// The list that the helper polls. A descriptor leaves it when it is reported or closed.
    keys: BTreeMap<RawFd, EventKey>,
    /// The number under which the helper is polling [`INTERRUPTER`].
    polled_interrupter: Option<RawFd>,
}

static STATE: Lock<State> = Lock::new(State { keys: BTreeMap::new(), polled_interrupter: None });
/// Signalling this makes the helper read the list again.
pub(super) static INTERRUPTER: EventFd = EventFd::new();

/// Asks for one event when the descriptor is readable.
pub(super) fn register(key: EventKey) -> Result<(), Errno> {
    INTERRUPTER.open()?;
    STATE.lock().keys.insert(key.fd, key);
    if !BlockingQueue::PpollWatcher.spawn_watcher(watch) {
        return Err(Errno::AGAIN);
    }
    INTERRUPTER.signal()
}

pub(super) fn deregister(fd: RawFd) {
    let mut state = STATE.lock();
    if state.keys.remove(&fd).is_some() && state.keys.is_empty() {
        let _ = INTERRUPTER.signal();
    }
}

/// Moves the interrupter off this number, and waits until the helper no longer polls the number.
pub(super) fn vacate(fd: RawFd) -> Result<(), Errno> {
    INTERRUPTER.vacate(fd)?;
    while STATE.lock().polled_interrupter == Some(fd) {
        INTERRUPTER.signal()?;
        futex::sleep(Duration::from_micros(50));
    }
    Ok(())
}

fn watch() {
    loop {
        INTERRUPTER.reset();
        let mut state = STATE.lock();
        if state.keys.is_empty() {
            state.polled_interrupter = None;
            return;
        }
        state.polled_interrupter = INTERRUPTER.number();
        let fds = state.keys.keys().copied().chain(state.polled_interrupter);
        let mut entries =
            Vec::from_iter(fds.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }));
        drop(state);
        // SAFETY: the list has that length.
        if unsafe { syscall!(SYS_ppoll, entries.as_mut_ptr(), entries.len()) }.is_err() {
            futex::sleep(Duration::from_millis(1));
        }
        for entry in entries.iter().filter(|entry| entry.revents != 0) {
            let key = STATE.lock().keys.remove(&entry.fd);
            if let Some(key) = key {
                record::wake_ready(key, [true, false, false]);
            }
        }
    }
}
