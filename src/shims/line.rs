//! Calls that take turns, in order, at something in the kernel that only one should wait for or use.

use crate::scheduler::{Parker, Reason, Timeout, Waker};
use crate::sys::{Errno, Lock, fork};
use crate::task::block_interruptibly;
use scopeguard::defer;
use std::collections::BTreeMap;

/// What the calls line up for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Resource {
    Terminal {
        device: u32,
        is_master: bool,
    },
    /// A file, and the kind and range of a lock on it.
    FileLock {
        file: (u64, u64),
        request: [i64; 4],
    },
    Children {
        kind: u32,
        id: u32,
        options: i32,
    },
}

/// The calls, by resource and then by arrival.
struct Lines {
    tickets: u64,
    calls: BTreeMap<(Resource, u64), Waker>,
}

static LINES: Lock<Lines> = Lock::new(Lines { tickets: 0, calls: BTreeMap::new() });

impl Lines {
    fn first(&self, resource: Resource) -> Option<(u64, &Waker)> {
        let first = self.calls.range((resource, 0)..=(resource, u64::MAX)).next();
        first.map(|(&(_, ticket), waker)| (ticket, waker))
    }
}

/// Runs `call` once those that came before it have returned. Only a terminal's line can be interrupted.
pub(super) fn in_line<R>(
    resource: Resource,
    reason: Reason,
    call: impl FnOnce() -> Result<R, Errno>,
) -> Result<R, Errno> {
    if fork::is_child() {
        return call();
    }
    let (parker, mut lines) = (Parker::blocking(reason), LINES.lock());
    lines.tickets += 1;
    let ticket = lines.tickets;
    lines.calls.insert((resource, ticket), parker.waker());
    drop(lines);
    defer! {
        let mut lines = LINES.lock();
        lines.calls.remove(&(resource, ticket));
        let next = lines.first(resource).map(|(_, waker)| waker.clone());
        drop(lines);
        next.iter().for_each(Waker::wake);
    }
    let is_first = || LINES.lock().first(resource).is_some_and(|(first, _)| first == ticket);
    match resource {
        Resource::Terminal { .. } => {
            block_interruptibly(&parker, Timeout::NEVER, is_first).map_err(|_| Errno::CANCELED)?
        }
        _ => parker.wait(Timeout::NEVER, is_first),
    };
    call()
}
