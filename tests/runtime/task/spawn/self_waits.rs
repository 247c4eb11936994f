//! A wait that could never end panics instead.

use crate::support::*;
use fibreloom::{Dispatcher, Dispatchers, JoinHandle, OwnedScope, channel, scope, with_context};
use std::sync::Arc;

/// Gives a task its own handle, and says how `wait` has panicked.
fn with_own_handle(dispatcher: &Dispatcher, wait: fn(JoinHandle<()>)) -> String {
    let ((give, take), (report, reported)) = (channel::bounded(1), channel::bounded(1));
    let task =
        dispatcher.spawn(move || report.send(panic_of(|| wait(take.recv().unwrap()))).unwrap());
    give.send(task).unwrap();
    reported.recv().unwrap()
}

#[test]
fn a_task_that_waits_for_its_own_handle_panics() {
    let waits: [fn(JoinHandle<()>); 8] = [
        |own| _ = own.join(),
        |own| _ = own.wait(),
        |own| _ = fibreloom::block_on(own),
        |own| _ = fibreloom::join_all([spawn(|| ()), own]),
        |own| _ = fibreloom::race([own]),
        |own| _ = with_context(&Dispatcher::single_thread("other").unwrap(), || own.join()),
        |own| _ = fibreloom::run_blocking(|| own.join()),
        |own| scope(|s| _ = s.spawn(|| scope(|s| _ = s.spawn(|| own.join())))),
    ];
    test_both(|| {
        for dispatcher in [Dispatchers::virtual_threads(), Dispatchers::io()] {
            for wait in waits {
                assert!(with_own_handle(&dispatcher, wait).contains("cannot wait for itself"));
            }
        }
    });
}

#[test]
fn a_task_that_waits_for_its_own_scope_panics() {
    test_both(|| {
        let service = Arc::new(OwnedScope::new(Dispatchers::virtual_threads()));
        let [direct, nested] = [service.clone(), service.clone()];
        for task in [
            service.spawn(move || _ = direct.wait()),
            service.spawn(move || scope(|s| _ = s.spawn(|| nested.wait()))),
        ] {
            assert!(task.join().unwrap_err().to_string().contains("cannot wait for itself"));
        }
        service.wait().unwrap();
    });
}

#[test]
fn a_detached_task_may_join_its_spawner_and_a_race_may_be_won_by_another() {
    test_both(|| {
        let ((give, take), (report, reported)) =
            (channel::bounded::<JoinHandle<u8>>(1), channel::bounded(1));
        let spawner = spawn(move || {
            (spawn(move || report.send(take.recv().unwrap().join().unwrap())), nap(20), 7).2
        });
        give.send(spawner).unwrap();
        assert_eq!(reported.recv(), Ok(7));
        let ((give, take), (report, reported)) = (channel::bounded(1), channel::bounded(1));
        give.send(spawn(move || {
            report.send(fibreloom::race([take.recv().unwrap(), spawn(|| ())]).is_ok()).unwrap()
        }))
        .unwrap();
        assert_eq!(reported.recv(), Ok(true));
    });
}
