//! What the library's `sys` gives to the files under test.

#[allow(dead_code, reason = "it has more than the models use")]
#[path = "../../../../src/sys/clock.rs"]
pub(crate) mod clock;
#[path = "../../../../src/sys/list.rs"]
pub(crate) mod list;
#[allow(dead_code, reason = "it has more than the models use")]
#[path = "../../../../src/sys/moment.rs"]
pub(crate) mod moment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Errno(pub(crate) i32);

impl Errno {
    pub(crate) const BADF: Self = Self(libc::EBADF);
}

pub(crate) mod sync {
    use super::moment::Moment;
    pub(crate) use loom::sync::atomic::{
        AtomicBool, AtomicIsize, AtomicPtr, AtomicU8, AtomicU32, AtomicU64, AtomicUsize, Ordering,
        fence,
    };
    use loom::sync::{Condvar, Mutex, MutexGuard};

    pub(crate) fn fence_after_atomic() {
        fence(Ordering::SeqCst);
    }

    #[derive(Default)]
    pub(crate) struct Lock<T>(Mutex<T>);

    impl<T> Lock<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    /// A wait with no deadline that nobody ends is a deadlock, which fails the model.
    #[derive(Default)]
    pub(crate) struct ThreadParker(Mutex<bool>, Condvar);

    impl ThreadParker {
        pub(crate) fn new() -> Self {
            Self::default()
        }

        pub(crate) fn park(&self, deadline: Moment) {
            if deadline != Moment::NEVER {
                return loom::thread::yield_now();
            }
            let mut token = self.0.lock().unwrap();
            while !std::mem::take(&mut *token) {
                token = self.1.wait(token).unwrap();
            }
        }

        pub(crate) fn unpark(&self) {
            *self.0.lock().unwrap() = true;
            self.1.notify_one();
        }
    }
}
