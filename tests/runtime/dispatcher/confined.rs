//! `run_blocking`, Main, dedicated threads and foreign executors.

use crate::support::*;
use fibreloom::{
    Cancelled, Dispatcher, Dispatchers, Job, delay, run_blocking, run_main, scope, with_context,
    yield_now,
};
use std::cell::Cell;
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

thread_local!(static MARK: Cell<u32> = const { Cell::new(0) });

#[test]
fn run_blocking_interleaves_tasks_on_its_thread_and_waits_for_them_all() {
    let check = || {
        let (log, not_send, id) = (Log::default(), std::rc::Rc::new(5), thread::current().id());
        MARK.set(1);
        let value = run_blocking(|| {
            let (here, detached) = (Dispatcher::current().unwrap(), log.clone());
            assert_eq!(here.limited_parallelism(3), here);
            assert!(panic_of(|| here.limited_parallelism(0)).contains("at least 1"));
            scope(|s| {
                s.spawn(|| (log.add("b"), yield_now(), log.add("d"), MARK.set(MARK.get() + 1)));
                _ = (nap(5), log.add("a"), yield_now(), log.add("c"));
            });
            assert_eq!(
                (with_context(&Dispatchers::io(), || MARK.get()), thread::current().id()),
                (0, id)
            );
            here.spawn(move || (delay(ms(20)), detached.add("e")));
            *not_send
        });
        assert_eq!((value, log.take(), MARK.get()), (5, "a b c d e".into(), 2));
        assert_eq!(panic_of(|| run_blocking(|| panic!("inside"))), "inside");
    };
    isolated_both(ONE_CARRIER, || {
        check();
        many(20, |_| check());
        assert_few_threads(24);
    });
}

#[test]
fn a_nested_run_blocking_keeps_the_outer_tasks_running() {
    test_both(|| {
        run_blocking(|| {
            scope(|s| {
                let outer = s.spawn(|| (delay(ms(1)), 7).1);
                assert_eq!(run_blocking(|| outer.join().unwrap()), 7);
            })
        })
    });
}

#[test]
fn cancelling_the_caller_of_run_blocking_cancels_its_tree() {
    test_both(|| {
        let cleaned = Counter::default();
        let child = || {
            let guard = cleaned.on_drop();
            move || (delay(FOREVER), drop(guard))
        };
        let outcome = fibreloom::with_timeout(ms(100), || {
            run_blocking(|| scope(|s| (s.spawn(child()), child()()).1))
        });
        assert_eq!((outcome.is_err(), cleaned.get()), (true, 2));
    });
}

#[test]
fn dedicated_threads_keep_their_tasks_and_exit_after_the_last() {
    test_both(|| {
        fibreloom::start().unwrap();
        let (single, pool) = (
            Dispatcher::single_thread("fibreloom-one").unwrap(),
            Dispatcher::fixed_pool(3, "worker").unwrap(),
        );
        let name = || thread::current().name().unwrap().to_owned();
        assert_eq!(
            many_on(&single, 3, |_| (name(), MARK.replace(MARK.get() + 1))),
            [0, 1, 2].map(|n| ("fibreloom-one".to_owned(), n))
        );
        many_on(&pool, 30, |_| {
            let before = name();
            (0..5).for_each(|_| assert_eq!((delay(ms(1)), name()), (Ok(()), before.clone())));
        });
        thread_local!(static UNTIL_EXIT: Cell<Option<Box<dyn Send>>> = const { Cell::new(None) });
        let exits = Counter::default();
        let guard = exits.on_drop();
        let last = single.spawn(|| (UNTIL_EXIT.set(Some(Box::new(guard))), delay(ms(50))).1);
        drop(single);
        until(|| exits.get() == 1);
        assert_eq!(last.join().unwrap(), Ok(()));
        assert!(
            Dispatcher::fixed_pool(0, "none").is_err()
                && Dispatcher::single_thread("a\0b").is_err()
        );
    });
}

#[test]
fn main_must_be_installed() {
    test_both(|| {
        let main = Dispatchers::main();
        assert_eq!(main.to_string(), "Dispatchers.Main");
        run_main(|| {
            assert_eq!(
                (main.limited_parallelism(2), Dispatcher::current()),
                (main.clone(), Some(main.clone()))
            )
        });
        assert!(panic_of(|| main.spawn(|| ())).contains("no Main dispatcher is installed"));
        assert!(
            panic_of(|| main.limited_parallelism(1)).contains("no Main dispatcher is installed")
        );
        assert!(panic_of(|| Dispatchers::set_main(&main)).contains("itself"));
    });
}

