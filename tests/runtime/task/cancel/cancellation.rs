//! Cancellation, timeouts and interruption.

use crate::support::*;
use crate::task::scope::{everywhere, suspend_until};
use fibreloom::{
    Cancelled, Dispatchers, TimedOut, delay, ensure_active, interruptible, non_cancellable, scope,
    with_timeout,
};
use rand::prelude::*;
use std::io::{self, Read, Write};
#[cfg(fibres)]
use std::os::{fd::AsRawFd, unix::net::UnixStream};
use std::sync::Barrier;
use std::time::Duration;

#[test]
fn cancellation_goes_down_the_tree_and_not_up() {
    everywhere(|| {
        let started = Counter::default();
        scope(|s| {
            let child = s.spawn(|| {
                scope(|inner| {
                    (
                        inner.spawn(|| (started.add(), delay(FOREVER))).wait(),
                        inner.spawn(|| ()).is_cancelled(),
                    )
                })
            });
            suspend_until(|| started.get() == 1);
            assert!(!child.is_finished());
            child.cancel();
            assert_eq!((child.join().unwrap(), ensure_active()), ((Err(Cancelled), true), Ok(())));
        });
    });
}

#[test]
fn clean_up_can_suspend_and_blocking_calls_are_not_disturbed() {
    everywhere(|| {
        scope(|s| {
            s.cancel();
            assert_eq!(
                non_cancellable(|| scope(|s| s.spawn(|| delay(ms(1))).join().unwrap())),
                Ok(())
            );
            assert!(timed(|| nap(5)).1 >= ms(5));
            assert_eq!(
                (delay(Duration::ZERO), fibreloom::yield_now()),
                (Err(Cancelled), Err(Cancelled))
            );
        });
    });
}

#[test]
fn a_timeout_is_its_own_error() {
    everywhere(|| {
        assert_eq!(with_timeout(FOREVER, || 1), Ok(1));
        assert_eq!(with_timeout(Duration::ZERO, || unreachable!()), Err::<(), _>(TimedOut));
        assert_eq!(with_timeout(ms(5), || (delay(FOREVER), "swallowed")), Err(TimedOut));
        assert_eq!(with_timeout(ms(5), || spin_until(fibreloom::is_cancelled)), Err(TimedOut));
        assert_eq!(
            with_timeout(FOREVER, || with_timeout(ms(5), || delay(FOREVER))),
            Ok(Err(TimedOut))
        );
        let mut inner = None;
        assert_eq!(
            with_timeout(ms(5), || inner = Some(with_timeout(FOREVER, || delay(FOREVER)))),
            Err(TimedOut)
        );
        assert_eq!((inner, ensure_active()), (Some(Ok(Err(Cancelled))), Ok(())));
        assert_eq!(io::Error::from(TimedOut).kind(), io::ErrorKind::TimedOut);
        assert_eq!(
            Box::<dyn std::error::Error>::from(Cancelled).to_string(),
            "the task was cancelled"
        );
    });
}

