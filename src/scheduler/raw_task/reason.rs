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
#[repr(u8)]
pub(crate) enum WaitKind {
    Suspending,
    Blocking,
}

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident $(($descriptor:ty))? = $name:literal,)*) => {
        /// What a wait is for, as a task dump shows it. The gdb script relies on its layout.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[repr(u32)]
        pub(crate) enum Reason {
            $($(#[$doc])* $variant $(($descriptor))?,)*
        }

        impl Reason {
            pub(crate) const COUNT: usize = [$($name),*].len();
            /// The names in the order of the variants, one on each line.
            pub(crate) const NAMES: &str = concat!($($name, "\n"),*);

            /// Its name, without the number of a descriptor.
            pub(crate) fn name(self) -> &'static str {
                [$($name),*][self.index()]
            }

            pub(crate) fn index(self) -> usize {
                enum Index { $($variant),* }
                match self {
                    $(Self::$variant { .. } => Index::$variant as usize,)*
                }
            }
        }
    };
}

reasons! {
    Yield = "its turn",
    Delay = "delay",
    Join = "join",
    Scope = "its children",
    Channel = "channel",
    Permit = "permit",
    Future = "future",
    EventLoop = "event loop",
    Hook = "hook",
    Sleep = "sleep",
    Futex = "futex",
    Lock = "lock",
    Condition = "condition variable",
    Semaphore = "semaphore",
    Thread = "thread",
    Process = "process",
    Read(i32) = "read",
    Write(i32) = "write",
    Poll = "poll",
    /// A call on a helper.
    File = "file",
    /// The other end of a FIFO.
    Fifo = "file",
    FileLock = "file lock",
    NameLookup = "name look-up",
}

impl Reason {
    /// Whether such a wait leaves the address of what it waits for in the task's header.
    pub(crate) fn has_address(self) -> bool {
        matches!(self, Self::Futex | Self::Lock | Self::Condition | Self::Semaphore | Self::Permit)
    }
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
        match self {
            Self::Read(fd) => write!(f, "read of descriptor {fd}"),
            Self::Write(fd) => write!(f, "write to descriptor {fd}"),
            _ => f.write_str(self.name()),
        }
    }
}
