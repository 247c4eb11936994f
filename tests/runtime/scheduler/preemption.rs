//! A task that computes is preempted, and cannot tell.

use crate::support::*;
use fibreloom::diagnostics::metrics;
use fibreloom::testing::TestDispatcher;
use fibreloom::{Dispatchers, Settings};
use rand::prelude::*;
use std::backtrace::Backtrace;
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

const ON: Env = &[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_PREEMPTION", "on")];
const STRESS: Env = &[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_PREEMPTION", "stress")];

/// Like [`isolated`], but skips the test on a kernel that cannot preempt.
fn preempting(variables: Env, body: impl FnOnce()) {
    isolated(variables, || {
        fibreloom::start().unwrap();
        if cfg!(emulated) || metrics().optimisations_off.contains(&"preemption") {
            println!("skipped: this system has no preemption");
        } else {
            body();
        }
    });
}

/// Computes in the program's own code.
fn work(steps: u32) {
    for step in 0..steps {
        black_box(step);
    }
}

/// Runs `f` while `count` virtual threads compute and never wait.
fn beside_spinners<T>(count: usize, f: impl FnOnce() -> T) -> T {
    let (stop, started) = (AtomicBool::new(false), Counter::default());
    fibreloom::scope(|s| {
        let _stop = OnDrop(|| stop.store(true, SeqCst));
        for _ in 0..count {
            s.spawn_on(&Dispatchers::virtual_threads(), || {
                started.add();
                spin_until(|| stop.load(SeqCst));
            });
        }
        until(|| started.get() == count);
        f()
    })
}

fn own_cpu_time() -> Duration {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

#[test]
fn a_light_task_does_not_queue_behind_tasks_that_compute() {
    for (carriers, spinners) in [("2", 100), ("16", 40)] {
        preempting(&[("FIBRELOOM_CARRIERS", carriers), ("FIBRELOOM_PREEMPTION", "on")], || {
            beside_spinners(spinners, || {
                let before = metrics().preemptions;
                on_fibre(|| {
                    for _ in 0..50 {
                        nap(1);
                    }
                });
                // In one queue, each nap would wait for a turn of every spinner.
                let turns = metrics().preemptions - before;
                assert!(turns < 50 * spinners as u64 / 4, "{turns} turns");
            });
            let metrics = metrics();
            assert!(metrics.preemptions > 0);
            assert!(metrics.ready_wait_median <= metrics.ready_wait_p99);
            assert!(metrics.ready_wait_p99 > Duration::ZERO);
            // On a busy machine a few carriers are handed off, and each of those adds a thread.
            assert!(metrics.handoffs < spinners as u64 / 4, "{metrics:?}");
            assert_few_threads(3 + metrics.handoffs as usize);
        });
    }
}

#[test]
fn a_slow_first_turn_that_nobody_waits_for_starts_no_compute_carrier() {
    preempting(&[("FIBRELOOM_CARRIERS", "1"), ("FIBRELOOM_PREEMPTION", "on")], || {
        let carriers = on_fibre(|| {
            work(1_000_000);
            let first = os_thread_id();
            nap(20);
            (first, os_thread_id())
        });
        assert_eq!(carriers.0, carriers.1);
    });
}

#[test]
fn tasks_that_compute_share_the_cpu_evenly() {
    preempting(ON, || {
        // All stop when the first has had its share.
        let (share, stop) = (ms(300), AtomicBool::new(false));
        let used = many(7, |_| {
            while !stop.load(SeqCst) && own_cpu_time() < share {
                work(100_000);
            }
            stop.store(true, SeqCst);
            own_cpu_time()
        });
        assert!(used.iter().all(|&time| time > share * 2 / 3), "{used:?}");
    });
}

#[test]
fn the_setting_and_the_variable_turn_it_off() {
    let check = || {
        beside_spinners(4, || on_fibre(|| nap(20)));
        assert_eq!(metrics().preemptions, 0);
        assert!(metrics().handoffs > 0);
    };
    isolated(&[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_PREEMPTION", "off")], check);
    isolated(ON, || {
        Settings::new().preemption(false).apply().unwrap();
        check();
    });
}

#[test]
fn a_preempted_task_keeps_its_slot() {
    preempting(STRESS, || {
        let (gauge, view) =
            (Gauge::default(), Dispatchers::virtual_threads().limited_parallelism(1));
        many_on(&view, 4, |_| {
            let before = metrics().preemptions;
            gauge.during(|| {
                while metrics().preemptions < before + 3 {
                    work(100_000);
                }
            });
        });
        assert_eq!(gauge.peak(), 1);
    });
}

#[test]
fn tasks_that_must_not_move_are_not_preempted() {
    preempting(STRESS, || {
        let stays = || {
            let before = metrics().preemptions;
            let (_, time) = timed(|| work(10_000_000));
            assert_eq!(metrics().preemptions, before, "after {time:?}");
        };
        on_fibre(|| fibreloom::with_carrier_locals(stays));
        fibreloom::run_blocking(stays);
        TestDispatcher::new().run(move |_| stays());
        fibreloom::with_context(&Dispatchers::default(), stays);
    });
}

#[test]
fn a_process_in_which_nothing_computes_gets_no_signals() {
    static SIGNALS: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn count(_: i32) {
        SIGNALS.fetch_add(1, SeqCst);
    }
    preempting(ON, || {
        // glibc's `sigaction` refuses its own signal, 33.
        let mut action = [0usize; 4];
        // SAFETY: the array is the kernel's structure, which begins with the handler.
        unsafe {
            libc::syscall(libc::SYS_rt_sigaction, 33, 0, &raw mut action, 8);
            action[0] = count as *const () as usize;
            libc::syscall(libc::SYS_rt_sigaction, 33, &raw const action, 0, 8);
        }
        many(100, |_| {
            for _ in 0..100 {
                nap(1);
                std::thread::yield_now();
            }
        });
        // A turn that the host of a virtual machine interrupts is charged for that time.
        assert!(SIGNALS.swap(0, SeqCst) <= 3);
        beside_spinners(3, || until(|| SIGNALS.load(SeqCst) > 0));
    });
}

#[test]
fn a_million_raw_system_calls_are_not_interrupted() {
    preempting(&[("FIBRELOOM_CARRIERS", "4"), ("FIBRELOOM_PREEMPTION", "stress")], || {
        type Syscall = extern "C" fn(i64, usize, usize, *const libc::timespec, usize) -> i64;
        // SAFETY: that is a way to call the function. No shim sees libc's own.
        let syscall: Syscall = unsafe { symbol("libc.so.6", c"syscall") };
        let (seed, _) = seed_and_time();
        many(8, |index| {
            let mut random = StdRng::seed_from_u64(seed + index as u64);
            for _ in 0..125_000 {
                work(random.random_range(0..200));
                // Even with no time to wait, `ppoll` fails if a signal is pending.
                let tv_nsec = if random.random_ratio(1, 50) { 20_000 } else { 0 };
                let status =
                    syscall(libc::SYS_ppoll, 0, 0, &libc::timespec { tv_sec: 0, tv_nsec }, 0);
                assert_eq!(status, 0, "errno {}", errno());
            }
        });
        assert!(metrics().preemptions > 50);
    });
}

#[test]
fn registers_the_rounding_mode_and_errno_survive() {
    let library = fixture("registers.c");
    preempting(STRESS, || {
        type SetRounding = extern "C" fn(i32) -> i32;
        // SAFETY: those are the functions' types.
        let (compute, set_rounding): (extern "C" fn(i32, i64, SetRounding) -> f64, SetRounding) = unsafe {
            (symbol(&library, c"compute_in_registers"), symbol("libm.so.6", c"fesetround"))
        };
        let result = |seed: usize| compute(seed as i32, 2_000_000, set_rounding);
        let expected = Vec::from_iter((0..8).map(result));
        assert!(expected.iter().all(|&sum| sum > 0.0));
        while metrics().preemptions < 100 {
            assert_eq!(many(8, result), expected);
        }
    });
}

#[test]
fn panics_and_backtraces_survive() {
    #[inline(never)]
    fn descend(depth: usize, drops: &Counter) {
        let _slow_drop = OnDrop(|| {
            work(5000);
            drops.add();
        });
        if depth == 0 {
            std::panic::resume_unwind(Box::new(Backtrace::force_capture()));
        }
        descend(depth - 1, drops);
    }
    preempting(STRESS, || {
        many(6, |_| {
            while metrics().preemptions < 200 {
                let drops = Counter::default();
                let payload = std::panic::catch_unwind(|| descend(9, &drops)).unwrap_err();
                let trace = payload.downcast::<Backtrace>().unwrap().to_string();
                assert_eq!((drops.get(), trace.matches("descend\n").count()), (10, 10), "{trace}");
                assert!(!std::thread::panicking());
            }
        });
    });
}

#[test]
fn a_nearly_full_stack_is_not_overflowed_by_a_preemption() {
    #[inline(never)]
    fn compute_near(bottom: usize) {
        let frame = black_box([0u8; 256]);
        if frame.as_ptr().addr() > bottom + 2048 {
            compute_near(bottom)
        } else {
            work(20_000_000)
        }
        black_box(&frame);
    }
    preempting(STRESS, || {
        many(3, |_| {
            let (mut bottom, mut size) = (std::ptr::null_mut(), 0);
            // SAFETY: each value is valid for its write.
            unsafe {
                let mut attributes = std::mem::zeroed();
                libc::pthread_getattr_np(libc::pthread_self(), &mut attributes);
                libc::pthread_attr_getstack(&attributes, &mut bottom, &mut size);
            }
            compute_near(bottom.addr());
        });
    });
}

#[test]
fn tasks_that_mostly_allocate_take_turns_on_few_threads() {
    preempting(ON, || {
        many(40, |index| {
            while own_cpu_time() < ms(20) {
                for size in 1..1000 {
                    let block = black_box(vec![index as u8; size * 3]);
                    assert_eq!(block[size], index as u8);
                }
            }
        });
        assert!(metrics().preemptions > 0);
        assert_few_threads(3);
    });
}

#[test]
fn a_stream_s_callback_is_not_preempted_under_glibc_s_lock() {
    let library = fixture("registers.c");
    preempting(STRESS, || {
        let mut total = 0i64;
        // SAFETY: that is the function's type, and `total` outlives the stream.
        unsafe {
            let open: extern "C" fn(*mut i64) -> usize = symbol(&library, c"open_slow_stream");
            let stream = open(&raw mut total);
            many(30, |_| {
                for _ in 0..20 {
                    libc::fputs(c"word".as_ptr(), stream as *mut libc::FILE);
                }
            });
            libc::fclose(stream as *mut libc::FILE);
        }
        assert_eq!(total, 30 * 20 * 4);
    });
}

#[test]
fn each_task_has_its_own_cpu_clock() {
    let clocks: [fn() -> Duration; 3] = [
        own_cpu_time,
        || {
            let mut clock = 0;
            // SAFETY: `clock` is valid for the write.
            assert_eq!(unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &mut clock) }, 0);
            read_clock(clock)
        },
        || {
            // SAFETY: zeroes are a valid structure, which is valid for the write.
            let usage = unsafe {
                let mut usage: libc::rusage = std::mem::zeroed();
                libc::getrusage(libc::RUSAGE_THREAD, &mut usage);
                usage
            };
            let times = [usage.ru_utime, usage.ru_stime];
            times
                .map(|time| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
                .iter()
                .sum()
        },
    ];
    preempting(ON, || {
        beside_spinners(4, || {
            many(clocks.len(), |index| {
                let (clock, mut last) = (clocks[index], Duration::ZERO);
                let process_before = cpu_time();
                while cpu_time() - process_before < ms(400) {
                    nap(10);
                    let now = clock();
                    assert!(now >= last);
                    last = now;
                }
                assert!(last < ms(40), "a sleeper was charged {last:?}");
                while clock() < last + ms(20) {
                    work(10_000);
                }
            });
        });
    });
}
