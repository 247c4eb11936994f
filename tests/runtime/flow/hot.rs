//! Flows that many collect.

use crate::support::*;
use fibreloom::channel::Overflow;
use fibreloom::flow::{self, Flow, SharedFlow, StateFlow};
use fibreloom::testing::TestDispatcher;
use fibreloom::*;

fn in_virtual_time(body: fn(&TestDispatcher)) {
    test(|| TestDispatcher::new().run(body));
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
            nap(2);
            state.set(value);
        }
        nap(20);
        state.update(|n| n + 7);
        assert_eq!(
            (fast.join().unwrap(), slow.join().unwrap(), state.get()),
            (vec![0, 1, 2, 0, 7], vec![0, 7], 7)
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn one_state_feeds_ten_thousand_collectors_and_loses_no_update() {
    test(|| {
        let (state, watching) = (StateFlow::new(0), Counter::default());
        many(10_004, |index| match index {
            0..4 => {
                (until(|| watching.get() == 10_000), (0..250).for_each(|_| state.update(|n| n + 1)))
                    .1
            }
            _ => {
                let values =
                    state.flow::<Cancelled>().on_each(|&n| _ = (n == 0).then(|| watching.add()));
                assert_eq!(values.filter(|&n| n == 1000).first(), Ok(Some(1000)));
            }
        });
        assert_few_threads(8);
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
        nap(1000);
        assert_eq!(
            [0, 0].map(|pause| watch(test, shared.flow(), pause)).map(|it| it.join().unwrap()),
            [[1, 2, 3]; 2]
        );
        drop(scope);
        assert_eq!((source.join().unwrap(), runs.get()), (Err(Cancelled), 1));
    });
}
