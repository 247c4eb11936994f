//! Cold flows.

use crate::support::*;
use crate::task::scope::everywhere;
use fibreloom::channel::Overflow;
use fibreloom::flow::{self, Flow};
use fibreloom::testing::TestDispatcher;
use fibreloom::{Cancelled, Dispatcher, Dispatchers, current_task, delay, scope};
use std::io;

fn numbers(count: u32) -> Flow<'static, u32, io::Error> {
    flow::from_iter(0..count)
}

type Counted<'a> = Flow<'a, usize, io::Error>;

/// Emits for ever, and counts each attempt and its own clean-up.
fn endless<'a>(emits: &'a Counter, cleaned: &'a Counter) -> Flow<'a, usize, io::Error> {
    flow::flow(|emitter| {
        let _clean_up = OnDrop(|| _ = (fibreloom::non_cancellable(|| delay(ms(5))), cleaned.add()));
        loop {
            emitter.emit(emits.add())?;
        }
    })
}

#[test]
fn a_flow_is_cold_and_runs_in_step() {
    everywhere(|| {
        let log = Log::default();
        let twice = numbers(9)
            .on_each(|n| log.add(n))
            .filter(|n| n % 2 == 1)
            .transform(|n, out| Ok([n, n].into_iter().try_for_each(|n| out.emit(n))?));
        let flow = twice.map(|n| n * 10).take(3);
        assert_eq!(log.take(), "");
        flow.collect(|n| (log.add(n), Ok(())).1).unwrap();
        assert_eq!(
            (log.take(), flow.fold(0, |sum, n| sum + n).unwrap()),
            ("0 1 10 10 2 3 30".into(), 50)
        );
        let (sender, receiver) = fibreloom::channel::unbounded();
        sender.send(4).unwrap();
        drop(sender);
        assert_eq!(flow::from_channel::<_, Cancelled>(receiver).to_vec(), Ok(vec![4]));
    });
}

#[test]
fn flow_on_moves_only_what_is_upstream_and_the_nearest_wins() {
    everywhere(|| {
        let [near, far, last] = ["near", "far", "last"]
            .map(|name| Dispatchers::io().limited_parallelism_named(1, name));
        let (here, me) = (Dispatcher::current(), current_task().map(|task| task.id()));
        let flow = numbers(1)
            .map(|_| Dispatcher::current())
            .flow_on(&near)
            .flow_on(&far)
            .map(|first| (first, Dispatcher::current()));
        let check = |seen| {
            assert_eq!(
                (seen, Dispatcher::current()),
                ((Some(near.clone()), Some(last.clone())), here.clone())
            )
        };
        flow.flow_on(&last).collect(|seen| (check(seen), Ok(())).1).unwrap();
        if let Some(here) = &here {
            assert_eq!(
                numbers(1)
                    .map(|_| current_task().map(|task| task.id()))
                    .flow_on(here)
                    .to_vec()
                    .unwrap(),
                [me]
            );
        }
    });
}

