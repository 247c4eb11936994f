//! One thread that watches for the exit or stop of any child, for waits that can have no pidfd.
//!
//! The kernel shows it the first child that has done so, and no other until that one has been
//! waited for. If that is not one of ours, it can only ask about each of ours in turn.

use crate::scheduler::Deadline;
use crate::scheduler::quota::Client;
use crate::scheduler::{Parker, Reason, Waker, pool};
use crate::shims::interrupt;
use crate::shims::polling::Backoff;
use crate::sys::Lock;
use crate::sys::kernel::peek_at_children;
use crate::sys::moment::Moment;
use crate::sys::parker::ThreadParker;
use libc::{c_int, pid_t};
use scopeguard::defer;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

const ENDS: c_int = libc::WEXITED | libc::WSTOPPED | libc::__WALL;

struct Waiter {
    /// As for `waitid`.
    options: c_int,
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

/// Shows `f` a way to wait until the child may have done what `options` ask about.
pub(super) fn watching<R>(
    pid: pid_t,
    options: c_int,
    f: impl FnOnce(&mut dyn FnMut(Deadline)) -> R,
) -> R {
    let (parker, mut backoff) = (Parker::blocking(Reason::Process), Backoff::default());
    let waiter =
        Arc::new(Waiter { options, has_news: AtomicBool::new(false), waker: parker.waker() });
    let key = (pid, Arc::as_ptr(&waiter).addr());
    WATCHED.lock().waiters.insert(key, waiter.clone());
    defer! {
        WATCHED.lock().waiters.remove(&key);
        WATCHER.unpark();
    }
    f(&mut |deadline| {
        let mut watched = WATCHED.lock();
        watched.has_thread = watched.has_thread || pool::lend(Client::Waits, |_| watch(), 0);
        let pause = (!watched.has_thread).then(|| backoff.next_pause());
        drop(watched);
        let has_news = || waiter.has_news.swap(false, Ordering::Acquire);
        let _ = interrupt::wait(&parker, deadline.or_after(pause), has_news);
    })
}

/// False if nobody waits for what that child has done.
fn announce(pid: pid_t) -> bool {
    let mut waiters = Vec::from_iter(
        WATCHED.lock().waiters.range((pid, 0)..=(pid, usize::MAX)).map(|(_, it)| it.clone()),
    );
    waiters.retain(|it| {
        peek_at_children(libc::P_PID, pid as u32, it.options | libc::WNOHANG) != Ok(0)
    });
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
        if peek_at_children(libc::P_ALL, 0, ENDS).is_ok_and(announce) {
            backoff = Backoff::default();
        } else {
            let ours = Vec::from_iter(WATCHED.lock().waiters.keys().map(|&(pid, _)| pid));
            ours.into_iter().for_each(|pid| _ = announce(pid));
        }
        WATCHER.park(Moment::after(backoff.next_pause()));
    }
}
