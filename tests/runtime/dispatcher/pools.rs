//! Default and IO, and the pool that they share.

use super::limits::peak_on;
use crate::support::*;
use fibreloom::{Dispatcher, Dispatchers, scope};
use std::collections::HashSet;
use std::sync::{Condvar, Mutex};

const LIMITS: Env =
    &[TWO_CARRIERS[0], ("FIBRELOOM_DEFAULT_PARALLELISM", "2"), ("FIBRELOOM_IO_PARALLELISM", "64")];

/// Runs `f` while `dispatcher` has `limit` blocked tasks, and more queued.
fn while_full<T>(dispatcher: &Dispatcher, limit: usize, f: impl FnOnce() -> T) -> T {
    let (gauge, done) = (Gauge::default(), Counter::default());
    scope(|s| {
        let _done = done.on_drop();
        (0..limit + 36).for_each(|_| {
            _ = s.spawn_on(dispatcher, || {
                gauge.during(|| {
                    while done.get() == 0 {
                        nap(10)
                    }
                })
            })
        });
        until(|| gauge.now() == limit);
        (f(), assert_eq!(gauge.peak(), limit)).0
    })
}

#[test]
fn a_hundred_blockers_take_two_rounds_on_io_and_one_on_a_view_beside_it() {
    isolated_both(LIMITS, || {
        let (io, wide) = (Dispatchers::io(), Dispatchers::io().limited_parallelism(100));
        assert!(timed(|| many_on(&io, 100, |_| nap(100))).1 >= ms(200));
        assert_eq!(while_full(&io, 64, || peak_on(&wide, 100, 100)), 100);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
#[cfg(fibres)]
fn full_dispatchers_starve_nobody_and_use_the_sum_of_their_limits() {
    without_stress();
    isolated(LIMITS, || {
        let (default, io) = (Dispatchers::default(), Dispatchers::io());
        while_full(&io, 64, || assert_eq!(peak_on(&default, 6, 2), 2));
        while_full(&default, 2, || assert_eq!(peak_on(&io, 200, 64), 64));
        many_on(&io, 5000, |_| fibreloom::with_context(&default, fibreloom::yield_now));
        // One more is the monitor.
        assert_eq!(runtime_threads(), 64 + 2 + 1);
        while_full(&io, 64, || while_full(&default, 2, || on_fibre(|| nap(1))));
    });
}

#[test]
#[cfg(fibres)]
fn threads_start_on_demand_are_shared_and_retire() {
    without_stress();
    isolated(&[("FIBRELOOM_KEEP_ALIVE_MS", "500")], || {
        fibreloom::start().unwrap();
        until(|| runtime_threads() == 1);
        let dispatchers = [Dispatchers::default(), Dispatchers::io()];
        let hosts: HashSet<_> =
            (0..100).map(|n| dispatchers[n % 2].spawn(os_thread_id).join().unwrap()).collect();
        assert_eq!(hosts.len(), 1);
        peak_on(&dispatchers[1], 20, 20);
        until(|| runtime_threads() == 1);
        assert_eq!(
            scope(|s| s.spawn(Dispatcher::current).join().unwrap()),
            Some(Dispatchers::default())
        );
    });
}

#[test]
fn at_the_thread_cap_work_queues_and_virtual_threads_go_on() {
    isolated_both(&[ONE_CARRIER[0], ("FIBRELOOM_MAX_THREADS", "4")], || {
        on_fibre(|| ());
        for hogs in [2, 3] {
            while_full(&Dispatchers::io(), 4, || {
                // The monitor finds no thread for the processor of a carrier that computes, which must keep it.
                many(hogs, |_| {
                    let start = std::time::Instant::now();
                    spin_until(|| start.elapsed() > ms(30));
                })
            });
            // Whichever thread is the carrier by now, the whole cap is free again.
            let all = std::sync::Barrier::new(4);
            many_on(&Dispatchers::io().limited_parallelism(4), 4, |_| _ = all.wait());
        }
    });
}

#[test]
#[cfg(fibres)]
fn unconfined_tasks_that_block_at_the_thread_cap_leave_a_carrier_for_the_locks_holder() {
    const BLOCKERS: usize = 30;
    isolated(&[ONE_CARRIER[0], NO_PREEMPTION, ("FIBRELOOM_MAX_THREADS", "4")], || {
        let (lock, arrived, unconfined) =
            (Mutex::new(()), Counter::default(), Dispatchers::unconfined());
        on_fibre(|| {
            scope(|s| {
                let _held = lock.lock().unwrap();
                for _ in 0..BLOCKERS {
                    s.spawn(|| (arrived.add(), s.spawn_on(&unconfined, || drop(lock.lock()))).0);
                }
                until(|| arrived.get() == BLOCKERS);
                // The cap, a carrier, the monitor, one for the strays, and the helper that reads this count.
                assert!(runtime_threads() <= 4 + 4, "{} threads", runtime_threads());
            });
        });
        // With threads to spare, such a task starts in place again.
        until(|| on_fibre(|| unconfined.spawn(os_thread_id).join().unwrap() == os_thread_id()));
    });
}

#[test]
fn children_count_down_a_std_latch_on_one_carrier() {
    isolated_both(ONE_CARRIER, || {
        let (left, changed) = (Mutex::new(3), Condvar::new());
        on_fibre(|| {
            scope(|s| {
                (0..3).for_each(|_| {
                    _ = s.spawn(|| (*left.lock().unwrap() -= 1, changed.notify_all()))
                });
                assert_eq!(*changed.wait_while(left.lock().unwrap(), |left| *left > 0).unwrap(), 0);
            });
        });
    });
}

#[test]
#[cfg(fibres)]
fn no_dispatcher_can_use_up_the_threads_of_another() {
    let dispatchers = || {
        let (io, fibres) = (Dispatchers::io(), Dispatchers::virtual_threads());
        [fibres, io.limited_parallelism(100), io, Dispatchers::default(), Dispatchers::unconfined()]
    };
    for hog in 0..5 {
        isolated(
            &[
                ONE_CARRIER[0],
                NO_PREEMPTION,
                ("FIBRELOOM_DEFAULT_PARALLELISM", "8"),
                ("FIBRELOOM_MAX_THREADS", "4"),
            ],
            || {
                let (mut others, stuck) = (Vec::from(dispatchers()), Counter::default());
                let hog = others.remove(hog);
                for stuck in std::iter::repeat_n(stuck.clone(), 20) {
                    hog.spawn(move || {
                        (fibreloom::delay(ms(100)), stuck.add(), sleep_inline(FOREVER))
                    });
                }
                until(|| stuck.get() >= 4);
                nap(50);
                for other in others {
                    let file = || std::fs::File::open("/dev/null").unwrap().sync_all();
                    other
                        .spawn(move || (fibreloom::delay(ms(1)), file()))
                        .join()
                        .unwrap()
                        .0
                        .unwrap();
                }
                assert!(stuck.get() <= 5, "{} threads", stuck.get());
            },
        );
    }
}

#[test]
fn unconfined_tasks_that_block_after_a_timer_do_not_stop_the_others() {
    test_both(|| {
        let all = std::sync::Barrier::new(200);
        many_on(&Dispatchers::unconfined(), 200, |_| (fibreloom::delay(ms(100)), all.wait()));
    });
}
