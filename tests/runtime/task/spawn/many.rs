//! Waiting for several tasks.

use crate::support::*;
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::io;

/// Tasks that take that many milliseconds, and fail if that is odd.
fn tasks<const N: usize>(
    test: &TestDispatcher,
    times: [u64; N],
) -> [JoinHandle<io::Result<u64>>; N] {
    let work = |time: u64| {
        delay(ms(time))?;
        if time.is_multiple_of(2) { Ok(time) } else { Err(io::Error::other(time.to_string())) }
    };
    times.map(|time| test.dispatcher().spawn(move || work(time)))
}

#[test]
fn the_first_error_or_value_cancels_the_rest() {
    test_both(|| {
        let test = TestDispatcher::new();
        test.run(|test| {
            assert_eq!(try_join_all(tasks(test, [4, 2])).unwrap(), [4, 2]);
            assert_eq!(try_join_all(tasks(test, [5000, 3, 5])).unwrap_err().to_string(), "3");
            assert_eq!(race_ok(tasks(test, [5000, 1, 4])).unwrap(), 4);
            assert_eq!(
                Vec::from_iter(
                    race_ok(tasks(test, [3, 1])).unwrap_err().iter().map(ToString::to_string)
                ),
                ["3", "1"]
            );
            assert!(race_ok(tasks(test, [])).unwrap_err().is_empty());
            _ = with_timeout(ms(1), || {
                assert!(Cancelled::is(&try_join_all(tasks(test, [5000])).unwrap_err()))
            });
        });
        assert_eq!(test.now(), ms(15));
    });
}

#[test]
fn outcomes_come_as_their_tasks_end_wherever_the_iterator_goes() {
    test_both(|| {
        TestDispatcher::new().run(|test| {
            let mut outcomes =
                as_completed(tasks(test, [6, 2, 4, 50])).map(|it| it.ok().map(Result::unwrap));
            assert_eq!(outcomes.next(), Some(Some(2)));
            let rest = move || {
                (with_timeout(ms(10), || {
                    assert_eq!(Vec::from_iter(outcomes), [Some(4), Some(6), None])
                }))
                .is_err()
            };
            assert!(test.dispatcher().spawn(rest).join().unwrap());
        })
    });
}

#[test]
fn joining_many_gives_the_earliest_failure_at_once_and_ignores_a_strangers() {
    test_both(|| {
        let run = || {
            TestDispatcher::new().run(|test| {
                let on = test.dispatcher();
                let crowd =
                    |end: fn(u64)| Vec::from_iter((0..40).map(|n| on.spawn(move || (end(n), n).1)));
                fn fail_after(millis: u64, message: &str) {
                    linger(millis);
                    panic!("{message}");
                }
                let stranger = on.spawn(|| fail_after(2, "a stranger's"));
                assert_eq!(join_all(crowd(|n| linger(n % 5))).unwrap(), Vec::from_iter(0..40));
                assert!(stranger.join().is_err() && test.now() == ms(4));
                let two_fail = |n| match n {
                    30 => fail_after(5, "earlier"),
                    10 => (linger(2), fail_after(3, "later")).1,
                    _ => linger(100),
                };
                assert!(join_all(crowd(two_fail)).unwrap_err().to_string().ends_with("earlier"));
                assert_eq!(test.now(), ms(9));
                _ = with_timeout(ms(1), || {
                    assert!(join_all(crowd(|_| linger(100))).unwrap_err().is_cancelled())
                });
                assert_eq!(test.now(), ms(10));
            })
        };
        // The later one was detached, and so fails the test.
        assert!(panic_of(run).ends_with("the task panicked: later"));
    });
}

#[test]
fn what_a_newcomer_writes() {
    test_both(|| {
        assert_eq!(diagnostics::settings(), None);
        let (sender, receiver) = channel::bounded(1);
        let producer =
            fibreloom::spawn(move || (1..=3).try_for_each(|n| io::Result::Ok(sender.send(n)?)));
        assert_eq!(
            ((&receiver).into_iter().next(), Vec::from_iter(receiver)),
            (Some(1), vec![2, 3])
        );
        producer.join().unwrap().unwrap();
        let refusal = Settings::new().carriers(1).apply().unwrap_err().to_string();
        assert!(refusal.contains(file!()), "{refusal}");
        assert_eq!(diagnostics::settings().unwrap().carriers, 2);
    });
}
