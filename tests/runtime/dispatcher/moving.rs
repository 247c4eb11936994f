//! `with_context`, and Unconfined.

use crate::support::*;
use fibreloom::{
    Builder, Dispatcher, Dispatchers, channel, current_task, delay, scope, with_context, yield_now,
};
use std::cell::Cell;

thread_local!(static MARK: Cell<u32> = const { Cell::new(0) });

#[test]
fn a_task_keeps_its_identity_and_thread_locals_and_comes_back() {
    test_both(|| {
        assert!(current_task().is_none() && Dispatcher::current().is_none());
        let task = Builder::new().name("mover").spawn(&Dispatchers::virtual_threads(), || {
            let (home, id) = (Dispatcher::current(), current_task().unwrap().id());
            MARK.set(1);
            let single = Dispatcher::single_thread("single").unwrap();
            for (target, mark) in [
                (Dispatchers::io(), 1),
                (Dispatchers::default(), 1),
                (Dispatchers::unconfined(), 1),
                (single, 0),
            ] {
                let (task, there, seen) = with_context(&target, || {
                    (current_task().unwrap(), Dispatcher::current(), MARK.get())
                });
                assert_eq!(
                    (task.id(), task.name(), there, seen),
                    (id, Some("mover"), Some(target.clone()), mark)
                );
                assert_eq!(panic_of(|| with_context(&target, || panic!("there"))), "there");
                assert!(Dispatcher::current() == home && !fibreloom::is_cancelled());
            }
            id
        });
        assert_eq!(task.task().id(), task.join().unwrap());
    });
}

#[test]
fn the_same_dispatcher_needs_no_queueing_and_default_to_io_no_other_thread() {
    test_both(|| {
        let (view, log) = (Dispatchers::default().limited_parallelism(1), Log::default());
        with_context(&view, || {
            scope(|s| {
                (s.spawn(|| log.add("queued")), with_context(&view.clone(), || log.add("inline"))).1
            })
        });
        assert_eq!(log.take(), "inline queued");
        with_context(&Dispatchers::default(), || {
            let host = || fibreloom::with_carrier_locals(|| std::thread::current().id());
            let first = host();
            (0..100).for_each(|_| assert_eq!(with_context(&Dispatchers::io(), host), first));
        });
    });
}

#[test]
fn it_runs_its_closure_and_returns_its_value_in_a_cancelled_task() {
    test_both(|| {
        let single = Dispatcher::single_thread("single").unwrap();
        on_fibre(|| {
            scope(|s| {
                s.cancel();
                for target in [Dispatchers::io(), single] {
                    assert_eq!(with_context(&target, || (7, delay(FOREVER).is_err())), (7, true));
                }
            });
        });
    });
}

#[test]
#[cfg(fibres)]
fn unconfined_starts_on_its_caller_and_continues_on_its_resumer() {
    test(|| {
        let ((sender, receiver), log) = (channel::rendezvous(), Log::default());
        let task = Dispatchers::unconfined().spawn(move || {
            let first = os_thread_id();
            let resumer = receiver.recv().unwrap();
            assert_eq!(os_thread_id(), resumer);
            let io = with_context(&Dispatchers::io(), os_thread_id);
            assert_eq!((os_thread_id(), delay(ms(1))), (io, Ok(())));
            first
        });
        std::thread::spawn(move || sender.try_send(os_thread_id()).unwrap()).join().unwrap();
        assert_eq!(task.join().unwrap(), os_thread_id());
        scope(|s| {
            s.cancel();
            assert!(
                s.spawn_on(&Dispatchers::unconfined(), || log.add("ran"))
                    .join()
                    .unwrap_err()
                    .is_cancelled()
            );
        });
        assert_eq!(log.take(), "");
    });
}

#[test]
fn nested_unconfined_tasks_queue_and_yield_to_each_other() {
    test_both(|| {
        let log = Log::default();
        scope(|outer| {
            outer.spawn_on(&Dispatchers::unconfined(), || {
                scope(|s| {
                    yield_now().unwrap();
                    log.add(1);
                    s.spawn(|| (log.add(3), yield_now(), log.add(6)));
                    s.spawn(|| log.add(4));
                    _ = (log.add(2), yield_now(), log.add(5));
                });
            });
            log.add(7);
        });
        assert_eq!(log.take(), "1 2 3 4 5 6 7");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_long_chain_of_unconfined_resumes_uses_one_level_of_the_stack() {
    test_both(|| {
        let ((first, mut receiver), nested) = (channel::unbounded(), Gauge::default());
        for _ in 0..crowd(20_000) {
            let ((sender, next), nested) = (channel::unbounded(), nested.clone());
            let previous = std::mem::replace(&mut receiver, next);
            Dispatchers::unconfined()
                .spawn(move || previous.recv().map(|n: u32| nested.during(|| sender.send(n + 1))));
        }
        first.send(0).unwrap();
        assert_eq!((receiver.try_recv(), nested.peak()), (Ok(crowd(20_000) as u32), 1));
    });
}

#[test]
#[cfg(fibres)]
fn a_destructor_that_waits_cannot_move_the_thread_that_runs_tasks_in_place() {
    without_stress();
    test(|| {
        many(20, |_| {
            let host = os_thread_id();
            let guard = OnDrop(|| _ = delay(ms(2)));
            let refused = Builder::new()
                .stack_size(usize::MAX)
                .spawn(&Dispatchers::unconfined(), move || drop(guard));
            assert!(refused.is_finished() && os_thread_id() == host);
        });
    });
}
