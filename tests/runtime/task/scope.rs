//! Scopes, and joining.

use crate::support::*;
use fibreloom::{
    Builder, Cancelled, Dispatcher, Dispatchers, OwnedScope, delay, join_all, race, scope,
    supervisor_scope, try_scope,
};
use std::io;

/// Runs `f` on a plain thread, and on each kind of dispatcher.
pub fn everywhere(f: impl Fn() + Sync) {
    on_each_kind(&f);
}

fn on_each_kind(f: &(dyn Fn() + Sync)) {
    test_both(|| {
        f();
        fibreloom::run_blocking(f);
        let single = Dispatcher::single_thread("single").unwrap();
        let limited = Dispatchers::virtual_threads().limited_parallelism(1);
        for dispatcher in [
            Dispatchers::virtual_threads(),
            Dispatchers::default(),
            Dispatchers::io(),
            Dispatchers::unconfined(),
            single,
            limited,
        ] {
            fibreloom::with_context(&dispatcher, f);
        }
    });
}

/// Suspends until something has happened.
pub fn suspend_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        fibreloom::non_cancellable(|| delay(ms(1))).unwrap();
    }
}

#[test]
fn children_borrow_inherit_and_end_first_even_if_forgotten() {
    everywhere(|| {
        let (mut slots, here) =
            ([0; 3], Dispatcher::current().unwrap_or_else(Dispatchers::default));
        scope(|s| {
            for slot in &mut slots {
                std::mem::forget(s.spawn(|| {
                    assert_eq!(Dispatcher::current().as_ref(), Some(&here));
                    s.spawn(|| *slot = (delay(ms(5)), 1).1);
                }));
            }
        });
        assert_eq!(slots, [1; 3]);
    });
}

#[test]
fn the_first_panic_cancels_the_rest_and_goes_on_in_the_parent() {
    everywhere(|| {
        for culprit in ["child", "body"] {
            let (started, cleaned) = (Counter::default(), Counter::default());
            let message = panic_of(|| {
                scope(|s| {
                    s.spawn(|| {
                        (started.add(), cleaned.on_drop(), delay(FOREVER).expect("a later panic"))
                    });
                    suspend_until(|| started.get() == 1);
                    assert!(culprit == "child", "body");
                    assert!(s.spawn(|| panic!("child")).join().unwrap_err().is_panic());
                    assert_eq!(delay(FOREVER), Err(Cancelled));
                })
            });
            assert_eq!(
                (message.as_str(), cleaned.get(), fibreloom::is_cancelled()),
                (culprit, 1, false)
            );
        }
    });
}

#[test]
fn the_first_error_ends_a_try_scope() {
    everywhere(|| {
        let outcome: io::Result<()> = try_scope(|s| {
            s.spawn(|| Ok(delay(FOREVER)?));
            s.spawn(|| Err::<(), _>(io::Error::other("first"))).join()?;
            unreachable!()
        });
        assert_eq!(outcome.unwrap_err().to_string(), "first");
        let borrowed = 2;
        let sum: Result<i32, Box<dyn std::error::Error + Send + Sync>> =
            try_scope(|s| Ok(s.spawn(|| Ok(borrowed)).join()? + 1));
        assert_eq!(sum.unwrap(), 3);
    });
}

#[test]
fn a_supervisor_isolates_its_children_but_not_from_itself() {
    everywhere(|| {
        supervisor_scope(|s| {
            let steady = s.spawn(|| delay(ms(20)));
            assert_eq!(
                s.spawn(|| std::panic::panic_any(5))
                    .join()
                    .unwrap_err()
                    .into_panic()
                    .downcast_ref(),
                Some(&5)
            );
            assert_eq!(steady.join().unwrap(), Ok(()));
        });
        assert_eq!(
            panic_of(|| supervisor_scope(|s| {
                s.spawn(|| delay(FOREVER));
                panic!("body")
            })),
            "body"
        );
    });
}

#[test]
fn a_child_that_could_not_start_is_reported_once() {
    everywhere(|| {
        let huge = || Builder::new().stack_size(usize::MAX);
        scope(|s| {
            assert!(
                s.spawn_with(huge(), &Dispatchers::io(), || ())
                    .join()
                    .unwrap_err()
                    .start_error()
                    .is_some()
            )
        });
        assert!(
            panic_of(|| scope(|s| drop(s.spawn_with(huge(), &Dispatchers::io(), || ()))))
                .contains("could not start")
        );
    });
}

