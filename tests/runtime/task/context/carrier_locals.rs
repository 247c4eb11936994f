//! What a task shows of itself to code that takes it for a thread.

use crate::support::*;
use fibreloom::*;
use std::cell::Cell;
use std::collections::HashSet;
use std::thread;

thread_local!(static MARK: Cell<usize> = const { Cell::new(0) });

#[test]
#[cfg(fibres)]
fn many_tasks_show_few_threads_and_keep_their_own_locals() {
    test(|| {
        let ids = many(500, |index| {
            MARK.set(index);
            let id = with_carrier_locals(|| {
                (MARK.set(usize::MAX), with_carrier_locals(|| thread::current().id())).1
            });
            nap(1);
            assert_eq!(MARK.get(), index);
            id
        });
        assert!(HashSet::<_>::from_iter(ids).len() <= runtime_threads());
    });
}

#[test]
#[cfg(fibres)]
fn the_closure_may_block_spawn_and_panic_as_on_a_plain_thread() {
    let body = || {
        let (before, after, task) = with_carrier_locals(|| {
            let before = os_thread_id();
            delay(ms(5)).unwrap();
            nap(5);
            fibreloom::spawn(|| nap(5)).join().unwrap();
            run_blocking(|| scope(|s| _ = s.spawn(|| delay(ms(1)))));
            (before, os_thread_id(), current_task())
        });
        assert!(before == after && task.is_none());
        assert_eq!(panic_of(|| with_carrier_locals(|| panic!("inside"))), "inside");
        assert!(!thread::panicking() && !with_carrier_locals(thread::panicking));
        delay(ms(1)).unwrap();
    };
    isolated_both(ONE_CARRIER, || {
        body();
        run_blocking(body);
        on_fibre(|| run_blocking(body));
        for on in [Dispatchers::virtual_threads(), Dispatchers::io(), Dispatchers::unconfined()] {
            many_on(&on, 3, |_| body());
        }
    });
}

#[test]
fn a_tasks_name_is_its_threads_and_costs_no_thread() {
    test_both(|| {
        let name = || (nap(20), thread::current().name().map(str::to_owned)).1;
        for on in
            [Dispatchers::virtual_threads(), Dispatchers::default(), Dispatchers::unconfined()]
        {
            let named = |index| Builder::new().name(format!("worker-{index}")).spawn(&on, name);
            assert_eq!(
                join_all((0..4).map(named)).unwrap(),
                Vec::from_iter((0..4).map(|index| Some(format!("worker-{index}"))))
            );
            assert_eq!(on.spawn(name).join().unwrap(), None);
            assert_eq!(Builder::new().name("a\0b").spawn(&on, name).join().unwrap(), None);
        }
    });
}

#[test]
fn rust_min_stack_is_honoured() {
    isolated_both(&[("RUST_MIN_STACK", "8000000")], || {
        on_fibre(|| assert_eq!(std::hint::black_box([1u8; 1_500_000]).len(), 1_500_000));
    });
}
