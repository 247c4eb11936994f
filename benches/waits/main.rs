//! What waiting costs a task, beside what it costs a thread: `cargo bench --bench waits`.
//!
//! It needs 8,000 descriptors and a C compiler. Reads are timed in the folder `$BENCH_DIR`, which is
//! meant to be on overlayfs, or else in the temporary one.

mod kinds;

use fibreloom::{Dispatchers, join_all, with_context};
use kinds::{KINDS, Kind};
use std::net::ToSocketAddrs;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

const WAITERS: usize = 1000;
const IDLE: Duration = Duration::from_secs(3);
const LOOK_UPS: usize = 2000;

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is valid for the write.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn timed(f: impl FnOnce()) -> Duration {
    let start = Instant::now();
    f();
    start.elapsed()
}

fn idle_waiters(name: &str, kind: Kind) {
    let waiters = Vec::from_iter((0..WAITERS).map(|_| kind()).map(|(wait, release)| {
        (Dispatchers::virtual_threads().spawn(|| (wait(), Instant::now()).1), release)
    }));
    thread::sleep(IDLE);
    let before = cpu_time();
    thread::sleep(IDLE);
    let load = 100.0 * (cpu_time() - before).div_duration_f64(IDLE);
    let mut wakes = Vec::from_iter(waiters.into_iter().map(|(waiter, release)| {
        let released = Instant::now();
        release();
        waiter.join().unwrap() - released
    }));
    wakes.sort();
    println!(
        "{WAITERS} wait for {name}: {load:.2}% of a core, woken after {:.0?} at the median",
        wakes[WAITERS / 2]
    );
}

/// With the tests' mock resolver preloaded.
fn slow_look_ups() {
    let look_up = || assert!(("host-1.test", 80).to_socket_addrs().is_ok());
    let threads = timed(|| thread::scope(|s| (0..LOOK_UPS).for_each(|_| _ = s.spawn(look_up))));
    let tasks = timed(|| {
        _ = join_all((0..LOOK_UPS).map(|_| Dispatchers::virtual_threads().spawn(look_up)))
    });
    println!(
        "{LOOK_UPS} slow look-ups: {tasks:.0?}, {:.2} times what threads take",
        tasks.div_duration_f64(threads)
    );
}

fn cached_reads() {
    let path =
        env::var_os("BENCH_DIR").map_or_else(env::temp_dir, Into::into).join("fibreloom-reads");
    fs::write(&path, [1; 4096]).unwrap();
    let file = fs::File::open(&path).unwrap();
    let reads =
        || timed(|| (0..200_000).for_each(|_| file.read_exact_at(&mut [0; 4096], 0).unwrap()));
    let mut ratios = [(); 5]
        .map(|()| with_context(&Dispatchers::virtual_threads(), reads).div_duration_f64(reads()));
    ratios.sort_by(f64::total_cmp);
    println!("a cached read of 4 KiB: {:.2} times what a thread takes", ratios[2]);
    fs::remove_file(path).unwrap();
}

fn main() {
    if env::var_os("MOCK_LOOKUP_MS").is_some() {
        return slow_look_ups();
    }
    let mocks = concat!(env!("CARGO_TARGET_TMPDIR"), "/bench-mocks.so");
    Command::new("cc")
        .args(["-shared", "-fPIC", "tests/fixtures/mocks.c", "-o", mocks])
        .status()
        .unwrap();
    Command::new(env::current_exe().unwrap())
        .envs([("LD_PRELOAD", mocks), ("MOCK_LOOKUP_MS", "500")])
        .status()
        .unwrap();
    cached_reads();
    KINDS.into_iter().for_each(|(name, kind)| idle_waiters(name, kind));
}
