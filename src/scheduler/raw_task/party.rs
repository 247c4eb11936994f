//! Who holds or waits, and what for. A dump follows these to find deadlocks.

use std::num::NonZero;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering, fence};

/// A task, or an OS thread that is running none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Party {
    Task(NonZero<u64>),
    Thread(NonZero<u32>),
}

impl Party {
    const THREAD: u64 = 1 << 63;

    /// One word, which is zero for nobody.
    #[inline]
    pub(crate) fn encode(party: Option<Self>) -> u64 {
        match party {
            Some(Self::Task(id)) if id.get() < Self::THREAD => id.get(),
            Some(Self::Thread(id)) => Self::THREAD | u64::from(id.get()),
            _ => 0,
        }
    }

    pub(crate) fn decode(word: u64) -> Option<Self> {
        if word & Self::THREAD == 0 {
            NonZero::new(word).map(Self::Task)
        } else {
            Self::thread(word as u32)
        }
    }

    pub(crate) fn thread(id: u32) -> Option<Self> {
        NonZero::new(id).map(Self::Thread)
    }
}

/// The object of a wait that has no time limit, and that only known parties can end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaited {
    /// The address of a `pthread_mutex_t` that is private to this process.
    PthreadMutex(usize),
    /// The address of the `AtomicU64` in which a `sync::Mutex` has its holder, encoded.
    Mutex(usize),
    /// The end of the task with this id.
    Task(u64),
    /// The end of the OS thread with this id.
    Thread(u32),
    /// The end of every task in the `Group` at this address.
    Children(usize),
}

impl Awaited {
    /// The kind is above this many bits. The gdb script decodes the word too.
    const VALUE_BITS: u32 = 60;

    #[inline]
    fn encode(self) -> u64 {
        let (kind, value) = match self {
            Self::PthreadMutex(address) => (1, address as u64),
            Self::Mutex(address) => (2, address as u64),
            Self::Task(id) => (3, id),
            Self::Thread(id) => (4, id.into()),
            Self::Children(address) => (5, address as u64),
        };
        // An address with a tag in its top bits, as a sanitizer makes them, is not recorded.
        if value >> Self::VALUE_BITS == 0 { kind << Self::VALUE_BITS | value } else { 0 }
    }

    fn decode(word: u64) -> Option<Self> {
        let value = word & ((1 << Self::VALUE_BITS) - 1);
        Some(match word >> Self::VALUE_BITS {
            1 => Self::PthreadMutex(value as usize),
            2 => Self::Mutex(value as usize),
            3 => Self::Task(value),
            4 => Self::Thread(value as u32),
            5 => Self::Children(value as usize),
            _ => return None,
        })
    }
}

/// What one task awaits. Only that task writes it, and anyone may read it.
#[derive(Default)]
#[repr(C)]
pub(crate) struct AwaitedCell {
    word: AtomicU64,
    /// Counts the changes, so that a reader can tell one wait from the next for the same object.
    changes: AtomicU32,
    /// The id by which glibc's locks name the task as their owner, or zero.
    pub(crate) lock_id: AtomicU32,
}

impl AwaitedCell {
    /// Gives what [`restore`](Self::restore) takes at the end of the wait.
    #[inline]
    pub(super) fn set(&self, awaited: Awaited) -> u64 {
        let before = self.word.load(Ordering::Relaxed);
        self.restore(awaited.encode());
        before
    }

    #[inline]
    pub(super) fn restore(&self, word: u64) {
        self.changes.store(self.changes.load(Ordering::Relaxed).wrapping_add(1), Ordering::Release);
        self.word.store(word, Ordering::Release);
        // Whoever sees what the task does next, such as taking a lock, must also see this change.
        fence(Ordering::Release);
    }

    /// If two calls give the same, the task has been inside one wait from the first to the second.
    pub(crate) fn get(&self) -> Option<(Awaited, u32)> {
        let changes = self.changes.load(Ordering::Acquire);
        let awaited = Awaited::decode(self.word.load(Ordering::Acquire))?;
        (self.changes.load(Ordering::Acquire) == changes).then_some((awaited, changes))
    }
}
