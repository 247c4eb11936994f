//! Running one body both ways.

pub use crate::support::*;
pub use std::fmt::Debug;
pub use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
pub use std::time::Duration;

/// So many copies of a body run at once that, if its waits took OS threads, the count would show it.
pub const COPIES: usize = 16;

/// Runs `first` and `second` at once, as two of whatever the caller is.
pub fn both<A: Send, B>(first: impl FnOnce() -> A + Send, second: impl FnOnce() -> B) -> (A, B) {
    fn run(first: Boxed, second: Box<dyn FnOnce() + '_>) {
        if fibreloom::current_task().is_some() {
            fibreloom::scope(|s| _ = (s.spawn(first), second()));
        } else {
            std::thread::scope(|s| _ = (s.spawn(first), second()));
        }
    }
    let (mut a, mut b) = (None, None);
    run(Box::new(|| a = Some(first())), Box::new(|| b = Some(second())));
    (a.unwrap(), b.unwrap())
}

/// Runs `count` of whatever the caller is at once.
pub fn several<T: Send>(count: usize, f: impl Fn(usize) -> T + Sync) -> Vec<T> {
    fn run(count: usize, f: Indexed) {
        if fibreloom::current_task().is_some() {
            many(count, f);
        } else {
            std::thread::scope(|s| (0..count).for_each(|index| _ = s.spawn(move || f(index))));
        }
    }
    gather(count, &f, &|f| run(count, f))
}

/// Gives the result of `wait`, which `release` ends after a while.
pub fn released_by<T: Send, U>(wait: impl FnOnce() -> T + Send, release: impl FnOnce() -> U) -> T {
    both(wait, || (nap(60), release())).0
}

#[track_caller]
pub fn compare<T: PartialEq + Debug + Send>(
    copies: usize,
    spare_threads: usize,
    body: impl Fn() -> T + Sync,
) {
    for carriers in [ONE_CARRIER, FOUR_CARRIERS] {
        isolated(carriers, || {
            let expected = body();
            many(copies, |_| body()).into_iter().for_each(|actual| assert_eq!(actual, expected));
            assert_few_threads(spare_threads);
        });
    }
}

#[track_caller]
pub fn same<T: PartialEq + Debug + Send>(body: impl Fn() -> T + Sync) {
    compare(COPIES, 4, body);
}

/// Bytes to write. Copies that each mapped a large buffer would block their carriers on the kernel's lock for the address
/// space, and the monitor would rightly start threads.
pub fn bulk(count: usize) -> &'static [u8] {
    static BYTES: [u8; 1 << 20] = [1; _];
    &BYTES[..count]
}

/// Reads that many bytes, with no large buffer. True if they all came.
pub fn discard(from: impl std::io::Read, count: u64) -> bool {
    std::io::copy(&mut from.take(count), &mut std::io::sink()).is_ok_and(|read| read == count)
}

/// A libc result, as its value or its `errno`.
pub fn checked(value: impl TryInto<usize>) -> Result<usize, i32> {
    value.try_into().map_err(|_| errno())
}

pub fn kind<T>(result: std::io::Result<T>) -> Result<T, Option<i32>> {
    result.map_err(|error| error.raw_os_error())
}

pub fn own(fd: i32) -> OwnedFd {
    assert!(fd >= 0, "errno {}", errno());
    // SAFETY: the descriptor is new.
    unsafe { OwnedFd::from_raw_fd(fd) }
}

pub fn set_option<T>(socket: &impl AsRawFd, name: i32, value: T) {
    let (value, size) = ((&raw const value).cast(), size_of::<T>() as _);
    // SAFETY: the value has that size.
    let status =
        unsafe { libc::setsockopt(socket.as_raw_fd(), libc::SOL_SOCKET, name, value, size) };
    assert_eq!(status, 0);
}

pub fn timespec(time: Duration) -> libc::timespec {
    libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }
}

/// The time on `clock` that lies `millis` ahead.
pub fn in_ms(clock: libc::clockid_t, millis: u64) -> libc::timespec {
    let mut now = timespec(Duration::ZERO);
    // SAFETY: `now` is valid for the write.
    unsafe { libc::clock_gettime(clock, &mut now) };
    timespec(Duration::new(now.tv_sec as u64, now.tv_nsec as u32) + ms(millis))
}

/// The result of a call with a limit of 40 ms, which it must have waited for.
pub fn times_out<T>(call: impl FnOnce() -> T) -> T {
    let (result, time) = timed(call);
    // The oracle is not held to it: the kernel counts a socket's limit from its last tick, which on an
    // idle virtual CPU may be several ticks ago.
    assert!(time >= ms(40) || fibreloom::current_task().is_none(), "it returned after {time:?}");
    result
}

/// A C object that threads share through its own functions.
pub struct Shared<T>(pub std::cell::UnsafeCell<T>);

// SAFETY: only those functions touch it.
unsafe impl<T> Sync for Shared<T> {}

impl<T> Shared<T> {
    /// # Safety
    /// Zeroes must be a valid `T`.
    pub unsafe fn zeroed() -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { std::mem::zeroed() })
    }

    pub fn get(&self) -> *mut T {
        self.0.get()
    }
}