#[test]
#[cfg(fibres)]
fn interruptible_calls_fail_with_ecanceled() {
    everywhere(|| {
        let [(reading, _writer), (writing, _reader), (socket, _peer)] =
            [(); 3].map(|()| UnixStream::pair().unwrap());
        let (pipe, _writer) = io::pipe().unwrap();
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let entry = libc::pollfd { fd: pipe.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        let calls: [&dyn Fn() -> io::Error; 5] = [
            &|| (&reading).read_exact(&mut [0]).unwrap_err(),
            &|| (&writing).write_all(&vec![0; 1 << 20]).unwrap_err(),
            &|| (&pipe).read_exact(&mut [0]).unwrap_err(),
            &|| listener.accept().unwrap_err(),
            // SAFETY: the entry is valid.
            &|| (unsafe { libc::poll(&mut { entry }, 1, -1) }, io::Error::last_os_error()).1,
        ];
        for call in calls {
            let mut error = None;
            assert_eq!(
                with_timeout(ms(10), || error = interruptible(call).raw_os_error()),
                Err(TimedOut)
            );
            assert_eq!(error, Some(libc::ECANCELED));
        }
        socket.set_read_timeout(Some(ms(40))).unwrap();
        let _ = with_timeout(ms(1), || {
            assert_eq!((&socket).read(&mut [0]).unwrap_err().kind(), io::ErrorKind::WouldBlock)
        });
    });
}

#[test]
#[cfg(fibres)]
fn cancelling_never_unwinds_and_never_calls_the_panic_hook() {
    extern "C" fn under_c() -> i32 {
        std::panic::catch_unwind(|| i32::from(delay(FOREVER).is_err())).unwrap()
    }
    let library = fixture("library.c");
    test_both(|| {
        let (panics, started) = (Counter::default(), Counter::default());
        let hook = panics.clone();
        std::panic::set_hook(Box::new(move |_| _ = hook.add()));
        // SAFETY: that is the function's type.
        let call: extern "C" fn(extern "C" fn() -> i32) -> i32 =
            unsafe { symbol(&library, c"call") };
        let tasks = Vec::from_iter(
            (0..1000)
                .map(|_| started.clone())
                .map(|started| spawn(move || (started.add(), call(under_c)).1)),
        );
        until(|| started.get() == 1000);
        tasks.iter().for_each(|task| task.cancel());
        assert_eq!((fibreloom::join_all(tasks).unwrap(), panics.get()), (vec![2; 1000], 0));
        let view = Dispatchers::virtual_threads().limited_parallelism(1);
        let queued = fibreloom::with_context(&view, || {
            Some(view.spawn(|| ())).inspect(|task| task.cancel())
        });
        assert!(
            queued.unwrap().join().is_err_and(|error| error.is_cancelled() && !error.is_panic())
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
#[cfg(fibres)]
fn cancelling_costs_the_same_for_each_child_however_many() {
    test(|| {
        let cpu_time_to_cancel = |children: usize| {
            let (barrier, (_sender, receiver)) =
                (Barrier::new(children + 1), fibreloom::channel::rendezvous::<()>());
            let cpu_time = || {
                // SAFETY: `clock` has no preconditions.
                unsafe { symbol::<extern "C" fn() -> i64>("libc.so.6", c"clock")() }
            };
            let start = scope(|s| {
                (0..children).for_each(|_| {
                    _ = s.spawn_on(&Dispatchers::virtual_threads(), || {
                        (barrier.wait(), receiver.recv())
                    })
                });
                (barrier.wait(), nap(200), cpu_time(), s.cancel()).2
            });
            (cpu_time() - start) as f64 / children as f64
        };
        let (few, crowd) = (cpu_time_to_cancel(5_000), cpu_time_to_cancel(100_000));
        // Quadratic cost would make it twenty times.
        assert!(crowd < 8.0 * few, "{few} and {crowd} microseconds for each child");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_deep_tree_is_cancelled_from_a_small_stack() {
    fn nest(depth: usize, bottom: &Counter) -> usize {
        if depth == 0 {
            return usize::from((bottom.add(), delay(FOREVER)).1.is_err());
        }
        let mut below = 0;
        scope(|s| _ = s.spawn(|| below = nest(depth - 1, bottom)));
        below + 1
    }
    test_both(|| {
        let bottom = Counter::default();
        let reached = bottom.clone();
        let root = spawn(move || nest(crowd(10_000), &reached));
        until(|| bottom.get() == 1);
        let canceller = fibreloom::Builder::new()
            .stack_size(1)
            .spawn(&Dispatchers::virtual_threads(), move || (root.cancel(), root.join()).1);
        assert_eq!(canceller.join().unwrap().unwrap(), crowd(10_000) + 1);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn cancels_timeouts_and_hand_overs_race_without_losing_an_item() {
    use fibreloom::channel::{Select, bounded};
    for seed in 0..3 {
        isolated_both(FOUR_CARRIERS, || {
            let (dropped, received, returned) =
                (Counter::default(), Counter::default(), Counter::default());
            let ((left, from_left), (right, from_right)) = (bounded(seed as usize), bounded(0));
            let dispatchers =
                [Dispatchers::virtual_threads(), Dispatchers::io(), Dispatchers::default()];
            many(12, |index| {
                let mut random = StdRng::seed_from_u64(seed * 100 + index as u64);
                for _ in 0..1000 {
                    let (brief, choice) = (
                        Duration::from_micros(random.random_range(1..200)),
                        random.random_range(0..3),
                    );
                    let mut item = (index % 2 == 0).then(|| dropped.on_drop());
                    let is_sender = item.is_some();
                    let mut exchange = || match (is_sender, choice) {
                        (true, 0) => {
                            _ = Select::new()
                                .send(&right, &mut item, drop)
                                .timeout(brief, || ())
                                .wait()
                        }
                        (true, _) => {
                            item = left
                                .send(item.take().unwrap())
                                .err()
                                .map(|error| error.into_inner())
                        }
                        (false, 0) => _ = from_left.recv().map(|_| received.add()),
                        (false, _) => {
                            _ = Select::new()
                                .recv(&from_right, |_| received.add())
                                .recv(&from_left, |_| received.add())
                                .wait()
                        }
                    };
                    scope(|s| {
                        let child = s.spawn_on(dispatchers.choose(&mut random).unwrap(), || {
                            with_timeout(2 * brief, &mut exchange)
                        });
                        if random.random() {
                            _ = (delay(brief), child.cancel());
                        }
                    });
                    item.inspect(|_| _ = returned.add());
                }
            });
            let buffered = std::iter::from_fn(|| from_left.try_recv().ok()).count();
            assert_eq!(
                (received.get() + returned.get() + buffered, dropped.get()),
                (6000, 6000),
                "seed {seed}"
            );
            assert!(received.get() > 0 && returned.get() > 0);
        });
    }
}
