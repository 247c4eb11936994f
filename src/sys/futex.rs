//! Futex calls that always go to the kernel.

use super::moment::Moment;
use super::{clock, syscall};
use std::ptr;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

/// Blocks the OS thread while `word` holds `expected`, at most until `deadline`. May return early.
pub(crate) fn wait(word: &AtomicU32, expected: u32, deadline: Moment) {
    let time = clock::timespec(Duration::from_nanos(deadline.0));
    let time = if deadline == Moment::NEVER { ptr::null() } else { &raw const time };
    let operation = libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the kernel only reads the word and the time.
    let _ = unsafe { syscall!(SYS_futex, word.as_ptr(), operation, expected, time, 0, u32::MAX) };
}

/// Wakes one OS thread that waits on `word`, which may have been freed since.
pub(crate) fn wake_one(word: *const AtomicU32) {
    // SAFETY: the kernel uses the address only as a key.
    let _ = unsafe { syscall!(SYS_futex, word, libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, 1) };
}

/// Blocks the OS thread for `time`, or less if a signal comes.
pub(crate) fn sleep(time: Duration) {
    wait(&AtomicU32::new(0), 0, Moment::after(time));
}
