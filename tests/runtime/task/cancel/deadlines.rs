//! Timeouts that lose nothing, timed waits, and cancel handles.

use crate::support::*;
use fibreloom::channel::{self, Mutex, RecvTimeoutError, Select, Semaphore, SendTimeoutError};
use fibreloom::testing::TestDispatcher;
use fibreloom::*;
use std::io;
use std::sync::Arc;

fn in_virtual_time(body: fn(&TestDispatcher)) {
    test_both(|| TestDispatcher::new().run(body));
}

#[test]
fn a_late_value_is_kept_if_an_item_has_moved_unawares() {
    in_virtual_time(|_| {
        let (sender, receiver) = channel::unbounded();
        let late = |f: &dyn Fn() -> Option<u8>| with_timeout(ms(10), || (f(), linger(20)).0);
        let ways: [&(dyn Fn() -> Option<u8> + Sync); 5] = [
            &|| receiver.recv().ok(),
            &|| non_cancellable(|| receiver.try_recv().ok()),
            &|| Select::new().recv(&receiver, |item| item).wait().unwrap(),
            &|| scope(|s| s.spawn(|| receiver.recv().ok()).join().unwrap()),
            &|| with_timeout(FOREVER, || receiver.recv_timeout(FOREVER).ok()).unwrap(),
        ];
        for way in ways {
            assert_eq!(late(&|| sender.send(7).ok().map(|()| 0)), Ok(Some(0)));
            assert_eq!(late(way), Ok(Some(7)));
        }
        let permits = Semaphore::new(1);
        assert_eq!(late(&|| permits.acquire().ok().map(|_| 0)), Err(TimedOut));
        assert_eq!(
            late(&|| flow::from_iter::<_, Cancelled>([0]).buffer(1).to_vec().ok()?.pop()),
            Err(TimedOut)
        );
        assert_eq!(with_timeout(ms(10), || (sender.send(1), delay(FOREVER))), Err(TimedOut));
    });
}

#[test]
fn an_iterator_obeys_a_deadline_while_items_keep_coming() {
    in_virtual_time(|_| {
        let (sender, receiver) = channel::unbounded();
        (0..100).for_each(|n| sender.send(n).unwrap());
        assert_eq!(
            with_timeout(ms(25), || receiver.iter().for_each(|_| linger(10))),
            Err(TimedOut)
        );
        assert_eq!(receiver.len(), 97);
    });
}

