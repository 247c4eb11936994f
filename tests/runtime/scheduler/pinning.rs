//! `pin_to_os_thread`.

use crate::support::*;
use fibreloom::diagnostics::{dump, metrics};
use fibreloom::testing::TestDispatcher;
use fibreloom::{Dispatchers, delay, pin_to_os_thread, with_context};
use std::collections::HashSet;
use std::sync::Barrier;

#[test]
fn a_pinned_task_keeps_one_thread_that_runs_nothing_else() {
    test_both(|| {
        let dispatchers = [
            Dispatchers::virtual_threads(),
            Dispatchers::default(),
            Dispatchers::io(),
            Dispatchers::unconfined(),
        ];
        for dispatcher in &dispatchers {
            let ids = many_on(dispatcher, 4, |_| {
                pin_to_os_thread().unwrap();
                let own = os_thread_id();
                for other in &dispatchers {
                    assert_eq!(with_context(other, || (nap(1), linger(1), os_thread_id()).2), own);
                    assert_ne!(other.spawn(os_thread_id).join().unwrap(), own);
                }
                pin_to_os_thread().unwrap();
                assert_eq!(os_thread_id(), own);
                own
            });
            assert_eq!(HashSet::<&i32>::from_iter(&ids).len(), 4);
        }
        assert_eq!(
            (metrics().tasks_pinned, metrics().pins_by_call),
            (0, vec![("pin_to_os_thread", 16)])
        );
    });
}

#[test]
fn slots_are_kept_through_a_block_and_freed_by_a_suspension() {
    test_both(|| {
        for base in [Dispatchers::virtual_threads(), Dispatchers::io()] {
            let (view, running, suspended) =
                (base.limited_parallelism(2), Gauge::default(), Gauge::default());
            many_on(&view, 8, |_| {
                running.during(|| (nap(2), pin_to_os_thread().unwrap(), nap(2)));
                suspended.during(|| {
                    while suspended.peak() < 8 {
                        linger(1);
                    }
                });
            });
            assert_eq!(running.peak(), 2);
        }
    });
}

#[test]
fn cancellation_ends_a_suspension_and_an_interruptible_read() {
    test_both(|| {
        let (mut reader, _writer) = std::io::pipe().unwrap();
        let suspended = spawn(|| (pin_to_os_thread().unwrap(), delay(FOREVER)).1);
        let reading = spawn(move || {
            pin_to_os_thread().unwrap();
            fibreloom::interruptible(|| std::io::Read::read(&mut reader, &mut [0]))
        });
        until(|| metrics().tasks_pinned == 2);
        let text = dump().to_string();
        assert!(text.contains("2 pinned by pin_to_os_thread"), "{text}");
        assert!(dump().to_json().contains(r#""pinned_by":"pin_to_os_thread""#));
        suspended.cancel();
        reading.cancel();
        assert!(!suspended.join().is_ok_and(|result| result.is_ok()));
        assert!(!reading.join().is_ok_and(|result| result.is_ok()));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has threads of its own")]
fn a_thousand_pinned_tasks_leave_no_thread_behind() {
    test(|| {
        let (before, all) = (status("Threads"), Barrier::new(1000));
        let peaks = many(1000, |_| {
            pin_to_os_thread().unwrap();
            all.wait();
            let pinned = metrics().tasks_pinned;
            all.wait();
            pinned
        });
        assert_eq!(peaks, [1000; 1000]);
        let names = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .flatten()
            .flat_map(|task| std::fs::read_to_string(task.path().join("comm")));
        // The kernel lists a thread for a moment after it has been joined.
        assert!(names.filter(|name| name == "fibreloom-pin\n").count() < 8);
        until(|| status("Threads") <= before + metrics().threads);
        assert!(metrics().threads < 40, "{:?}", metrics());
    });
}

#[test]
fn a_confined_task_pins_the_virtual_thread_that_it_runs_in() {
    test(|| {
        on_fibre(|| {
            let inner = fibreloom::run_blocking(|| {
                (pin_to_os_thread().unwrap(), linger(1), os_thread_id()).2
            });
            nap(1);
            assert_eq!((os_thread_id(), metrics().tasks_pinned), (inner, 1));
        });
        fibreloom::run_blocking(|| pin_to_os_thread().unwrap());
        assert_eq!(metrics().pins_by_call, [("pin_to_os_thread", 1)]);
    });
}

#[test]
fn virtual_time_goes_on_for_a_pinned_task() {
    test_both(|| TestDispatcher::new().run(|_| (pin_to_os_thread().unwrap(), nap(10_000_000)).1));
}

#[test]
fn a_pinned_task_keeps_its_clock() {
    test(|| {
        on_fibre(|| {
            compute(ms(20));
            pin_to_os_thread().unwrap();
            linger(1);
            compute(ms(20));
            assert!((ms(40)..ms(400)).contains(&read_clock(libc::CLOCK_THREAD_CPUTIME_ID)));
        });
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator ignores the limit")]
fn a_refusal_comes_before_any_change() {
    let output = isolated(TWO_CARRIERS, || {
        on_fibre(|| {
            let limit = limit(libc::RLIMIT_AS, status("VmSize") << 10);
            assert!(pin_to_os_thread().unwrap_err().to_string().contains("RLIMIT_AS"));
            // SAFETY: the calls take no pointers.
            unsafe {
                let slack = libc::prctl(libc::PR_GET_TIMERSLACK);
                assert_eq!(
                    (libc::prctl(libc::PR_SET_TIMERSLACK, 777usize), errno()),
                    (-1, libc::EAGAIN)
                );
                assert_eq!(libc::prctl(libc::PR_GET_TIMERSLACK), slack);
            }
            drop(limit);
            let shared = fibreloom::with_carrier_locals(pin_to_os_thread);
            assert!(shared.unwrap_err().to_string().contains("with_carrier_locals"));
            assert_eq!(metrics().tasks_pinned, 0);
        });
    });
    assert!(output.is_none_or(|output| output.contains("prctl has been refused")));
}
