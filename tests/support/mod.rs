//! What the tests share.

#![allow(dead_code, reason = "each test binary uses a part")]

mod isolation;
#[cfg_attr(all(target_os = "linux", target_env = "gnu"), path = "glibc.rs")]
#[cfg_attr(not(all(target_os = "linux", target_env = "gnu")), path = "portable.rs")]
mod platform;

pub use isolation::*;
pub use platform::*;

use fibreloom::{Dispatcher, Dispatchers, JoinHandle};
use std::ffi::CString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

pub const FOREVER: Duration = Duration::from_secs(100_000);

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn nap(millis: u64) {
    thread::sleep(ms(millis));
}

/// Lets time pass on the task's own clock, cancelled or not. Unlike [`nap`], it needs no shim to take virtual time.
pub fn linger(millis: u64) {
    fibreloom::non_cancellable(|| fibreloom::delay(ms(millis))).unwrap();
}

pub fn on_fibres() -> bool {
    fibreloom::backend() == fibreloom::Backend::Fibres
}

/// A number of tasks to have at once: `on_fibres`, or as many of them as threads can easily be.
pub fn crowd(on_fibres: usize) -> usize {
    if self::on_fibres() { on_fibres } else { on_fibres.min(500) }
}

// The helpers below box their closures: compiling the spawn path afresh for each of hundreds of
// closures would take minutes.

pub type Boxed<'a, T = ()> = Box<dyn FnOnce() -> T + Send + 'a>;
pub type Indexed<'a, T = ()> = &'a (dyn Fn(usize) -> T + Sync);

pub fn spawn<T: Send + 'static>(f: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    Dispatchers::virtual_threads().spawn(Box::new(f) as Boxed<T>)
}

pub fn on_fibre<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    let mut value = None;
    fibreloom::with_context(
        &Dispatchers::virtual_threads(),
        Box::new(|| value = Some(f())) as Boxed,
    );
    value.unwrap()
}

/// Has `run` call `f` with each index, and gives the values in order.
pub fn gather<T: Send>(count: usize, f: Indexed<T>, run: &dyn Fn(Indexed)) -> Vec<T> {
    let slots = Vec::from_iter((0..count).map(|_| std::sync::Mutex::new(None)));
    run(&|index| *slots[index].lock().unwrap() = Some(f(index)));
    slots.into_iter().map(|slot| slot.into_inner().unwrap().unwrap()).collect()
}

/// Runs `count` tasks at once, and gives their values.
pub fn many_on<T: Send>(
    dispatcher: &Dispatcher,
    count: usize,
    f: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    fn run(dispatcher: &Dispatcher, count: usize, f: Indexed) {
        fibreloom::scope(|s| {
            (0..count).for_each(|index| _ = s.spawn_on(dispatcher, move || f(index)))
        });
    }
    gather(count, &f, &|f| run(dispatcher, count, f))
}

pub fn many<T: Send>(count: usize, f: impl Fn(usize) -> T + Sync) -> Vec<T> {
    many_on(&Dispatchers::virtual_threads(), count, f)
}

/// Waits for something that must happen. The watchdog ends the wait if it does not.
pub fn until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        nap(1);
    }
}

pub fn timed<T>(f: impl FnOnce() -> T) -> (T, Duration) {
    let start = Instant::now();
    (f(), start.elapsed())
}

/// Keeps the OS thread busy without a single call that could switch.
pub fn spin_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        std::hint::spin_loop();
    }
}

pub fn carriers() -> usize {
    env::var("FIBRELOOM_CARRIERS").unwrap().parse().unwrap()
}

/// Fails if waits have taken OS threads, as they would through the monitor if a shim were missing.
#[track_caller]
pub fn assert_few_threads(beyond_carriers: usize) {
    // Tasks that compute may add three carriers of their own, and the rescuer.
    const FOR_COMPUTING: usize = 4;
    let threads = runtime_threads();
    // Translating code takes an emulator so long that the monitor rightly steps in.
    assert!(
        is_emulated() || !on_fibres() || threads <= carriers() + FOR_COMPUTING + beyond_carriers,
        "{threads} OS threads: {:?}",
        fibreloom::diagnostics::metrics()
    );
}

pub fn errno() -> i32 {
    std::io::Error::last_os_error().raw_os_error().unwrap()
}

/// Counts how many are inside something at once.
#[derive(Clone, Default)]
pub struct Gauge(Arc<[AtomicUsize; 2]>);

