//! What a record remembers of its file's kind, so that a call need not ask the kernel.
//!
//! The number may have been closed and reused without our seeing it, so this is only a guess. A
//! socket's call on another file fails with `ENOTSOCK`, and a file's call on a pipe or a socket at
//! worst blocks its carrier. Either way the guess is then forgotten, and no result is wrong.

use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Guess {
    Socket,
    /// A regular file, with the index that its file system has in `io::file`. If it `is_buffered`,
    /// its writes have been found not to wait for the disk.
    File {
        file_system: u8,
        is_buffered: bool,
    },
}

#[derive(Default)]
pub(crate) struct KnownKind(AtomicU16);

impl KnownKind {
    #[inline]
    pub(crate) fn get(&self) -> Option<Guess> {
        match self.0.load(Relaxed).to_le_bytes() {
            [0, _] => None,
            [1, _] => Some(Guess::Socket),
            [tag, file_system] => Some(Guess::File { file_system, is_buffered: tag == 3 }),
        }
    }

    pub(crate) fn set(&self, guess: Guess) {
        let bytes = match guess {
            Guess::Socket => [1, 0],
            Guess::File { file_system, is_buffered } => [2 + u8::from(is_buffered), file_system],
        };
        self.0.store(u16::from_le_bytes(bytes), Relaxed);
    }

    pub(crate) fn forget(&self) {
        self.0.store(0, Relaxed);
    }
}
