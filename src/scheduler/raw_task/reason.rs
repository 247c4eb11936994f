//! Why a task waits.

use crate::sys::moment::Moment;
use std::fmt;

/// Why a task last left its thread.
#[derive(Clone, Copy)]
pub(crate) struct Wait {
    pub(crate) kind: WaitKind,
    pub(crate) reason: Reason,
    pub(crate) since: Moment,
    /// Whether a timer will end it, if nothing else does.
    pub(crate) is_timed: bool,
}

/// Whether a wait gives up the task's `limited_parallelism` slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitKind {
    Suspending,
    Blocking,
}

/// What a wait is for, as a task dump shows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Yield,
    Delay,
    Join,
    Scope,
    Channel,
    Permit,
    Future,
    EventLoop,
    Hook,
    Sleep,
    Futex,
    Lock,
    Condition,
    Semaphore,
    Thread,
    Process,
    Read(i32),
    Write(i32),
    Poll,
    /// A call on a helper.
    File,
    /// The other end of a FIFO.
    Fifo,
    FileLock,
    NameLookup,
}

/// What a task tells its test's virtual clock, which could not tell that from a [`Reason`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Note {
    /// It has started a thread that could not join the test.
    StartedOutsider,
    /// It is about to join a thread that is not in the test.
    JoinsOutsider,
    /// It is about to wait for the lock at this address, which another test may hold.
    AwaitsStaticLock(usize),
    /// It has woken only to look again at what it waits for.
    Polls(Reason),
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Yield => "its turn",
            Self::Delay => "delay",
            Self::Join => "join",
            Self::Scope => "its children",
            Self::Channel => "channel",
            Self::Permit => "permit",
            Self::Future => "future",
            Self::EventLoop => "event loop",
            Self::Hook => "hook",
            Self::Sleep => "sleep",
            Self::Futex => "futex",
            Self::Lock => "lock",
            Self::Condition => "condition variable",
            Self::Semaphore => "semaphore",
            Self::Thread => "thread",
            Self::Process => "process",
            Self::Read(fd) => return write!(f, "read of descriptor {fd}"),
            Self::Write(fd) => return write!(f, "write to descriptor {fd}"),
            Self::Poll => "poll",
            Self::File | Self::Fifo => "file",
            Self::FileLock => "file lock",
            Self::NameLookup => "name look-up",
        })
    }
}