#[test]
fn try_with_timeout_keeps_a_value_and_a_real_error() {
    #[derive(Debug, PartialEq)]
    struct Opaque(&'static str);
    impl From<TimedOut> for Opaque {
        fn from(_: TimedOut) -> Self {
            Self("timed out")
        }
    }
    in_virtual_time(|_| {
        let kind = |f: &dyn Fn() -> io::Result<u8>| {
            try_with_timeout(ms(10), f).map_err(|error| error.kind())
        };
        assert_eq!(kind(&|| (delay(FOREVER), Ok(1)).1), Ok(1));
        assert_eq!(kind(&|| Ok(delay(FOREVER).map(|()| 1)?)), Err(io::ErrorKind::TimedOut));
        assert_eq!(
            kind(&|| delay(FOREVER).map(|()| 1).map_err(io::Error::other)),
            Err(io::ErrorKind::TimedOut)
        );
        assert_eq!(
            kind(&|| (delay(FOREVER), Err(io::ErrorKind::StorageFull.into())).1),
            Err(io::ErrorKind::StorageFull)
        );
        assert_eq!(
            try_with_timeout(ms(10), || delay(FOREVER).map_err(|_| Opaque("echo"))),
            Err(Opaque("timed out"))
        );
        assert_eq!(
            try_with_timeout(ms(10), || (linger(20), Err::<(), _>(Opaque("real"))).1),
            Err(Opaque("real"))
        );
        let outer = with_timeout(ms(5), || {
            assert!(Cancelled::is(&try_with_timeout(ms(10), || Ok(delay(FOREVER)?)).unwrap_err()))
        });
        assert_eq!(outer, Err(TimedOut));
    });
}

#[test]
fn timed_waits_tell_their_limit_from_a_cancellation() {
    in_virtual_time(|test| {
        let ((sender, receiver), mutex, owner) =
            (channel::rendezvous(), Mutex::new(0), OwnedScope::new(test.dispatcher()));
        static NONE: Semaphore = Semaphore::new(0);
        let (_guard, task) = (mutex.lock(), owner.spawn(|| delay(FOREVER)));
        let waits: [&dyn Fn(std::time::Duration) -> io::Error; 6] = [
            &|limit| receiver.recv_timeout(limit).unwrap_err().into(),
            &|limit| sender.send_timeout(1, limit).unwrap_err().into(),
            &|limit| NONE.acquire_timeout(limit).unwrap_err().into(),
            &|limit| mutex.lock_timeout(limit).unwrap_err().into(),
            &|limit| task.wait_timeout(limit).unwrap_err().into(),
            &|limit| owner.wait_timeout(limit).unwrap_err().into(),
        ];
        for wait in waits {
            let start = test.now();
            assert_eq!(
                [ms(0), ms(7)].map(|limit| wait(limit).kind()),
                [io::ErrorKind::TimedOut; 2]
            );
            assert!(with_timeout(ms(3), || assert!(Cancelled::is(&wait(ms(7))))).is_err());
            assert_eq!(test.now() - start, ms(10));
        }
        assert_eq!(sender.send_timeout(5, ms(1)), Err(SendTimeoutError::TimedOut(5)));
        test.dispatcher().spawn(move || (linger(5), sender.send_timeout(6, ms(0))));
        assert_eq!(
            [(); 2].map(|()| receiver.recv_timeout(ms(9))),
            [Ok(6), Err(RecvTimeoutError::Closed)]
        );
        task.cancel();
        assert_eq!(
            [task.wait_timeout(ms(1)), task.wait_timeout(ms(0)), owner.wait_timeout(ms(0))],
            [Ok(()); 3]
        );
    });
}

#[test]
fn an_owned_permit_bounds_tasks_that_suspend() {
    test_both(|| {
        let (permits, inside) = (Arc::new(Semaphore::new(3)), Gauge::default());
        let start = |(permit, inside): (_, Gauge)| {
            fibreloom::spawn(move || (inside.during(|| delay(ms(20))), drop(permit)))
        };
        join_all((0..20).map(|_| (permits.acquire_owned().unwrap(), inside.clone())).map(start))
            .unwrap();
        assert!(inside.peak() <= 3 && permits.available_permits() == 3);
        assert_eq!([(); 4].map(|()| permits.try_acquire_owned()).iter().flatten().count(), 3);
    });
}

#[test]
fn a_cancel_handle_works_from_anywhere_and_outlives_its_target() {
    test_both(|| {
        let from_afar =
            |handle: CancelHandle| std::thread::spawn(move || (nap(20), handle.cancel(), handle).2);
        let text = String::from("borrowed");
        let of_task = scope(|s| {
            let task = s.spawn(|| (delay(FOREVER), text.as_str()));
            let handle = from_afar(task.cancel_handle());
            assert!(
                task.join()
                    .map_or_else(|error| error.is_cancelled(), |(waited, _)| waited.is_err())
            );
            handle
        });
        drop(text);
        let of_scope = scope(|s| (s.spawn(|| delay(FOREVER)), from_afar(s.cancel_handle())).1);
        let owner = OwnedScope::new(Dispatchers::io());
        let (_, of_owner) = (owner.spawn(|| delay(FOREVER)), from_afar(owner.cancel_handle()));
        owner.wait().unwrap();
        for handle in [of_task, of_scope, of_owner].map(|thread| thread.join().unwrap()) {
            handle.cancel();
            assert!(handle.is_cancelled());
        }
    });
}

#[test]
fn a_dispatchers_scope_runs_its_children_there() {
    test_both(|| {
        let (fibres, all) = (Dispatchers::virtual_threads(), std::sync::Barrier::new(100));
        let seen = fibres.scope(|s| {
            join_all((0..100).map(|_| s.spawn(|| (all.wait(), Dispatcher::current()).1)))
        });
        assert_eq!(seen.unwrap(), vec![Some(fibres); 100]);
        assert_few_threads(4);
    });
}

#[test]
fn steps_share_one_deadline() {
    test_both(|| {
        let deadline = std::time::Instant::now() + ms(30);
        let wait = || Ok::<_, std::io::Error>(fibreloom::delay(FOREVER)?);
        assert_eq!(
            fibreloom::try_with_deadline(deadline, wait).unwrap_err().kind(),
            std::io::ErrorKind::TimedOut
        );
        assert!(std::time::Instant::now() >= deadline);
        assert_eq!(
            fibreloom::with_deadline(deadline, || unreachable!()),
            Err::<(), _>(fibreloom::TimedOut)
        );
        assert_eq!(fibreloom::with_deadline(deadline + FOREVER, || 7), Ok(7));
    });
}
