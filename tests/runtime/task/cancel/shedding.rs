//! Cancelled work leaves its queue, and never starts.

use crate::support::*;
use fibreloom::diagnostics::metrics;
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::sync::{Arc, RwLock};
use std::time::Instant;

/// Runs `body` on each kind of dispatcher, with all its slots taken until `body` has returned.
fn while_full(body: impl Fn(&Dispatcher)) {
    test_both(|| {
        let (fibres, single) =
            (Dispatchers::virtual_threads(), Dispatcher::single_thread("one").unwrap());
        let (outer, pool) =
            (fibres.limited_parallelism(3), Dispatcher::fixed_pool(2, "two").unwrap());
        let nest = outer.limited_parallelism(2).limited_parallelism_named(1, "innermost");
        let (one, io) = (fibres.limited_parallelism(1), Dispatchers::io().limited_parallelism(2));
        let cases = [
            (&one, 1, &one),
            (&io, 2, &io),
            (&outer, 3, &nest),
            (&single, 1, &single),
            (&pool, 2, &pool.limited_parallelism(1)),
        ];
        for (full, slots, dispatcher) in cases {
            let (gate, inside) = (Arc::new(RwLock::new(())), Counter::default());
            let closed = gate.write();
            let hog = |(gate, inside): (Arc<RwLock<()>>, Counter)| {
                full.spawn(move || _ = (inside.add(), gate.read()))
            };
            let hogs =
                Vec::from_iter(std::iter::repeat_n((gate.clone(), inside.clone()), slots).map(hog));
            until(|| inside.get() == slots);
            body(dispatcher);
            until(|| metrics().dispatchers.iter().all(|it| it.queued == 0));
            drop(closed);
            join_all(hogs).unwrap();
            assert_eq!(many_on(dispatcher, 5, |index| index), [0, 1, 2, 3, 4]);
            until(|| metrics().dispatchers.iter().all(|it| it.in_use == 0));
        }
    });
}

#[test]
fn a_task_that_has_not_started_leaves_from_any_place_in_any_queue() {
    while_full(|dispatcher| {
        let dropped = Counter::default();
        let mut tasks = Vec::from_iter(
            (0..6).map(|_| dropped.on_drop()).map(|held| Some(dispatcher.spawn(|| drop(held)))),
        );
        for (count, index) in [3, 5, 0, 2, 1, 4].into_iter().enumerate() {
            let task = tasks[index].take().unwrap();
            task.cancel();
            assert!(task.join().unwrap_err().is_cancelled() && dropped.get() == count + 1);
        }
        let children = || {
            (0..2)
                .for_each(|_| dispatcher.scope(|s| (0..200).for_each(|_| _ = s.spawn(|| panic!()))))
        };
        assert_eq!(with_timeout(ms(20), children), Err(TimedOut));
    });
}

#[test]
fn try_with_context_and_abandonable_give_up_their_place() {
    while_full(|dispatcher| {
        let attempt = || {
            let here = Dispatcher::current();
            _ = with_timeout(ms(20), || {
                assert_eq!(try_with_context(dispatcher, || panic!()), Err::<(), _>(Cancelled))
            });
            _ = with_timeout(ms(20), || {
                assert_eq!(abandonable(dispatcher, || panic!()), Err::<(), _>(Cancelled))
            });
            assert_eq!(Dispatcher::current(), here);
        };
        attempt();
        many(20, |_| attempt());
        many_on(&Dispatchers::default(), 4, |_| attempt());
        run_blocking(attempt);
    });
}

#[test]
#[cfg(fibres)]
fn try_with_context_keeps_thread_locals_and_waits_out_of_cancellations_reach() {
    thread_local!(static MARK: std::cell::Cell<u8> = const { std::cell::Cell::new(0) });
    test_both(|| {
        TestDispatcher::new().run(|test| {
            let one = test.dispatcher().limited_parallelism(1);
            one.spawn(|| nap(100));
            let queued = one.spawn(|| ());
            let view = one.clone();
            let waiter = test.dispatcher().spawn(move || {
                (MARK.set(7), non_cancellable(|| try_with_context(&view, || MARK.get()))).1
            });
            nap(10);
            queued.cancel();
            waiter.cancel();
            assert!(queued.join().is_err() && test.now() == ms(10));
            assert_eq!((waiter.join().unwrap(), test.now()), (Ok(7), ms(100)));
        })
    });
}

#[test]
#[cfg(fibres)]
fn an_abandoned_call_runs_on_in_its_slot_and_its_value_is_dropped() {
    test_both(|| {
        TestDispatcher::new().run(|test| {
            let (one, dropped) = (test.dispatcher().limited_parallelism(1), Counter::default());
            let value = dropped.on_drop();
            assert!(with_timeout(ms(10), || abandonable(&one, || (nap(100), value))).is_err());
            assert_eq!((test.now(), dropped.get()), (ms(10), 0));
            assert_eq!((abandonable(&one, || 7), test.now(), dropped.get()), (Ok(7), ms(100), 1));
            assert_eq!(panic_of(|| abandonable(&one, || panic!("inside"))), "inside");
        })
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn overload_is_shed_and_no_query_starts_after_its_deadline() {
    test_both(|| {
        let database = Dispatchers::virtual_threads().limited_parallelism(8);
        let (late, start) = (Counter::default(), Instant::now());
        let answers = many(crowd(20_000), |_| {
            let begun = Instant::now();
            let request = || {
                let no_earlier_than_the_deadline = Instant::now() + ms(300);
                // The kernel may stop a thread between the runtime's look at the clock and this
                // one.
                let query = || {
                    (
                        (Instant::now() > no_earlier_than_the_deadline + ms(50))
                            .then(|| late.add()),
                        nap(100),
                    )
                };
                Ok::<_, std::io::Error>(try_with_context(&database, query)?)
            };
            (try_with_timeout(ms(300), request).is_ok(), begun.elapsed())
        });
        let (served, slowest) =
            (answers.iter().filter(|it| it.0).count(), answers.iter().map(|it| it.1).max());
        println!(
            "{served} served, the slowest answer after {slowest:?}, all after {:?}",
            start.elapsed()
        );
        assert!(late.get() == 0 && (8..2000).contains(&served));
    });
}
