//! Executors, wakers, hooks and destructors may block, and the runtime goes on.

use crate::support::*;
use fibreloom::diagnostics::{metrics, on_carrier_held};
use fibreloom::{Dispatcher, Dispatchers, channel, delay, with_context};
use std::sync::{Arc, Barrier, Mutex, RwLock};

/// With no thread to spare, the monitor cannot make up for a carrier that blocks.
const NO_SPARE: Env = &[ONE_CARRIER[0], ("FIBRELOOM_MAX_THREADS", "1")];

#[test]
fn an_executors_lock_may_be_held_by_a_parked_task_when_a_timer_fires() {
    isolated(NO_SPARE, || {
        let pool = LockedPool::start(1);
        let tasks = Vec::from_iter((0..20).map(|_| pool.dispatcher().spawn(|| delay(ms(50)))));
        on_fibre(|| {
            let _held = pool.queue.lock().unwrap();
            nap(200);
        });
        assert_eq!(fibreloom::join_all(tasks).unwrap(), [Ok(()); 20]);
    });
}

#[test]
fn virtual_threads_and_a_dispatcher_share_one_tokio() {
    test(|| {
        let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(4).build().unwrap();
        let handle = tokio.handle().clone();
        let over_tokio = Dispatcher::from_executor("tokio", move |job: fibreloom::Job| {
            handle.spawn(async { job.run() });
        });
        many(100, |_| {
            for _ in 0..if cfg!(emulated) { 5 } else { 50 } {
                let awaited = tokio.spawn(spawn(|| 1));
                with_context(&over_tokio, || delay(ms(1) / 10)).unwrap();
                assert_eq!(fibreloom::block_on(awaited).unwrap().unwrap().unwrap(), 1);
            }
        });
    });
}

#[test]
fn wakers_that_wait_for_each_other_hold_up_no_dispatcher() {
    const WAKERS: usize = 200;
    isolated(ONE_CARRIER, || {
        let single = Dispatcher::single_thread("single").unwrap();
        for dispatcher in [Dispatchers::virtual_threads(), Dispatchers::default(), single] {
            let ((go, gone), all) =
                (channel::rendezvous::<()>(), Arc::new(Barrier::new(WAKERS + 1)));
            let tasks = Vec::from_iter((0..WAKERS).map(|_| {
                let (gone, all) = (gone.clone(), all.clone());
                let mut task = dispatcher.spawn(move || gone.recv());
                assert!(on_end(&mut task, move || _ = all.wait()));
                task
            }));
            drop(go);
            until(|| tasks.iter().all(|task| task.is_finished()));
            dispatcher.spawn(|| ()).join().unwrap();
            all.wait();
        }
        assert_few_threads(8);
    });
}

#[test]
fn a_waker_is_called_while_every_carrier_is_stuck_at_the_cap() {
    isolated(NO_SPARE, || {
        (0..6).for_each(|_| _ = spawn(|| sleep_inline(FOREVER)));
        until(|| metrics().handoffs > 0);
        nap(100);
        let answer = futures_executor::block_on(Dispatchers::io().spawn(|| (nap(20), 42).1));
        assert_eq!(answer.unwrap(), 42);
    });
}

#[test]
fn the_last_handle_to_an_executor_may_go_on_a_carrier() {
    isolated(NO_SPARE, || {
        let (lock, dropped) = (Arc::new(RwLock::new(())), Counter::default());
        let (theirs, count) = (lock.clone(), dropped.clone());
        let on_drop = OnDrop(move || _ = (theirs.read(), count.add()));
        let executor = Dispatcher::from_executor("short-lived", move |job| _ = (&on_drop, job));
        let held = lock.write().unwrap();
        // The job is dropped, and the task ends elsewhere with the only handle.
        let task = executor.spawn(|| ());
        spawn(move || drop(executor));
        assert!(task.join().unwrap_err().is_cancelled());
        assert_eq!((on_fibre(|| (nap(50), 1).1), dropped.get()), (1, 0));
        drop(held);
        until(|| dropped.get() == 1);
    });
}

#[test]
fn the_hook_may_want_a_lock_that_its_task_or_the_joiner_holds() {
    isolated(NO_SPARE, || {
        let reports = Arc::new(Mutex::new(0));
        let theirs = reports.clone();
        on_carrier_held(ms(10), move |_, _| *theirs.lock().unwrap() += 1);
        on_fibre(|| {
            let _held = reports.lock().unwrap();
            compute(ms(30));
            nap(5);
        });
        let held = reports.lock().unwrap();
        spawn(|| compute(ms(30))).join().unwrap();
        drop(held);
        until(|| *reports.lock().unwrap() >= 2);
    });
}

#[test]
fn stealing_runs_no_destructor_of_the_epoch_collector() {
    test(|| {
        let (guard, ran) = (crossbeam_epoch::pin(), Counter::default());
        for ran in std::iter::repeat_n(ran.clone(), 100) {
            guard.defer(move || ran.add());
        }
        guard.flush();
        drop(guard);
        while metrics().steals < 500 {
            on_fibre(|| many(20, |_| compute(ms(1) / 20)));
        }
        assert_eq!(ran.get(), 0);
    });
}