#[test]
fn a_waker_that_panics_when_dropped_cannot_cut_a_scope_short() {
    struct Bomb;
    impl std::task::Wake for Bomb {
        fn wake(self: std::sync::Arc<Self>) {}
    }
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("bomb");
        }
    }
    test_both(|| {
        let (started, ended) = (Counter::default(), Counter::default());
        let message = panic_of(|| {
            scope(|s| {
                s.spawn(|| (started.add(), nap(100), ended.add()));
                let mut polled = s.spawn_on(&Dispatchers::unconfined(), || delay(FOREVER));
                let waker = std::sync::Arc::new(Bomb).into();
                assert!(
                    std::pin::Pin::new(&mut polled)
                        .poll(&mut std::task::Context::from_waker(&waker))
                        .is_pending()
                );
                drop(waker);
                std::mem::forget(polled);
                until(|| started.get() == 1);
                panic!("body")
            })
        });
        assert_eq!((message.as_str(), ended.get()), ("body", 1));
    });
}

#[test]
fn waiting_is_for_many_and_join_gives_a_finished_value_even_when_cancelled() {
    everywhere(|| {
        let task = spawn(|| {
            nap(20);
            panic!("failed")
        });
        assert_eq!(many(3, |_| task.wait()), [Ok(()); 3]);
        let (finished, endless) = (spawn(|| 7), spawn(|| delay(FOREVER)));
        finished.wait().unwrap();
        scope(|s| {
            s.cancel();
            assert_eq!((finished.wait(), finished.join().unwrap()), (Err(Cancelled), 7));
            assert!(endless.join().unwrap_err().is_cancelled());
        });
    });
}

#[test]
fn join_all_stops_at_the_first_failure_and_race_cancels_the_losers() {
    everywhere(|| {
        supervisor_scope(|s| {
            let (sender, receiver) = fibreloom::channel::rendezvous();
            let handles = [s.spawn(move || receiver.recv().unwrap()), s.spawn(|| panic!("second"))];
            assert!(join_all(handles).unwrap_err().is_panic());
            sender.send(()).unwrap();
            assert_eq!(
                race(
                    [FOREVER, ms(1), FOREVER]
                        .map(|time| s.spawn(move || delay(time).map(|()| time)))
                )
                .unwrap(),
                Ok(ms(1))
            );
        });
    });
}

#[test]
fn an_owned_scope_cancels_on_drop_and_survives_failures() {
    test_both(|| {
        let (service, started) =
            (OwnedScope::new(Dispatchers::virtual_threads()), Counter::default());
        let inside = started.clone();
        let worker = service.spawn(move || (inside.add(), delay(FOREVER)).1);
        assert!(service.spawn(|| panic!("isolated")).join().is_err() && !service.is_cancelled());
        until(|| started.get() == 1);
        drop(service);
        assert_eq!(worker.join().unwrap(), Err(Cancelled));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator reports its own memory")]
#[cfg(fibres)]
fn a_long_lived_scope_does_not_grow_with_finished_children() {
    test(|| {
        let service = OwnedScope::new(Dispatchers::virtual_threads());
        let churn = |batches| {
            (0..batches).for_each(|_| {
                ((0..1000).for_each(|_| _ = service.spawn(|| [0u8; 256])), service.wait().unwrap())
                    .1
            })
        };
        churn(20);
        let warm = status("VmRSS");
        churn(300);
        assert!(status("VmRSS") < warm + 10_000);
    });
}

#[test]
fn each_kind_of_scope_can_have_a_dispatcher_for_its_children() {
    test_both(|| {
        let io = Dispatchers::io();
        let place = || fibreloom::Dispatcher::current().unwrap().to_string();
        io.supervisor_scope(|s| {
            let sibling = s.spawn(|| fibreloom::delay(ms(20)).map(|()| place()));
            assert!(s.spawn(|| panic!("on purpose")).join().is_err());
            assert_eq!(sibling.join().unwrap(), Ok(io.to_string()));
        });
        let outcome = io.try_scope(|s| {
            s.spawn(|| fibreloom::delay(FOREVER).map_err(std::io::Error::from));
            s.spawn(|| Err::<(), _>(std::io::Error::other(place())));
            Ok(())
        });
        assert_eq!(outcome.unwrap_err().to_string(), io.to_string());
    });
}
