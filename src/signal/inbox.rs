//! A task's signal state, and the pending signals that wait in it while the task does not run.

use super::action;
use super::info::Info;
use crate::sys::memory::{self, Mapping};
use crate::sys::{Errno, Lock, deferral, host, kernel};
use crate::thread_state::kernel::SignalMask;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU64};

/// The atomic fields are written by the holder of the right to run the task, except for
/// `is_cancelled`.
#[derive(Default)]
pub(crate) struct TaskSignals {
    /// Its mask as of its last turn's end, if it `has_own_mask`.
    mask: AtomicU64,
    has_own_mask: AtomicBool,
    /// Whether it has its own mask even while that equals the main thread's.
    keeps_own_mask: AtomicBool,
    /// Only a virtual pthread can be sent a signal or be cancelled.
    is_pthread: AtomicBool,
    pub(super) is_cancelled: AtomicBool,
    /// Set while a task that is no virtual pthread has signals in its inbox.
    pub(super) has_pending: AtomicBool,
    /// Whether it has been woken for the signal that it has yet to handle.
    pub(super) was_woken: AtomicBool,
    /// Its thread pointer, while it can handle signals. A virtual pthread's is cleared under the
    /// inbox's lock.
    pub(super) block: AtomicPtr<u8>,
    pub(super) inbox: Lock<Inbox>,
}

#[derive(Default)]
pub(super) struct Inbox {
    /// The OS thread that is running the virtual pthread.
    pub(super) host: Option<std::num::NonZero<u32>>,
    /// The signals that have been given to that thread during this turn.
    pub(super) sent: u64,
    /// The newest comes first.
    pending: List,
}

type List = Option<&'static mut Node>;

struct Node {
    info: Info,
    /// What [`action::discards`] was when the signal was sent.
    discards: u32,
    next: List,
}

/// A handler may send a signal while it has interrupted `malloc`, so nodes have their own pool.
static FREE_NODES: Lock<List> = Lock::new(None);

fn push(list: &mut List, node: &'static mut Node) {
    node.next = list.take();
    *list = Some(node);
}

fn pop(list: &mut List) -> List {
    let node = list.take()?;
    *list = node.next.take();
    Some(node)
}

fn new_node() -> Result<&'static mut Node, Errno> {
    let mut free = FREE_NODES.lock();
    if free.is_none() {
        let page =
            Mapping::new(memory::page_size()).map_err(|_| Errno::AGAIN)?.leak().cast::<Node>();
        for index in 0..memory::page_size() / size_of::<Node>() {
            // SAFETY: the page is never unmapped, and zeroes are a valid node.
            push(&mut free, unsafe { &mut *page.add(index) });
        }
    }
    pop(&mut free).ok_or(Errno::AGAIN)
}

impl Inbox {
    pub(super) fn add(&mut self, info: Info) -> Result<(), Errno> {
        let discards = action::discards(info.signal());
        let nodes = std::iter::successors(self.pending.as_deref(), |node| node.next.as_deref());
        let same = nodes
            .filter(|node| (node.info.signal(), node.discards) == (info.signal(), discards))
            .count();
        if same > 0 && !info.is_real_time() {
            return Ok(());
        }
        if same > 0 && same as u64 >= kernel::soft_limit(libc::RLIMIT_SIGPENDING) {
            return Err(Errno::AGAIN);
        }
        let node = new_node()?;
        (node.info, node.discards) = (info, discards);
        push(&mut self.pending, node);
        Ok(())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_none()
    }

    /// Takes every signal out, and shows them to `f` in the order of their arrival.
    pub(super) fn drain(&mut self, mut f: impl FnMut(Info)) {
        let mut oldest_first = None;
        while let Some(node) = pop(&mut self.pending) {
            push(&mut oldest_first, node);
        }
        while let Some(node) = pop(&mut oldest_first) {
            if node.discards == action::discards(node.info.signal()) {
                f(node.info);
            }
            push(&mut FREE_NODES.lock(), node);
        }
    }
}

impl TaskSignals {
    /// Makes a task that has not started a virtual pthread, with this mask.
    pub(crate) fn become_pthread(&self, mask: SignalMask) {
        self.is_pthread.store(true, Relaxed);
        self.keeps_own_mask.store(true, Relaxed);
        self.set_mask(Some(mask));
    }

    #[inline]
    pub(crate) fn is_pthread(&self) -> bool {
        self.is_pthread.load(Relaxed)
    }

    /// Stops the running task from following the main thread's mask, from the end of this turn on.
    pub(crate) fn keep_own_mask(&self) {
        self.keeps_own_mask.store(true, Relaxed);
    }

    #[inline]
    pub(super) fn keeps_own_mask(&self) -> bool {
        self.keeps_own_mask.load(Relaxed)
    }

    /// `None` if the task follows another thread's mask.
    #[inline]
    pub(crate) fn own_mask(&self) -> Option<SignalMask> {
        self.has_own_mask.load(Relaxed).then(|| SignalMask(self.mask.load(Relaxed)))
    }

    pub(super) fn set_mask(&self, mask: Option<SignalMask>) {
        self.mask.store(mask.map_or(0, |mask| mask.0), Relaxed);
        self.has_own_mask.store(mask.is_some(), Relaxed);
    }

    /// Sends a signal to a virtual pthread. It returns true if the caller must wake the thread.
    pub(crate) fn send(&self, info: Info) -> Result<bool, Errno> {
        let mut inbox = self.inbox.lock();
        let Some(host) = inbox.host else { return inbox.add(info).map(|()| true) };
        inbox.sent |= SignalMask::of(&[info.signal()]).0;
        info.send_to(host.get()).map(|()| false)
    }

    /// Makes the task look for deferred work at its next safe point. Its block must not be freed
    /// meanwhile, so the caller must be its host or hold the inbox's lock.
    pub(super) fn flag_deferred_work(&self) {
        let block = self.block.load(Relaxed);
        if !block.is_null() {
            // SAFETY: the block is in use, and the flag is atomic.
            unsafe { &*host::address_in(&deferral::IS_DUE, block) }.store(true, Relaxed);
        }
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        if !self.is_empty() {
            self.drain(|_| {});
        }
    }
}
