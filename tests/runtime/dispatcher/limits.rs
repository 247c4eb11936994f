//! `limited_parallelism`.

use crate::support::*;
use fibreloom::{Dispatcher, Dispatchers, delay, scope, with_context, yield_now};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

fn roots() -> [Dispatcher; 3] {
    [Dispatchers::default(), Dispatchers::io(), Dispatchers::virtual_threads()]
}

/// The most of `count` blocking tasks that run at once. Each stays until `expected` have met.
pub fn peak_on(dispatcher: &Dispatcher, count: usize, expected: usize) -> usize {
    let gauge = Gauge::default();
    many_on(dispatcher, count, |_| gauge.during(|| (until(|| gauge.peak() >= expected), nap(10))));
    gauge.peak()
}

#[test]
fn a_limit_of_zero_panics_and_the_largest_is_accepted() {
    test_both(|| {
        for root in roots() {
            assert!(panic_of(|| root.limited_parallelism(0)).contains("at least 1"));
            assert_eq!(root.limited_parallelism(usize::MAX).spawn(|| 1).join().unwrap(), 1);
        }
        assert!(
            panic_of(|| Dispatchers::unconfined().limited_parallelism(0)).contains("not supported")
        );
    });
}

#[test]
fn a_view_reaches_its_limit_and_never_exceeds_it() {
    test_both(|| {
        let pool = Dispatcher::fixed_pool(4, "pool").unwrap();
        let cases = [
            (Dispatchers::io(), 5, 5),
            (Dispatchers::virtual_threads(), 10, 10),
            (pool.clone(), 3, 3),
            (pool, 9, 4),
        ];
        for (root, limit, expected) in cases {
            assert_eq!(peak_on(&root.limited_parallelism(limit), 30, expected), expected, "{root}");
        }
    });
}

#[test]
fn blocking_keeps_the_slot_and_delay_frees_it() {
    test_both(|| {
        for view in roots().map(|root| root.limited_parallelism(1)) {
            assert!(timed(|| many_on(&view, 5, |_| nap(40))).1 >= ms(200));
            let arrived = Counter::default();
            // These end only if all five are in at once.
            many_on(&view, 5, |_| {
                (
                    arrived.add(),
                    while arrived.get() < 5 {
                        delay(ms(5)).unwrap()
                    },
                )
            });
        }
    });
}

#[test]
fn every_suspension_frees_the_slot() {
    test_both(|| {
        for view in roots().map(|root| root.limited_parallelism(1)) {
            let other = || view.spawn(|| ());
            with_context(&view, || {
                other().join().unwrap();
                let (task, (sender, receiver)) = (other(), fibreloom::channel::rendezvous());
                while !task.is_finished() {
                    yield_now().unwrap();
                }
                view.spawn(move || sender.send(1));
                receiver.recv().unwrap();
                let task = other();
                with_context(&Dispatchers::io(), || until(|| task.is_finished()));
            });
        }
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_limit_of_one_orders_its_turns() {
    test_both(|| {
        for view in roots().map(|root| root.limited_parallelism(1)) {
            let count = AtomicUsize::new(0);
            let seen = many_on(&view, crowd(10_000), |index| {
                let before = count.load(Relaxed);
                // On a busy machine each costs an OS thread a whole time slice.
                index.is_multiple_of(20).then(std::thread::yield_now);
                (count.store(before + 1, Relaxed), before).1
            });
            assert_eq!(
                (count.into_inner(), seen),
                (crowd(10_000), Vec::from_iter(0..crowd(10_000)))
            );
        }
    });
}

#[test]
fn views_nest_and_only_the_first_on_io_can_widen() {
    test_both(|| {
        let (default, wide) = (Dispatchers::default(), Dispatchers::io().limited_parallelism(100));
        assert_eq!(default.limited_parallelism(10_000), default);
        assert_eq!(
            (wide.limited_parallelism(100), wide.limited_parallelism(200)),
            (wide.clone(), wide.clone())
        );
        assert_ne!(wide, Dispatchers::io().limited_parallelism(100));
        assert_eq!(
            Dispatchers::io().limited_parallelism(10_000),
            Dispatchers::io().limited_parallelism(usize::MAX)
        );
        let (parent, gauge) =
            (Dispatchers::virtual_threads().limited_parallelism(3), Gauge::default());
        let children = [(); 2].map(|()| parent.limited_parallelism(2));
        many(2, |index| {
            many_on(&children[index], 10, |_| {
                gauge.during(|| (until(|| gauge.peak() >= 3), nap(5)))
            })
        });
        assert_eq!(gauge.peak(), 3);
    });
}

#[test]
fn views_print_their_lineage_or_their_name() {
    test_both(|| {
        let view = Dispatchers::io().limited_parallelism(10);
        assert_eq!(
            format!("{:?}", view.limited_parallelism(2)),
            "Dispatchers.IO.limitedParallelism(10).limitedParallelism(2)"
        );
        assert_eq!(view.limited_parallelism_named(2, "db").to_string(), "db");
        let alias = view.limited_parallelism_named(50, "alias");
        assert_eq!((alias.to_string(), peak_on(&alias, 30, 10)), ("alias".into(), 10));
        assert_eq!(alias.spawn(Dispatcher::current).join().unwrap(), Some(alias));
    });
}

#[test]
fn busy_sibling_views_take_turns_at_their_parent() {
    test_both(|| {
        let (parent, stop) = (Dispatchers::io().limited_parallelism(3), Counter::default());
        scope(|s| {
            for view in [(); 4].map(|()| parent.limited_parallelism(2)) {
                (0..5).for_each(|_| {
                    _ = s.spawn_on(&view, || {
                        while stop.get() == 0 {
                            yield_now().unwrap()
                        }
                    })
                });
            }
            s.spawn_on(&parent.limited_parallelism(1), || {
                ((0..100).for_each(|_| yield_now().unwrap()), stop.add())
            });
        });
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_panic_gives_the_slot_back_and_a_queued_task_holds_no_stack() {
    test_both(|| {
        let (view, go) =
            (Dispatchers::virtual_threads().limited_parallelism(1), Counter::default());
        let gate = go.clone();
        let first = view.spawn(move || {
            until(|| gate.get() > 0);
            panic!("first")
        });
        let queued = Vec::from_iter((0..crowd(10_000)).map(|index| view.spawn(move || index)));
        until(|| fibreloom::diagnostics::metrics().stacks_in_use == 1);
        go.add();
        assert!(
            first.join().is_err() && fibreloom::join_all(queued).unwrap().len() == crowd(10_000)
        );
    });
}
