//! The words in which the reactor and its listener talk. `tests/models` compiles this file as it
//! is.

use std::os::fd::RawFd;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    Read,
    Write,
    /// Urgent data. A call that wants only errors and hang-ups also waits in this direction.
    Priority,
}

impl Direction {
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Priority];
}

/// One flag for each direction.
pub(crate) type Interests = [bool; 3];

/// Names one registration with epoll.
///
/// The kernel keeps a registration for as long as its file is open under any number. So events for
/// a closed file can still arrive after its number has been reused, and the generation tells them
/// apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct EventKey {
    pub(crate) fd: RawFd,
    pub(crate) generation: u32,
}

impl EventKey {
    pub(crate) fn next(self) -> Self {
        Self { generation: self.generation.wrapping_add(1), ..self }
    }
}

/// What a registration has found.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Registration {
    /// epoll had this file under this number already.
    Renewed,
    /// epoll did not know the file, and has registered it with the [next](EventKey::next) key.
    Added,
    /// Something other than our epoll watches the file.
    Elsewhere,
}
