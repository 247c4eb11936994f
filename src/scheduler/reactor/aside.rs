//! A thread that waits in `ppoll` for descriptors that must stay out of our epoll.

use super::doorbell::EventFd;
use super::held::Token;
use crate::scheduler::BlockingQueue;
use crate::sys::{Errno, Lock, futex, syscall};
use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::time::Duration;

struct State {
    tokens: BTreeMap<RawFd, Token>,
    /// Set while the thread runs: what it tells of each descriptor that is readable.
    report: Option<fn(Token)>,
    polled_doorbell: Option<RawFd>,
}

static STATE: Lock<State> =
    Lock::new(State { tokens: BTreeMap::new(), report: None, polled_doorbell: None });
pub(super) static DOORBELL: EventFd = EventFd::new();

/// Has `report` called once, when the descriptor is readable.
pub(super) fn register(token: Token, report: fn(Token)) -> Result<(), Errno> {
    DOORBELL.open()?;
    let mut state = STATE.lock();
    if !BlockingQueue::PpollWatcher.spawn_watcher(serve) {
        return Err(Errno::AGAIN);
    }
    state.report = Some(report);
    state.tokens.insert(token.fd, token);
    drop(state);
    DOORBELL.ring()
}

pub(super) fn deregister(fd: RawFd) {
    let mut state = STATE.lock();
    if state.tokens.remove(&fd).is_some() && state.tokens.is_empty() {
        let _ = DOORBELL.ring();
    }
}

/// Moves the doorbell off that number, and waits until the thread no longer polls it there.
pub(super) fn vacate(fd: RawFd) -> Result<(), Errno> {
    DOORBELL.vacate(fd)?;
    while STATE.lock().polled_doorbell == Some(fd) {
        DOORBELL.ring()?;
        futex::sleep(Duration::from_micros(50));
    }
    Ok(())
}

fn serve() {
    loop {
        DOORBELL.silence();
        let mut state = STATE.lock();
        let Some(report) = state.report.filter(|_| !state.tokens.is_empty()) else {
            (state.report, state.polled_doorbell) = (None, None);
            return;
        };
        state.polled_doorbell = DOORBELL.number();
        let entry = |fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        let mut entries =
            Vec::from_iter(state.tokens.keys().copied().chain(state.polled_doorbell).map(entry));
        drop(state);
        // SAFETY: the list has that length.
        if unsafe { syscall!(SYS_ppoll, entries.as_mut_ptr(), entries.len()) }.is_err() {
            futex::sleep(Duration::from_millis(1));
        }
        for entry in entries.iter().filter(|entry| entry.revents != 0) {
            let token = STATE.lock().tokens.remove(&entry.fd);
            token.into_iter().for_each(report);
        }
    }
}