#[test]
fn adjacent_operators_fuse_into_one_channel() {
    test_both(|| {
        TestDispatcher::new().run(|test| {
            let other = test.dispatcher().limited_parallelism(1);
            let ahead = |shape: &dyn Fn(Counted<'_>) -> Counted<'_>| {
                let (emits, cleaned) = (Counter::default(), Counter::default());
                shape(endless(&emits, &cleaned))
                    .map(|_| (delay(ms(1)), emits.get()).1)
                    .take(1)
                    .to_vec()
                    .unwrap()[0]
            };
            assert_eq!(ahead(&|flow| flow.flow_on(&other).flow_on(&Dispatchers::io())), 66);
            assert_eq!(ahead(&|flow| flow.buffer(3).flow_on(&other).buffer(4)), 9);
            assert_eq!(ahead(&|flow| flow.flow_on(&other).buffer(0)), 2);
            let slowly =
                |flow: Flow<u32, io::Error>| flow.on_each(|_| _ = delay(ms(1))).to_vec().unwrap();
            assert_eq!(slowly(numbers(100).buffer(50).conflate()), [0, 99]);
            assert_eq!(
                slowly(numbers(100).buffer(50).buffer_with(2, Overflow::DropLatest)),
                [0, 1, 2]
            );
        });
    });
}

#[test]
fn stopping_early_or_failing_stops_the_producer_and_waits_for_it() {
    everywhere(|| {
        let (emits, cleaned) = (Counter::default(), Counter::default());
        let flow = endless(&emits, &cleaned).flow_on(&Dispatchers::io());
        assert_eq!((flow.clone().take(2).to_vec().unwrap().len(), cleaned.get()), (2, 1));
        assert_eq!(
            (
                flow.collect(|_| Err(io::Error::other("full"))).unwrap_err().to_string(),
                cleaned.get()
            ),
            ("full".into(), 2)
        );
        assert_eq!(
            (panic_of(|| flow.collect(|_| panic!("collector"))), cleaned.get()),
            ("collector".into(), 3)
        );
        assert!(scope(|s| flow.collect(|_| (s.cancel(), Ok(())).1)).is_err() && cleaned.get() == 4);
        let stubborn: Flow<u8> =
            flow::flow(|out| fibreloom::non_cancellable(|| (0..9).try_for_each(|n| out.emit(n))));
        assert_eq!(panic_of(|| stubborn.buffer(0).collect(|_| panic!("collector"))), "collector");
        assert_eq!(
            panic_of(|| numbers(1).map(|_| panic!("producer")).buffer(1).to_vec()),
            "producer"
        );
    });
}

#[test]
fn catch_sees_only_upstream_failures() {
    everywhere(|| {
        let failing = numbers(9).transform(|n, out| {
            if n < 2 { Ok(out.emit(n)?) } else { Err(io::Error::other("upstream")) }
        });
        let caught = failing.clone().buffer(1).catch(|_, out| Ok(out.emit(99)?));
        assert_eq!((failing.to_vec().is_err(), caught.to_vec().unwrap()), (true, vec![0, 1, 99]));
        let (calls, deaf) = (
            Counter::default(),
            flow::flow(|out| ((0..3).for_each(|n| _ = out.emit(n)), Ok(())).1),
        );
        let error = deaf
            .catch(|_, _| unreachable!())
            .collect(|_| (calls.add(), Err(io::Error::other("downstream"))).1);
        assert_eq!((error.unwrap_err().to_string(), calls.get()), ("downstream".into(), 1));
    });
}

#[test]
fn only_the_builder_and_cancellable_check_for_cancellation() {
    let count_after_cancel = |flow: Flow<u32, io::Error>| {
        let count = Counter::default();
        _ = scope(|s| flow.collect(|_| (count.add(), s.cancel(), Ok(())).2));
        count.get()
    };
    let built = flow::flow(|out| Ok((0..5).try_for_each(|n| out.emit(n))?));
    assert_eq!([numbers(5), numbers(5).cancellable(), built].map(count_after_cancel), [5, 1, 1]);
}

#[test]
fn concurrent_map_keeps_its_limit_and_the_order() {
    test_both(|| {
        TestDispatcher::new().run(|test| {
            let gauge = Gauge::default();
            let slow = |n: u32| (gauge.during(|| delay(ms(100 - u64::from(n % 4))))?, Ok(n)).1;
            assert_eq!(
                numbers(20).concurrent_map(4, slow).to_vec().unwrap(),
                Vec::from_iter(0..20)
            );
            assert_eq!((gauge.peak(), test.now()), (4, ms(500)));
            let failing = numbers(20).concurrent_map(4, |n| {
                if n == 0 { Err(io::Error::other("first")) } else { Ok(delay(FOREVER)?) }
            });
            assert_eq!(
                (failing.to_vec().unwrap_err().to_string(), test.now()),
                ("first".into(), ms(500))
            );
        });
    });
}