#[test]
fn main_always_queues_and_its_immediate_form_only_from_elsewhere() {
    test_both(|| {
        let (log, id) = (Log::default(), thread::current().id());
        let (main, immediate) = (Dispatchers::main(), Dispatchers::main_immediate());
        run_main(|| {
            scope(|s| {
                s.spawn_on(&main, || log.add(4));
                s.spawn_on(&immediate, || {
                    (
                        s.spawn_on(&immediate, || log.add(2)).task(),
                        log.add(1),
                        yield_now(),
                        log.add(5),
                    )
                });
                log.add(3);
            });
            assert_eq!(
                with_context(&Dispatchers::io(), || with_context(&immediate, || thread::current()
                    .id())),
                id
            );
            let leftover = log.clone();
            immediate.spawn(move || leftover.add(format!("{:?}", delay(FOREVER))));
        });
        assert_eq!(log.take(), "1 2 3 4 5 Err(Cancelled)");
    });
}

#[test]
fn main_can_be_hosted_on_a_foreign_loop_and_replaced() {
    test_both(|| {
        let (post, jobs) = mpsc::channel::<Job>();
        MARK.set(9);
        let ui = Dispatcher::hosted(
            "ui",
            move |job| _ = post.send(job),
            |ui| {
                let _main = Dispatchers::set_main(ui);
                let task =
                    spawn(|| with_context(&Dispatchers::main(), || (delay(ms(1)), MARK.get()).1));
                while !task.is_finished() {
                    _ = jobs.recv_timeout(ms(5)).map(Job::run);
                }
                assert_eq!(task.join().unwrap(), 9);
                let replaced = fibreloom::testing::replace_main(&Dispatchers::io());
                assert_eq!(
                    Dispatchers::main().spawn(Dispatcher::current).join().unwrap(),
                    Some(Dispatchers::io())
                );
                drop(replaced);
                Dispatchers::main().spawn(|| ());
                let job = jobs.recv().unwrap();
                assert!(thread::spawn(|| job.run()).join().is_err(), "it ran on a foreign thread");
                ui.clone()
            },
        );
        assert!(ui.spawn(|| ()).join().unwrap_err().is_cancelled());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_closed_executor_cancels_its_tasks_and_lets_them_clean_up() {
    for limit in [None, Some(1)] {
        test_both(|| {
            let (post, jobs) = mpsc::channel::<Job>();
            let (post, worker) = (
                Arc::new(Mutex::new(Some(post))),
                thread::spawn(move || jobs.iter().for_each(Job::run)),
            );
            let queue = post.clone();
            let root = Dispatcher::from_executor("foreign", move |job| {
                _ = queue.lock().unwrap().as_ref().map(|queue| queue.send(job))
            });
            let foreign = limit.map_or(root.clone(), |limit| root.limited_parallelism(limit));
            let (go, waits) = fibreloom::channel::rendezvous();
            let started = foreign.spawn(move || (waits.recv(), delay(FOREVER)).1);
            let host = || fibreloom::with_carrier_locals(|| thread::current().id());
            let hosts = [foreign.spawn(host).join().unwrap(), with_context(&foreign, host)];
            assert!(!on_fibres() || hosts == [worker.thread().id(); 2]);
            post.lock().unwrap().take();
            worker.join().unwrap();
            go.send(()).unwrap();
            assert_eq!(started.join().unwrap(), Err(Cancelled));
            let late = Vec::from_iter((0..5000).map(|_| foreign.spawn(|| ())));
            assert!(late.into_iter().all(|task| task.join().unwrap_err().is_cancelled()));
            on_fibre(|| {
                assert_eq!(
                    (with_context(&foreign, || delay(FOREVER)), yield_now()),
                    (Err(Cancelled), Ok(()))
                )
            });
        });
    }
}

#[test]
fn an_executor_that_panics_or_runs_jobs_at_once_loses_no_slot() {
    test_both(|| {
        let broken =
            Dispatcher::from_executor("broken", |_job| panic!("no room")).limited_parallelism(1);
        (0..3).for_each(|_| assert!(broken.spawn(|| ()).join().unwrap_err().is_cancelled()));
        let direct = Dispatcher::from_executor("direct", Job::run).limited_parallelism(1);
        assert_eq!(many_on(&direct, 3, |_| (0..1000).try_for_each(|_| yield_now())), [Ok(()); 3]);
    });
}

#[test]
#[cfg(fibres)]
fn exit_never_resumes_a_task_whose_thread_locals_it_has_destroyed() {
    thread_local! {
        static WAITS: OnDrop<fn()> = OnDrop(|| _ = (yield_now(), run_blocking(yield_now), println!("waited")));
        static BORROWED: OnDrop<fn()> = OnDrop(|| MARK.set(1));
    }
    let ending = child(TWO_CARRIERS, || {
        run_blocking(|| {
            scope(|s| {
                WAITS.with(|_| ());
                s.spawn(|| {
                    BORROWED.with(|_| while yield_now().is_ok() && MARK.get() == 0 {});
                    std::process::abort();
                });
                yield_now().unwrap();
                std::process::exit(7);
            })
        })
    });
    if let Some(Ending { status, output }) = ending {
        assert!(status.code() == Some(7) && output.contains("waited"), "{status}: {output}");
    }
}

#[test]
fn a_nested_run_blocking_hides_its_hooks_from_the_other_tasks() {
    static MIRRORED: fibreloom::TaskLocal<u32> = fibreloom::TaskLocal::with_hook(|&value| {
        let before = MARK.replace(value);
        fibreloom::Restore::new(move || MARK.set(before))
    });
    test_both(|| {
        run_blocking(|| {
            scope(|s| {
                let sibling = s.spawn(|| MARK.get());
                let nested = || run_blocking(|| (sibling.join().unwrap(), MARK.get()));
                assert_eq!(MIRRORED.scope(5, || (nested(), MARK.get())), ((0, 5), 5));
            })
        })
    });
}

#[test]
fn run_blocking_frees_its_callers_slots_while_it_waits() {
    test_both(|| {
        let fibres = Dispatchers::virtual_threads();
        let limits = [
            Dispatchers::default(),
            fibres.limited_parallelism(1),
            Dispatchers::io().limited_parallelism(1),
        ];
        let confined =
            [Dispatcher::single_thread("single").unwrap(), LockedPool::start(1).dispatcher()];
        for dispatcher in limits.iter().chain(&confined) {
            let back =
                |index| run_blocking(|| (delay(ms(5)), with_context(dispatcher, || index)).1);
            assert_eq!(many_on(dispatcher, 8, back), Vec::from_iter(0..8));
            let in_place = |index| {
                scope(|s| s.spawn_on(&Dispatchers::unconfined(), move || back(index)).join())
            };
            assert_eq!(
                many_on(dispatcher, 8, |index| in_place(index).unwrap()),
                Vec::from_iter(0..8)
            );
        }
    });
}

#[test]
fn nested_calls_of_run_blocking_return_in_any_order() {
    test_both(|| {
        let (sender, receiver) = fibreloom::channel::bounded(1);
        let received = run_blocking(|| {
            scope(|s| {
                s.spawn(|| (run_blocking(|| ()), sender.send(7)));
                s.spawn(|| run_blocking(|| receiver.recv())).join().unwrap()
            })
        });
        assert_eq!(received, Ok(7));
    });
}

#[test]
fn a_closure_for_a_loop_that_has_ended_runs_nowhere() {
    test_both(|| {
        let (ended, ran) = (run_blocking(|| Dispatcher::current().unwrap()), Counter::default());
        let attempt = || panic_of(|| with_context(&ended, || ran.add()));
        assert!(
            [attempt(), on_fibre(attempt)].iter().all(|message| message.contains("has closed"))
        );
        assert!(ended.spawn(|| ()).join().unwrap_err().is_cancelled() && ran.get() == 0);
    });
}

#[test]
#[cfg(fibres)]
fn a_task_that_suspends_while_it_unwinds_poisons_only_its_own_locks() {
    let check = || {
        let [calm, failing] = [(); 2].map(|()| Mutex::new(()));
        fibreloom::supervisor_scope(|s| {
            s.spawn(|| _ = (calm.lock(), yield_now(), assert!(!thread::panicking())));
            s.spawn(|| {
                let _unwound =
                    (OnDrop(|| _ = (delay(ms(20)), assert!(thread::panicking()))), failing.lock());
                panic!("expected")
            });
        });
        assert_eq!(
            (calm.is_poisoned(), failing.is_poisoned(), thread::panicking()),
            (false, true, false)
        );
    };
    test(|| {
        run_blocking(check);
        on_fibre(|| run_blocking(check));
        with_context(&Dispatcher::single_thread("single").unwrap(), check);
    });
}
