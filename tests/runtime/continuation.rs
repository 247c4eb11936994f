//! Choosing the back end, and what is special to threads.

use crate::support::*;
use fibreloom::diagnostics::{dump, metrics};
use fibreloom::{Backend, Builder, Dispatchers, Settings, backend, channel, join_all};
use std::sync::{Arc, Barrier};

const THREADS: Env = &[("FIBRELOOM_BACKEND", "threads")];
const AUTO: (&str, &str) = ("FIBRELOOM_BACKEND", "auto");

fn warnings(output: &str) -> Vec<&str> {
    output.lines().filter(|line| line.contains("fibreloom: ")).collect()
}

#[test]
fn the_best_back_end_is_chosen_in_silence_unless_another_is_set() {
    let best = if cfg!(fibres) { Backend::Fibres } else { Backend::Threads };
    let outputs = [
        isolated(&[AUTO], || assert_eq!(backend(), best)),
        isolated(THREADS, || {
            assert_eq!((backend(), metrics().optimisations_off), (Backend::Threads, vec!["fibres"]))
        }),
        isolated(&[("FIBRELOOM_BACKEND", "fibres")], || {
            Settings::new().backend(Backend::Threads).apply().unwrap();
            assert_eq!(backend(), Backend::Threads);
        }),
        isolated(&[("FIBRELOOM_BACKEND", "fibres")], || {
            assert_eq!(fibreloom::start().is_ok(), cfg!(fibres))
        }),
        isolated(&[("FIBRELOOM_BACKEND", "goroutines")], || {
            assert!(fibreloom::start().unwrap_err().to_string().contains("auto, fibres or threads"))
        }),
    ];
    assert!(outputs.iter().flatten().all(|output| warnings(output).is_empty()));
}

#[test]
#[cfg(fibres)]
fn a_glibc_that_fails_the_check_gives_threads_and_one_warning() {
    let mocks = fixture("mocks.c");
    let output = isolated(&[AUTO, ("LD_PRELOAD", &mocks), ("MOCK_GLIBC", "2.31")], || {
        let all = Barrier::new(20);
        many(20, |_| fibreloom::run_blocking(|| fibreloom::interruptible(|| all.wait())));
        let test = fibreloom::testing::TestDispatcher::new();
        test.run(|_| (linger(3_600_000), std::thread::spawn(|| nap(1)).join().unwrap()));
        assert_eq!((backend(), test.now()), (Backend::Threads, ms(3_600_000)));
    });
    if let Some(output) = output {
        assert!(
            matches!(warnings(&output)[..], [line] if line.contains("this is 2.31")),
            "{output}"
        );
    }
}

#[test]
fn only_a_task_that_has_started_has_a_thread() {
    isolated(THREADS, || {
        for root in [Dispatchers::virtual_threads(), Dispatchers::io()] {
            let view = root.limited_parallelism(4);
            let seen = many_on(&view, 500, |_| (nap(1), metrics().stacks_in_use).1);
            assert_eq!(seen.into_iter().max(), Some(4));
        }
        assert!(metrics().peak_threads < 16, "{:?}", metrics());
    });
}

#[test]
fn thread_locals_are_fresh_and_destroyed_before_a_join_returns_however_long_that_takes() {
    thread_local!(static HELD: std::cell::Cell<Option<Box<dyn Send>>> = const { std::cell::Cell::new(None) });
    test_both(|| {
        // Windows destroys the thread-locals of one thread at a time.
        let at_once = if cfg!(windows) { 1 } else { 8 };
        let (all, destroyed) = (Arc::new(Barrier::new(at_once)), Counter::default());
        let task = |(all, count): (Arc<Barrier>, Counter)| {
            spawn(move || {
                HELD.replace(Some(Box::new(OnDrop(move || _ = (all.wait(), count.add())))))
                    .is_none()
            })
        };
        let fresh = join_all(std::iter::repeat_n((all, destroyed.clone()), 8).map(task)).unwrap();
        assert_eq!((fresh, destroyed.get()), (vec![true; 8], 8));
    });
}

#[test]
fn a_dump_lists_the_tasks_and_their_waits() {
    isolated(THREADS, || {
        let (sender, receiver) = channel::bounded::<()>(1);
        let task =
            Builder::new().name("listener").spawn(&Dispatchers::io(), move || receiver.recv());
        until(|| dump().tasks.iter().any(|task| task.waiting.is_some()));
        let text = dump().to_string();
        assert!(
            text.contains("1 suspended on Dispatchers.IO") && text.contains("'listener': channel"),
            "{text}"
        );
        sender.send(()).unwrap();
        assert_eq!(task.join().unwrap(), Ok(()));
    });
}

#[test]
fn threads_that_are_to_be_virtual_stay_real() {
    isolated(THREADS, || {
        let value = fibreloom::with_virtual_threads(|| std::thread::spawn(|| 7).join().unwrap());
        assert_eq!((value, metrics().threads_made_virtual), (7, 0));
    });
}

#[test]
#[cfg(fibres)]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn without_room_for_threads_work_queues_and_then_fails_by_name() {
    isolated(&[THREADS[0], ("FIBRELOOM_STACK_SIZE", "256M"), ("MALLOC_ARENA_MAX", "1")], || {
        spawn(|| linger(1)).join().unwrap();
        let _limited = limit(libc::RLIMIT_AS, (status("VmSize") << 10) + (3 << 29));
        let gauge = Gauge::default();
        assert_eq!(many(30, |_| gauge.during(|| nap(20))).len(), 30);
        assert!(gauge.peak() < 6);
        // Those that have threads need the one slot in order to end.
        assert_eq!(
            many_on(&Dispatchers::io().limited_parallelism(1), 30, |_| linger(20)).len(),
            30
        );
        let gate = Arc::new(std::sync::RwLock::new(()));
        let closed = gate.write().unwrap();
        let tasks = Vec::from_iter(
            std::iter::repeat_n(gate.clone(), 30).map(|gate| spawn(move || drop(gate.read()))),
        );
        tasks[29].wait().unwrap();
        drop(closed);
        let errors = Vec::from_iter(tasks.into_iter().filter_map(|task| task.join().err()));
        assert!((24..30).contains(&errors.len()), "{errors:?}");
        assert!(errors.iter().all(|error| error.to_string().contains("RLIMIT_AS")), "{errors:?}");
        assert_eq!(many(3, |index| index), [0, 1, 2]);
    });
}

#[test]
#[cfg(fibres)]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn when_no_thread_at_all_can_be_had_nothing_hangs() {
    let mocks = fixture("mocks.c");
    isolated(&[THREADS[0], ("LD_PRELOAD", &mocks)], || {
        // SAFETY: that is the variable's type.
        let allowed: &std::sync::atomic::AtomicI32 = unsafe { symbol(&mocks, c"threads_allowed") };
        fibreloom::start().unwrap();
        allowed.store(1, std::sync::atomic::Ordering::SeqCst);
        assert_eq!(spawn(|| (linger(5), 7).1).join().unwrap(), 7);
        let one = Dispatchers::io().limited_parallelism(1);
        let on_each = [&one, &one, &Dispatchers::virtual_threads(), &Dispatchers::unconfined()]
            .map(|on| on.spawn(|| ()));
        for task in on_each {
            assert!(task.join().unwrap_err().to_string().contains("RLIMIT_NPROC"));
        }
        allowed.store(-1, std::sync::atomic::Ordering::SeqCst);
        assert_eq!(many_on(&one, 3, |index| index), [0, 1, 2]);
    });
}