impl Gauge {
    pub fn during<T>(&self, f: impl FnOnce() -> T) -> T {
        self.0[1].fetch_max(self.0[0].fetch_add(1, SeqCst) + 1, SeqCst);
        let value = f();
        self.0[0].fetch_sub(1, SeqCst);
        value
    }

    pub fn now(&self) -> usize {
        self.0[0].load(SeqCst)
    }

    pub fn peak(&self) -> usize {
        self.0[1].load(SeqCst)
    }
}

#[derive(Clone, Default)]
pub struct Counter(Arc<AtomicUsize>);

impl Counter {
    pub fn add(&self) -> usize {
        self.0.fetch_add(1, SeqCst)
    }

    pub fn get(&self) -> usize {
        self.0.load(SeqCst)
    }

    /// A value that counts when it is dropped.
    pub fn on_drop(&self) -> OnDrop<impl FnMut() + Send + use<>> {
        let this = self.clone();
        OnDrop(move || _ = this.add())
    }
}

pub struct OnDrop<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Records the order of events.
#[derive(Clone, Default)]
pub struct Log(Arc<std::sync::Mutex<Vec<String>>>);

impl Log {
    pub fn add(&self, event: impl ToString) {
        self.0.lock().unwrap().push(event.to_string());
    }

    /// The events since the last call.
    pub fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock().unwrap()).join(" ")
    }
}

/// The message of the panic that `f` must raise.
#[track_caller]
pub fn panic_of<T>(f: impl FnOnce() -> T) -> String {
    let payload = std::panic::catch_unwind(std::panic::AssertUnwindSafe(f)).err().expect("a panic");
    payload
        .downcast_ref::<String>()
        .cloned()
        .unwrap_or_else(|| payload.downcast_ref::<&str>().unwrap().to_string())
}

/// A path for a scratch file, which is removed on drop.
pub struct Scratch(pub PathBuf);

impl Scratch {
    pub fn new() -> Self {
        static MADE: AtomicUsize = AtomicUsize::new(0);
        let name = format!("scratch-{}-{}", std::process::id(), MADE.fetch_add(1, SeqCst));
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        // An earlier process with the same id may have aborted, and left its file.
        let _ = fs::remove_file(&path);
        Self(path)
    }

    pub fn c_path(&self) -> CString {
        CString::new(self.0.to_str().unwrap()).unwrap()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// A number from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// The seed and the length of a randomised test, which a failure's output shows.
pub fn seed_and_time() -> (u64, Duration) {
    let seed = setting("FIBRELOOM_TEST_SEED", 1);
    println!("FIBRELOOM_TEST_SEED={seed}");
    (seed, Duration::from_secs(setting("FIBRELOOM_TEST_STRESS_SECONDS", 2)))
}

/// Whether an emulator runs this program, or the whole machine.
pub fn is_emulated() -> bool {
    cfg!(emulated) || std::env::var_os("FIBRELOOM_TEST_EMULATED").is_some()
}

/// A foreign thread pool of the usual kind: one queue, under a `std` mutex.
#[derive(Default)]
pub struct LockedPool {
    pub queue: std::sync::Mutex<std::collections::VecDeque<Boxed<'static>>>,
    filled: std::sync::Condvar,
}

impl LockedPool {
    pub fn start(threads: usize) -> Arc<Self> {
        let pool = Arc::new(Self::default());
        for pool in std::iter::repeat_n(pool.clone(), threads) {
            thread::spawn(move || {
                loop {
                    let queue =
                        pool.filled.wait_while(pool.queue.lock().unwrap(), |it| it.is_empty());
                    let job = queue.unwrap().pop_front().unwrap();
                    job();
                }
            });
        }
        pool
    }

    pub fn push(&self, job: impl FnOnce() + Send + 'static) {
        self.queue.lock().unwrap().push_back(Box::new(job));
        self.filled.notify_one();
    }

    pub fn dispatcher(self: &Arc<Self>) -> Dispatcher {
        let pool = self.clone();
        Dispatcher::from_executor("locked", move |job: fibreloom::Job| pool.push(|| job.run()))
    }
}

/// Has `wake` called, as a foreign waker, when the task ends.
pub fn on_end<T>(
    task: &mut fibreloom::ScopedJoinHandle<'_, T>,
    wake: impl Fn() + Send + Sync + 'static,
) -> bool {
    struct Call(Box<dyn Fn() + Send + Sync>);
    impl std::task::Wake for Call {
        fn wake(self: Arc<Self>) {
            (self.0)();
        }
    }
    let waker = Arc::new(Call(Box::new(wake))).into();
    std::pin::Pin::new(task).poll(&mut std::task::Context::from_waker(&waker)).is_pending()
}
