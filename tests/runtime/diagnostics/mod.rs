//! Dumps, metrics and reports.

mod deadlocks;
#[cfg(feature = "symbols")]
mod dumps;
#[cfg(feature = "cli")]
mod gdb;
pub(crate) mod traces;

use crate::support::*;
use fibreloom::diagnostics::{self, Format, dump, metrics};
use fibreloom::{Builder, Dispatchers};
use std::hint::black_box;
use std::sync::{Barrier, Mutex};

static LOCKS: [Mutex<()>; 2] = [const { Mutex::new(()) }; 2];

#[inline(never)]
fn lock_both(first: usize) {
    static BOTH_HOLD_ONE: Barrier = Barrier::new(2);
    black_box((LOCKS[first].lock(), BOTH_HOLD_ONE.wait(), LOCKS[1 - first].lock()).0.is_ok());
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_dump_shows_a_deadlock_among_thousands_while_every_carrier_is_stuck() {
    isolated(&[TWO_CARRIERS[0], NO_PREEMPTION, ("FIBRELOOM_MAX_THREADS", "2")], || {
        let on = Dispatchers::virtual_threads();
        (0..2).for_each(|first| {
            _ = Builder::new()
                .name(format!("lock \"{first}\""))
                .spawn(&on, move || lock_both(first))
        });
        (0..10_000).for_each(|_| _ = spawn(|| std::thread::sleep(FOREVER)));
        until(|| dump().tasks.iter().filter(|task| task.waiting.is_some()).count() == 10_002);
        (0..9).for_each(|_| _ = spawn(|| spin_until(|| false)));
        until(|| metrics().stacks_in_use == 10_006);
        let (dump, is_stuck) =
            (dump(), |frame: &String| frame.contains("lock_both") || !cfg!(feature = "symbols"));
        let (text, first) = (dump.to_string(), dump.tasks[0].waiting.as_ref().unwrap());
        assert!(
            first.is_blocked
                && first.reason == "futex"
                && first.time > ms(4)
                && first.backtrace.iter().any(is_stuck),
            "{text}"
        );
        for expected in [
            "10006 tasks started, 5 more queued",
            "10000 blocked on Dispatchers.VirtualThreads",
            "task 2 'lock \"1\"': futex for",
        ] {
            assert!(text.contains(expected) && text.lines().count() < 150, "{text}");
        }
        assert_eq!(dump.tasks.iter().filter(|it| it.waiting.is_none() && !it.is_ready).count(), 4);
        let json: serde_json::Value = serde_json::from_str(&dump.to_json()).unwrap();
        let tasks = Vec::from_iter(
            json["groups"]
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|group| group["tasks"].as_array().unwrap()),
        );
        assert!(
            tasks.len() == 10_006
                && tasks
                    .iter()
                    .any(|task| task["name"] == "lock \"0\"" && task["waits_for"] == "futex")
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn dumps_disturb_no_task() {
    test(|| {
        let done = Counter::default();
        fibreloom::scope(|s| {
            s.spawn(|| {
                while done.get() == 0 {
                    black_box(dump());
                }
            });
            let single = fibreloom::Dispatcher::single_thread("single").unwrap();
            many(20, |index| {
                (0..100).for_each(|_| {
                    if index < 3 {
                        _ = fibreloom::with_context(&single, || fibreloom::delay(ms(1)))
                    } else {
                        nap(1)
                    }
                })
            });
            done.add();
        });
    });
}

#[test]
fn a_signal_asks_for_a_dump_and_a_panic_names_its_task() {
    let output = isolated(TWO_CARRIERS, || {
        assert!(diagnostics::dump_on_signal(libc::SIGSEGV, Format::Text).is_err());
        diagnostics::dump_on_signal(libc::SIGQUIT, Format::Json).unwrap();
        _ = Builder::new().name("doomed").spawn(&Dispatchers::io(), || panic!("boom")).join();
        let ((mut reader, writer), mut line) = (std::io::pipe().unwrap(), [0; 29]);
        // SAFETY: plain libc calls.
        unsafe {
            (libc::dup2(std::os::fd::AsRawFd::as_raw_fd(&writer), 2), libc::raise(libc::SIGQUIT))
        };
        std::io::Read::read_exact(&mut reader, &mut line).unwrap();
        assert_eq!(&line, br#"{"not_started":0,"groups":[],"#);
    });
    output.inspect(|output| {
        assert!(output.contains("task 1 'doomed' on Dispatchers.IO panicked:\n"), "{output}")
    });
}

#[test]
#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn the_signal_that_asks_for_a_dump_does_not_end_a_tasks_sleep() {
    use std::os::unix::thread::JoinHandleExt;
    test(|| {
        diagnostics::dump_on_signal(libc::SIGQUIT, Format::Text).unwrap();
        // SAFETY: it takes only a number.
        let sleep = || unsafe { libc::usleep(200_000) };
        let sleeper = fibreloom::with_virtual_threads(|| std::thread::spawn(sleep));
        while !sleeper.is_finished() {
            // SAFETY: the thread has not been joined.
            unsafe { libc::pthread_kill(sleeper.as_pthread_t(), libc::SIGQUIT) };
            nap(20);
        }
        assert_eq!(sleeper.join().unwrap(), 0);
    });
}

#[test]
fn metrics_count_slots_and_queues_and_the_hook_names_a_hog() {
    test(|| {
        assert_eq!(metrics(), diagnostics::Metrics::default());
        let (view, log) =
            (Dispatchers::virtual_threads().limited_parallelism_named(3, "db"), Log::default());
        (0..10).for_each(|_| _ = view.spawn(|| std::thread::sleep(FOREVER)));
        until(|| metrics().stacks_in_use == 3);
        let now = metrics();
        let db = now.dispatchers.iter().find(|dispatcher| dispatcher.name == "db").unwrap();
        assert_eq!((now.tasks_alive, db.limit, db.in_use, db.queued), (10, 3, 3, 7));
        assert!(now.stack_bytes_reserved > 3 << 20 && now.threads >= 2);
        let reports = log.clone();
        diagnostics::on_carrier_held(ms(100), move |task, time| {
            reports.add(format!("{task} {}", time >= ms(100)))
        });
        let start = std::time::Instant::now();
        Builder::new()
            .name("hog")
            .spawn(&Dispatchers::virtual_threads(), move || {
                spin_until(|| start.elapsed() > ms(400))
            })
            .join()
            .unwrap();
        assert_eq!(log.take(), "task 11 'hog' true");
    });
}

#[test]
fn a_dump_tells_ready_tasks_from_running_ones() {
    test(|| {
        let started = Counter::default();
        for started in std::iter::repeat_n(started.clone(), 100) {
            spawn(move || {
                started.add();
                loop {
                    std::thread::yield_now();
                }
            });
        }
        until(|| started.get() == 100);
        // The tasks are seen one after another, so more than two can seem to be running.
        let dump = fibreloom::diagnostics::dump();
        assert!(dump.tasks.iter().filter(|task| task.is_ready).count() > 50, "{dump}");
        assert!(dump.to_json().contains(r#""state":"ready""#));
    });
}
