//! The test dispatcher.

use crate::support::*;
use fibreloom::testing::{TestDispatcher, replace_main};
use fibreloom::{Builder, Dispatchers, TimedOut, delay, with_context, with_timeout};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);

#[test]
fn tasks_run_by_time_and_then_by_submission() {
    test_both(|| {
        let (test, log) = (TestDispatcher::new(), Log::default());
        for (name, millis) in [("d", 20), ("b", 10), ("c", 10), ("a", 0)] {
            let log = log.clone();
            test.dispatcher().spawn(move || (delay(ms(millis)), log.add(name)));
        }
        test.background().spawn(|| while delay(ms(3)).is_ok() {});
        let after = |step: &dyn Fn()| (step(), log.take(), test.now());
        assert_eq!(after(&|| ()), ((), "".into(), ms(0)));
        assert_eq!(after(&|| test.advance_time_by(ms(10))), ((), "a".into(), ms(10)));
        assert_eq!(after(&|| test.run_current()), ((), "b c".into(), ms(10)));
        assert_eq!(after(&|| test.advance_until_idle()), ((), "d".into(), ms(20)));
        assert!(test.unconfined().spawn(|| ()).is_finished());
    });
}

#[test]
#[cfg(fibres)]
fn hours_take_no_time_but_other_dispatchers_keep_real_time() {
    test_both(|| {
        let cleaned = Counter::default();
        let guard = cleaned.on_drop();
        TestDispatcher::new().deadlock_grace(ms(20)).run(|test| {
            test.background().spawn(move || (delay(Duration::MAX), drop(guard)));
            _ = (delay(HOUR), std::thread::sleep(HOUR));
            assert_eq!(
                (with_timeout(HOUR, || delay(2 * HOUR)), test.now()),
                (Err(TimedOut), 3 * HOUR)
            );
            assert!(timed(|| with_context(&Dispatchers::io(), || delay(ms(100)))).1 >= ms(100));
            Dispatchers::io().spawn(|| nap(300)).join().unwrap();
            assert!(std::sync::mpsc::channel::<()>().1.recv_timeout(ms(100)).is_err());
            assert_eq!(test.now(), 3 * HOUR);
        });
        assert_eq!(cleaned.get(), 1);
    });
}

#[test]
#[cfg(fibres)]
fn a_deadlock_or_an_endless_test_fails_with_its_tasks() {
    test_both(|| {
        let report = panic_of(|| {
            TestDispatcher::new().deadlock_grace(ms(20)).run(|test| {
                let (_sender, receiver) = std::sync::mpsc::channel::<()>();
                Builder::new()
                    .name("listener")
                    .spawn(&test.dispatcher(), move || receiver.recv())
                    .join()
            })
        });
        assert!(
            report.starts_with("deadlock")
                && report
                    .contains("'test body' waits for join\n  task 2 'listener' waits for futex"),
            "{report}"
        );
        let endless =
            || TestDispatcher::new().real_time_limit(ms(50)).run(|_| while delay(HOUR).is_ok() {});
        assert!(panic_of(endless).contains("real-time limit"));
        assert_eq!(
            panic_of(|| TestDispatcher::new().run(|_| panic!("the body's own"))),
            "the body's own"
        );
    });
}

#[test]
fn a_step_inside_an_unconfined_task_runs_the_limited_child_that_waited_for_it() {
    test_both(|| {
        TestDispatcher::new().run(|test| {
            let (stepper, one) = (test.clone(), test.unconfined().limited_parallelism(1));
            let parent = test.unconfined().spawn(move || {
                let child = one.spawn(|| ());
                stepper.run_current();
                child.is_finished()
            });
            assert!(parent.join().unwrap());
        });
    });
}

/// These run side by side in the harness's own process.
macro_rules! in_parallel {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() {
            let _main = replace_main(&TestDispatcher::new().dispatcher());
            TestDispatcher::new().run(|test| {
                with_context(&Dispatchers::main(), || delay(HOUR)).unwrap();
                assert_eq!((test.now(), spawn(|| (nap(20), 1).1).join().unwrap()), (HOUR, 1));
            });
        }
    )*};
}
in_parallel!(main_adopts_the_clock_1 main_adopts_the_clock_2 main_adopts_the_clock_3);
