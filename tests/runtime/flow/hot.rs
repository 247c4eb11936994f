//! Flows that many collect.

use crate::support::*;
use fibreloom::channel::Overflow;
use fibreloom::flow::{self, Flow, SharedFlow, StateFlow};
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::io;

fn in_virtual_time(body: fn(&TestDispatcher)) {
    test_both(|| TestDispatcher::new().run(body));
}

/// Collects for 100 ms, and takes `pause` over each value.
fn watch(test: &TestDispatcher, values: Flow<'static, u32>, pause: u64) -> JoinHandle<Vec<u32>> {
    test.unconfined().spawn(move || {
        let mut seen = Vec::new();
        assert!(
            with_timeout(ms(100), || values.collect(|n| (seen.push(n), delay(ms(pause))).1))
                .is_err()
        );
        seen
    })
}

#[test]
fn a_slow_collector_of_a_state_skips_to_the_latest() {
    in_virtual_time(|test| {
        let state = StateFlow::new(0);
        let [fast, slow] = [0, 10].map(|pause| watch(test, state.flow(), pause));
        for value in [1, 1, 2, 0] {
            linger(2);
            state.set(value);
        }
        linger(20);
        state.update(|n| n + 7);
        assert_eq!(
            (fast.join().unwrap(), slow.join().unwrap(), state.get()),
            (vec![0, 1, 2, 0, 7], vec![0, 7], 7)
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn one_state_feeds_ten_thousand_collectors_and_a_stuck_one_holds_up_nobody() {
    test_both(|| {
        let collectors = crowd(10_000);
        const CHANGES: u32 = 100;
        let (state, watching) = (StateFlow::new(0), Counter::default());
        let (done, all_done) = channel::rendezvous::<()>();
        let finished = Counter::default();
        many(1 + collectors, |index| {
            if index == 0 {
                until(|| watching.get() == collectors);
                return (1..=CHANGES).for_each(|n| state.set(n));
            }
            let (is_slow, mut seen) = (index == 1, Vec::new());
            _ = state.flow().collect(|n| {
                seen.push(n);
                if n == 0 {
                    watching.add();
                }
                if is_slow {
                    _ = all_done.recv();
                }
                if n == CHANGES { Err(Cancelled) } else { Ok(()) }
            });
            assert!(seen.is_sorted_by(|a, b| a < b) && seen.ends_with(&[CHANGES]));
            if is_slow {
                assert_eq!(seen, [0, CHANGES]);
            } else if finished.add() == collectors - 2 {
                done.close();
            }
        });
        assert_few_threads(8);
    });
}

#[test]
fn a_collector_that_fails_or_is_cancelled_leaves_the_others_alone() {
    in_virtual_time(|test| {
        let (state, shared) = (StateFlow::new(0), SharedFlow::new(1));
        shared.emit(0).unwrap();
        let steady = [state.flow(), shared.flow()].map(|values| watch(test, values, 0));
        for values in [state.flow::<io::Error>(), shared.flow()] {
            let error = values.collect(|_| Err(io::Error::other("own"))).unwrap_err();
            assert_eq!(error.to_string(), "own");
            let error = try_with_timeout(ms(5), || values.to_vec()).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::TimedOut);
        }
        assert_eq!((shared.collector_count(), test.now()), (1, ms(10)));
        state.set(1);
        (1..=3).try_for_each(|n| shared.emit(n)).unwrap();
        assert_eq!(steady.map(|it| it.join().unwrap()), [&[0, 1][..], &[0, 1, 2, 3]]);
    });
}

#[test]
fn the_end_or_the_error_of_a_shared_source_goes_only_to_its_handle() {
    in_virtual_time(|test| {
        let scope = OwnedScope::new(test.dispatcher());
        let empty = flow::from_iter(0..0);
        let failing = flow::flow(|out| {
            out.emit(1)?;
            Err(io::Error::other("boom"))
        });
        for (source, values, error) in [(empty, vec![], None), (failing, vec![1], Some("boom"))] {
            let shared = SharedFlow::new(0);
            let source = source.share_in(&scope, &shared);
            assert_eq!(watch(test, shared.flow(), 0).join().unwrap(), values);
            assert_eq!(source.join().unwrap().err().map(|it| it.to_string()).as_deref(), error);
        }
    });
}

#[test]
fn a_full_buffer_follows_its_policy() {
    in_virtual_time(|test| {
        use Overflow::*;
        for (extra, overflow, expected, time) in [
            (0, Suspend, &[1, 2, 3, 4, 5][..], 40),
            (2, Suspend, &[1, 2, 3, 4, 5], 20),
            (2, DropOldest, &[1, 5, 6], 0),
            (2, DropLatest, &[1, 2, 3], 0),
        ] {
            let (shared, start) = (SharedFlow::with_buffer(0, extra, overflow), test.now());
            shared.emit(0).unwrap();
            let slow = watch(test, shared.flow(), 10);
            (1..=5).try_for_each(|n| shared.emit(n)).unwrap();
            assert_eq!(
                (test.now() - start, shared.try_emit(6).is_ok() && overflow == Suspend),
                (ms(time), false)
            );
            let seen = slow.join().unwrap();
            assert_eq!((expected, shared.collector_count()), (&*seen, 0));
        }
    });
}

#[test]
fn a_late_collector_gets_the_replay_and_a_cancelled_emit_reaches_nobody() {
    in_virtual_time(|test| {
        let shared = SharedFlow::new(2);
        (1..=3).try_for_each(|n| shared.emit(n)).unwrap();
        let slow = watch(test, shared.flow(), 30);
        assert_eq!(
            (shared.try_emit(4), with_timeout(ms(5), || shared.emit(5))),
            (Ok(()), Err(TimedOut))
        );
        assert_eq!(
            [watch(test, shared.flow(), 0), slow].map(|it| it.join().unwrap()),
            [&[3, 4][..], &[2, 3, 4]]
        );
    });
}

#[test]
fn a_shared_flow_runs_once_from_its_first_collector_until_its_scope_ends() {
    in_virtual_time(|test| {
        let (scope, shared, runs) =
            (OwnedScope::new(test.dispatcher()), SharedFlow::new(0), Counter::default());
        let counter = runs.clone();
        let ticks: Flow<u32> = flow::flow(move |out| {
            (counter.add(), (1..).try_for_each(|n| delay(ms(30)).and_then(|()| out.emit(n)))).1
        });
        let source = ticks.share_in(&scope, &shared);
        linger(1000);
        assert_eq!(
            [0, 0].map(|pause| watch(test, shared.flow(), pause)).map(|it| it.join().unwrap()),
            [[1, 2, 3]; 2]
        );
        drop(scope);
        assert_eq!((source.join().unwrap(), runs.get()), (Err(Cancelled), 1));
    });
}
