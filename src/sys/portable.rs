//! What a target without fibres has in place of the modules that know Linux and glibc.

pub(crate) mod callers {
    pub(crate) fn fill(_addresses: &mut [usize]) -> usize {
        0
    }

    pub(crate) fn return_addresses() -> Vec<usize> {
        Vec::new()
    }
}

pub(crate) mod clock {
    use std::sync::LazyLock;
    use std::time::{Duration, Instant};

    /// It starts well above zero, which stands for long ago.
    pub(in crate::sys) fn monotonic() -> Duration {
        static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
        Duration::from_secs(3600) + ORIGIN.elapsed()
    }

    pub(in crate::sys) use monotonic as monotonic_coarse;

    pub(crate) fn read(_clock: i32) -> Option<Duration> {
        None
    }

    pub(crate) fn cpu_time_of(_thread: u32) -> Option<Duration> {
        None
    }
}

pub(crate) mod fork {
    use std::sync::atomic::{AtomicBool, Ordering};

    static IS_CHILD: AtomicBool = AtomicBool::new(false);

    pub(crate) fn is_child() -> bool {
        IS_CHILD.load(Ordering::Relaxed)
    }

    pub(crate) use is_child as is_any_child;

    pub(in crate::sys) fn call_in_child(_handler: extern "C" fn()) {
        #[cfg(unix)]
        // SAFETY: the handler is a plain function.
        unsafe {
            libc::pthread_atfork(None, None, Some(_handler))
        };
    }

    pub(crate) fn prepare() -> std::io::Result<()> {
        extern "C" fn in_child() {
            IS_CHILD.store(true, Ordering::Relaxed);
        }
        call_in_child(in_child);
        Ok(())
    }
}

pub(crate) mod futex {
    use crate::sys::moment::Moment;
    use parking_lot_core::{DEFAULT_PARK_TOKEN, DEFAULT_UNPARK_TOKEN, park, unpark_one};
    use std::sync::atomic::{AtomicU32, Ordering};
    use std::time::Instant;

    pub(crate) use std::thread::sleep;

    /// A wake may come after its word has been freed, so the keys are odd: no aligned lock of
    /// anyone else's has one.
    fn key(word: *const AtomicU32) -> usize {
        word.addr() + 1
    }

    pub(crate) fn wait(word: &AtomicU32, expected: u32, deadline: Moment) {
        let time = (deadline != Moment::NEVER).then(|| deadline.since(Moment::now()));
        let deadline = time.and_then(|time| Instant::now().checked_add(time));
        let is_unchanged = || word.load(Ordering::Relaxed) == expected;
        // SAFETY: the key lies inside the word, and the closures neither panic nor park.
        unsafe { park(key(word), is_unchanged, || {}, |_, _| {}, DEFAULT_PARK_TOKEN, deadline) };
    }

    pub(crate) fn wake_one(word: *const AtomicU32) {
        // SAFETY: whoever waits under this key allows for a needless wake.
        unsafe { unpark_one(key(word), |_| DEFAULT_UNPARK_TOKEN) };
    }
}

pub(crate) mod host {

    macro_rules! host_local {
        ($(#[$doc:meta])* static $name:ident: $type:ty = $value:expr;) => {
            thread_local!($(#[$doc])* static $name: std::cell::Cell<$type> = const { std::cell::Cell::new($value) });
        };
    }
    pub(crate) use host_local;

    pub(crate) fn home() -> Option<*mut u8> {
        None
    }
}

pub(crate) mod kernel {
    pub(crate) fn thread_id() -> u32 {
        0
    }

    pub(crate) fn is_runnable(_thread: u32) -> Option<bool> {
        None
    }

    pub(crate) fn has_own_children() -> bool {
        false
    }

    pub(crate) fn exit_now() -> ! {
        unsafe extern "C" {
            safe fn _exit(status: std::ffi::c_int) -> !;
        }
        _exit(0)
    }
}

pub(crate) mod loader {
    pub(crate) fn is_locked_by_caller() -> bool {
        false
    }
}

pub(crate) mod thread {
    use crate::sys::gate;
    use std::ffi::CStr;
    use std::marker::PhantomData;
    use std::sync::atomic::{AtomicUsize, Ordering};
    use std::{io, thread};

    pub(crate) const THREAD_LIMITS: &str = match cfg!(unix) {
        true => {
            "the limits are RLIMIT_NPROC (`ulimit -u`), the system's on threads and the address space (RLIMIT_AS)"
        }
        false => "the limit is the memory that Windows can commit",
    };

    static RUNNING: AtomicUsize = AtomicUsize::new(0);
    static MOST_RUNNING: AtomicUsize = AtomicUsize::new(0);

    pub(crate) fn most_running() -> usize {
        MOST_RUNNING.load(Ordering::Relaxed)
    }

    pub(crate) fn spawn(
        name: &'static CStr,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<()> {
        let counted = || {
            let _closed = gate::close();
            MOST_RUNNING.fetch_max(RUNNING.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(body))
                .unwrap_or_else(|_| std::process::abort());
            RUNNING.fetch_sub(1, Ordering::Relaxed);
        };
        thread::Builder::new().name(name.to_string_lossy().into()).spawn(counted).map(drop)
    }

    /// It only spares its users an allocation, so here it keeps nothing.
    pub(crate) struct KeyLocal<T>(PhantomData<fn(T) -> T>);

    impl<T> KeyLocal<T> {
        pub(crate) const fn new() -> Self {
            Self(PhantomData)
        }

        pub(crate) fn with<R>(
            &self,
            _make: impl FnOnce() -> T,
            _f: impl FnOnce(&T) -> R,
        ) -> Option<R> {
            None
        }
    }
}
