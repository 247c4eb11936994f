//! One thread that watches for the exit of any child, for waits that can have no pidfd.
//!
//! The kernel shows it the first child that has exited, and no other until that one has been waited for. If
//! that is not one of ours, it can only ask about each of ours in turn.

use crate::scheduler::quota::Client;
use crate::scheduler::{Parker, Reason, Waker, pool};
use crate::shims::deadline::{Backoff, Deadline};
use crate::sys::Lock;
use crate::sys::clock::Moment;
use crate::sys::futex::ThreadParker;
use crate::sys::kernel::peek_at_children;
use libc::pid_t;
use scopeguard::defer;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const EXITS: libc::c_int = libc::WEXITED | libc::__WALL;

struct Waiter {
    has_news: AtomicBool,
    waker: Waker,
}

struct Watched {
    /// By child, and then by the waiter's address.
    waiters: BTreeMap<(pid_t, usize), Arc<Waiter>>,
    has_thread: bool,
}

static WATCHED: Lock<Watched> = Lock::new(Watched { waiters: BTreeMap::new(), has_thread: false });
/// Given a token whenever a waiter leaves.
static WATCHER: ThreadParker = ThreadParker::new();

/// Shows `f` a way to wait until the child may have exited.
pub(super) fn watching<R>(pid: pid_t, f: impl FnOnce(&dyn Fn(Deadline)) -> R) -> R {
    let (parker, backoff) = (Parker::blocking(Reason::Process), RefCell::new(Backoff::default()));
    let waiter = Arc::new(Waiter { has_news: AtomicBool::new(false), waker: parker.waker() });
    let key = (pid, Arc::as_ptr(&waiter).addr());
    WATCHED.lock().waiters.insert(key, waiter.clone());
    defer! {
        WATCHED.lock().waiters.remove(&key);
        WATCHER.unpark();
    }
    f(&|deadline| {
        let mut watched = WATCHED.lock();
        watched.has_thread = watched.has_thread || pool::lend(Client::Waits, |_| watch(), 0);
        let pause = (!watched.has_thread).then(|| backoff.borrow_mut().next_pause());
        drop(watched);
        parker.wait(deadline.timeout(pause), || waiter.has_news.swap(false, Ordering::Acquire));
    })
}

/// False if nobody waits for that child.
fn announce(pid: pid_t) -> bool {
    let waiters = Vec::from_iter(
        WATCHED.lock().waiters.range((pid, 0)..=(pid, usize::MAX)).map(|(_, it)| it.clone()),
    );
    for waiter in &waiters {
        waiter.has_news.store(true, Ordering::Release);
        waiter.waker.wake();
    }
    !waiters.is_empty()
}

fn watch() {
    let mut backoff = Backoff::default();
    loop {
        let mut watched = WATCHED.lock();
        if watched.waiters.is_empty() {
            watched.has_thread = false;
            return;
        }
        drop(watched);
        if peek_at_children(libc::P_ALL, 0, EXITS).is_ok_and(announce) {
            backoff = Backoff::default();
        } else {
            let ours = Vec::from_iter(WATCHED.lock().waiters.keys().map(|&(pid, _)| pid));
            let has_ended = |&pid: &pid_t| {
                peek_at_children(libc::P_PID, pid as u32, EXITS | libc::WNOHANG) != Ok(0)
            };
            ours.into_iter().filter(has_ended).for_each(|pid| _ = announce(pid));
        }
        WATCHER.park(Moment::after(backoff.next_pause()));
    }
}
