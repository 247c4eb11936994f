//! The test dispatcher with a virtual clock. The watchdog ends any test that waits in real time.

use crate::support::*;
use fibreloom::testing::TestDispatcher;
use fibreloom::{Dispatchers, TimedOut, delay, with_context, with_deadline};
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::ptr::{null, null_mut};
use std::sync::{Arc, Barrier, Condvar, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);

fn clocked() -> TestDispatcher {
    TestDispatcher::new().virtual_clock()
}

/// What each way to read the time gives, in seconds.
fn every_clock() -> Vec<u64> {
    use libc::*;
    unsafe extern "C" {
        fn timespec_get(time: *mut timespec, base: c_int) -> c_int;
    }
    let ids = [CLOCK_MONOTONIC, CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_BOOTTIME];
    let ids = ids.into_iter().chain([CLOCK_REALTIME, CLOCK_REALTIME_COARSE, CLOCK_TAI]);
    let mut seconds = Vec::from_iter(ids.map(|id| read_clock(id).as_secs()));
    seconds.push(SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs());
    // SAFETY: zeroes are valid times, and each is valid for its write.
    unsafe {
        let (mut day, mut c11, mut raw): (timeval, timespec, timespec) = std::mem::zeroed();
        gettimeofday(&mut day, null_mut());
        timespec_get(&mut c11, 1);
        syscall(SYS_clock_gettime, CLOCK_MONOTONIC, &raw mut raw);
        seconds.extend([day.tv_sec, c11.tv_sec, raw.tv_sec, time(null_mut())].map(|it| it as u64));
    }
    seconds
}

#[test]
fn every_clock_follows_the_test_and_stays_real_outside_it() {
    test(|| {
        let is_real = |outside: &[u64]| every_clock().iter().zip(outside).all(|(a, b)| a - b < 600);
        let outside = every_clock();
        let copy = outside.clone();
        clocked().run(move |_| {
            let (before, start) = (every_clock(), Instant::now());
            compute(ms(5));
            assert_eq!(start.elapsed(), Duration::ZERO);
            thread::sleep(HOUR);
            assert_eq!(every_clock(), Vec::from_iter(before.iter().map(|it| it + 3600)));
            assert!(with_context(&Dispatchers::virtual_threads(), || is_real(&copy)));
            assert!(fibreloom::with_carrier_locals(|| is_real(&copy)));
            assert_eq!(start.elapsed(), HOUR);
        });
        assert!(is_real(&outside));
        assert!(TestDispatcher::new().run(move |_| (delay(HOUR), is_real(&outside)).1));
    });
}

fn in_an_hour(clock: libc::clockid_t) -> libc::timespec {
    let time = read_clock(clock) + HOUR;
    libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }
}

#[track_caller]
fn takes_an_hour<T>(wait: impl FnOnce() -> T) -> T {
    let (value, time) = timed(wait);
    assert_eq!(time, HOUR);
    value
}

#[test]
fn rusts_timed_waits_take_virtual_time() {
    test(|| {
        clocked().run(|_| {
            let (lock, never) = (Mutex::new(()), Condvar::new());
            takes_an_hour(|| thread::park_timeout(HOUR));
            let (_sender, receiver) = mpsc::channel::<()>();
            assert!(takes_an_hour(|| receiver.recv_timeout(HOUR)).is_err());
            assert!(takes_an_hour(|| never
                .wait_timeout(lock.lock().unwrap(), HOUR)
                .unwrap()
                .1
                .timed_out()));
            let held = parking_lot::Mutex::new(());
            let _guard = held.lock();
            assert!(takes_an_hour(|| held.try_lock_for(HOUR)).is_none());
            let late = takes_an_hour(|| with_deadline(Instant::now() + HOUR, || delay(2 * HOUR)));
            assert_eq!(late, Err(TimedOut));
            takes_an_hour(|| {
                fibreloom::run_blocking(|| (delay(HOUR / 2), thread::sleep(HOUR / 2)))
            })
            .0
            .unwrap();

            // This one waits again until the clock is past its deadline.
            let ((), time) =
                timed(|| drop(never.wait_timeout_while(lock.lock().unwrap(), HOUR, |()| true)));
            assert_eq!(time, HOUR + Duration::from_nanos(1));
        });
    });
}

#[test]
fn libcs_timed_waits_take_virtual_time() {
    use libc::*;
    test(|| {
        // SAFETY: each call gets what it takes, and all of it outlives the call.
        clocked().io_grace(ms(1)).run(|_| unsafe {
            for clock in [CLOCK_MONOTONIC, CLOCK_REALTIME] {
                takes_an_hour(|| {
                    clock_nanosleep(clock, TIMER_ABSTIME, &in_an_hour(clock), null_mut())
                });
            }
            // A semaphore that other processes may post is polled in real time meanwhile.
            for is_shared in [0, 1] {
                let mut semaphore = std::mem::zeroed();
                sem_init(&mut semaphore, is_shared, 0);
                assert_eq!(
                    takes_an_hour(|| sem_timedwait(&mut semaphore, &in_an_hour(CLOCK_REALTIME))),
                    -1
                );
            }
            let mut mutex = PTHREAD_MUTEX_INITIALIZER;
            pthread_mutex_lock(&mut mutex);
            let status =
                takes_an_hour(|| pthread_mutex_timedlock(&mut mutex, &in_an_hour(CLOCK_REALTIME)));
            assert_eq!(status, ETIMEDOUT);

            let (mut near, _far) = UnixStream::pair().unwrap();
            near.set_read_timeout(Some(HOUR)).unwrap();
            assert_eq!(
                takes_an_hour(|| near.read(&mut [0])).unwrap_err().kind(),
                ErrorKind::WouldBlock
            );
            let mut entry = pollfd { fd: near.as_raw_fd(), events: POLLIN, revents: 0 };
            assert_eq!(takes_an_hour(|| poll(&mut entry, 1, 3_600_000)), 0);
            let mut hour = timeval { tv_sec: 3600, tv_usec: 0 };
            assert_eq!(
                takes_an_hour(|| select(0, null_mut(), null_mut(), null_mut(), &mut hour)),
                0
            );
            let (epoll, mut event) = (epoll_create1(0), std::mem::zeroed());
            assert_eq!(takes_an_hour(|| epoll_wait(epoll, &mut event, 1, 3_600_000)), 0);
            let hour = timespec { tv_sec: 3600, tv_nsec: 0 };
            assert_eq!(takes_an_hour(|| ppoll(&mut entry, 1, &hour, null())), 0);
        });
    });
}

#[test]
fn a_wait_that_polls_holds_the_clock_only_once() {
    test(|| {
        // SAFETY: zeroes are an empty set, and each argument outlives the call.
        clocked().run(|_| unsafe {
            let (near, _far) = UnixStream::pair().unwrap();
            let mut entry = libc::pollfd { fd: near.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            let (hour, mask) = (libc::timespec { tv_sec: 3600, tv_nsec: 0 }, std::mem::zeroed());
            assert_eq!(takes_an_hour(|| libc::ppoll(&mut entry, 1, &hour, &mask)), 0);
            for _ in 0..3600 {
                libc::poll(null_mut(), 0, 1000);
            }
        });
    });
}

#[test]
fn a_c_library_flushes_its_batches_by_the_virtual_clock() {
    static FLUSHES: Mutex<Vec<(i32, i64)>> = Mutex::new(Vec::new());
    extern "C" fn flush(items: i32, seconds: i64) {
        FLUSHES.lock().unwrap().push((items, seconds));
    }
    let library = fixture("timed_queue.c");
    test(|| {
        // SAFETY: those are the functions' types.
        let (open, add, close) = unsafe {
            (
                symbol::<extern "C" fn(i32, extern "C" fn(i32, i64))>(&library, c"queue_open"),
                symbol::<extern "C" fn(i32)>(&library, c"queue_add"),
                symbol::<extern "C" fn()>(&library, c"queue_close"),
            )
        };
        for clock in [libc::CLOCK_REALTIME, libc::CLOCK_MONOTONIC] {
            let ((), time) = timed(|| {
                clocked().run(move |_| {
                    open(clock, flush);
                    for (items, seconds) in [(3, 1000), (4, 100), (6, 2000), (1, 500)] {
                        add(items);
                        thread::sleep(seconds * SECOND);
                    }
                    close();
                })
            });
            println!("an hour took {time:?}");
            assert_eq!(FLUSHES.lock().unwrap().split_off(0), [(3, 600), (10, 1100), (1, 3600)]);
        }
    });
}

#[test]
fn new_threads_join_the_test_and_time_waits_for_all_of_them() {
    test(|| {
        clocked().run(|test| {
            let (log, start) = (Log::default(), Instant::now());
            let after = |hours: u32| {
                let log = log.clone();
                move || (thread::sleep(hours * HOUR), log.add(start.elapsed().as_secs() / 3600)).1
            };
            let (second, third, fourth) = (after(2), after(3), fibreloom::spawn(after(4)));
            thread::scope(|s| {
                s.spawn(|| thread::spawn(third).join().unwrap());
                s.spawn(|| (compute(ms(30)), second()));
                s.spawn(after(1));
            });
            fourth.join().unwrap();
            assert_eq!(log.take(), "1 2 3 4");
            for _ in 0..100 {
                thread::spawn(|| thread::sleep(HOUR)).join().unwrap();
            }
            assert_eq!(test.now(), 104 * HOUR);
        });
    });
}

#[test]
fn a_pinned_thread_keeps_virtual_time() {
    test(|| {
        clocked().run(|_| {
            let wait = || fibreloom::pin_to_os_thread().map(|()| thread::park_timeout(HOUR));
            takes_an_hour(|| thread::spawn(wait).join().unwrap()).unwrap();
        });
    });
}

#[test]
fn a_thread_that_outlives_its_test_goes_on_in_real_time() {
    test(|| {
        let (ask, asked) = mpsc::channel::<mpsc::Sender<Instant>>();
        let woken = Counter::default();
        let (early, late) = (woken.clone(), woken.clone());
        clocked().run(|_| {
            thread::spawn(move || {
                asked.iter().for_each(|reply| reply.send((nap(1), Instant::now()).1).unwrap())
            });
            thread::spawn(move || (thread::sleep(HOUR), early.add()));
            thread::spawn(move || (nap(20), late.add()));
            nap(10);
        });
        let ((reply, answer), before) = (mpsc::channel(), Instant::now());
        ask.send(reply).unwrap();
        assert!((before..=Instant::now() + SECOND).contains(&answer.recv().unwrap()));
        until(|| woken.get() > 0);
        nap(20);
        assert_eq!(woken.get(), 1);
    });
}

#[test]
fn a_test_can_step_its_threads_by_hand() {
    test(|| {
        let (test, ticks) = (clocked(), Counter::default());
        let counter = ticks.clone();
        test.dispatcher().spawn(|| {
            thread::spawn(move || {
                loop {
                    _ = (thread::sleep(HOUR), counter.add())
                }
            })
        });
        test.advance_until_idle();
        assert_eq!((test.now(), ticks.get()), (Duration::ZERO, 0));
        test.advance_time_by(3 * HOUR + SECOND);
        assert_eq!(ticks.get(), 3);
    });
}

#[test]
fn tests_side_by_side_have_their_own_clocks_and_share_a_static_lock() {
    static SHARED: Mutex<()> = Mutex::new(());
    test(|| {
        let all = Arc::new(Barrier::new(4));
        let tests = [1, 2, 3, 4].map(|step| {
            let all = all.clone();
            thread::spawn(move || {
                all.wait();
                // The grace is long so that a loaded machine cannot outlast it.
                clocked().deadlock_grace(100 * SECOND).run(move |test| {
                    test.background().spawn(|| delay(1000 * HOUR));
                    let start = Instant::now();
                    for round in 1..=20 {
                        thread::sleep(step * HOUR);
                        let _held = SHARED.lock().unwrap();
                        sleep_inline(ms(1));
                        assert_eq!(start.elapsed(), round * step * HOUR);
                    }
                });
            })
        });
        tests.into_iter().for_each(|test| test.join().unwrap());
    });
}

#[test]
fn a_static_lock_of_the_tests_own_holds_the_clock_only_once() {
    static OWN: Mutex<()> = Mutex::new(());
    test(|| {
        clocked().run(|test| {
            for _ in 0..1000 {
                let hold = || drop((OWN.lock().unwrap(), thread::sleep(HOUR)));
                thread::scope(|s| _ = (s.spawn(hold), s.spawn(hold)));
            }
            assert_eq!(test.now(), 2000 * HOUR);
        });
    });
}

fn echo(listener: &TcpListener, mut think: impl FnMut()) {
    let (mut stream, mut byte) = (listener.accept().unwrap().0, [0]);
    while stream.read(&mut byte).unwrap() == 1 {
        think();
        stream.write_all(&byte).unwrap();
    }
}

/// Makes that many round trips, each with a time limit of an hour.
fn call(address: std::net::SocketAddr, count: u32) {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(HOUR)).unwrap();
    for _ in 0..count {
        stream.write_all(&[1]).and_then(|()| stream.read_exact(&mut [0])).unwrap();
    }
}

#[test]
fn sockets_inside_the_test_need_no_grace() {
    test(|| {
        clocked().io_grace(Duration::ZERO).run(|_| {
            let (mut near, mut far) = UnixStream::pair().unwrap();
            near.set_read_timeout(Some(2 * SECOND)).unwrap();
            thread::spawn(move || {
                while far.read(&mut [0]).unwrap() == 1 {
                    thread::sleep(SECOND);
                    far.write_all(&[1]).unwrap();
                }
            });
            takes_an_hour(|| {
                for _ in 0..3600 {
                    near.write_all(&[1]).and_then(|()| near.read_exact(&mut [0])).unwrap();
                }
            });
        });
    });
}

#[test]
fn the_clock_does_not_overtake_work_outside_the_test() {
    test(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let server = thread::spawn(move || echo(&listener, || nap(5)));
        clocked().deadlock_grace(100 * SECOND).run(move |test| {
            test.background().spawn(|| delay(HOUR));
            call(address, 5);
            server.join().unwrap();
            fibreloom::with_os_threads(|| thread::spawn(|| nap(30))).join().unwrap();
            assert!(std::process::Command::new("sleep").arg("0.03").status().unwrap().success());
            std::fs::File::create(&Scratch::new().0).unwrap().sync_all().unwrap();
            Dispatchers::io().spawn(|| nap(30)).join().unwrap();
            assert_eq!(test.now(), Duration::ZERO);
        });
    });
}

#[test]
fn a_deadlock_fails_at_once_with_the_tests_own_stacks() {
    #[inline(never)]
    fn take_both(first: &Mutex<()>, second: &Mutex<()>) {
        let _first = first.lock().unwrap();
        thread::sleep(HOUR);
        drop(second.lock());
    }
    test(|| {
        fibreloom::Builder::new()
            .name("bystander")
            .spawn(&Dispatchers::virtual_threads(), thread::park);
        // This limit comes before the usual grace is over.
        let test = clocked().real_time_limit(ms(900));
        let report = panic_of(|| {
            test.run(|_| {
                let (a, b) = (Mutex::new(()), Mutex::new(()));
                thread::scope(|s| {
                    _ = (s.spawn(|| take_both(&a, &b)), s.spawn(|| take_both(&b, &a)))
                });
            })
        });
        assert!(
            report.starts_with("deadlock under the test dispatcher, at virtual time 3600s"),
            "{report}"
        );
        assert!(
            report.contains("on TestDispatcher.threads") && !report.contains("bystander"),
            "{report}"
        );
        assert!(!cfg!(feature = "symbols") || report.contains("take_both"), "{report}");
    });
}

#[test]
fn a_loop_that_only_watches_the_clock_reaches_the_real_time_limit() {
    test(|| {
        let watch = |_: &_| {
            let start = Instant::now();
            spin_until(|| start.elapsed() > SECOND);
        };
        assert!(
            panic_of(|| clocked().real_time_limit(ms(50)).run(watch)).contains("real-time limit")
        );
    });
}

#[test]
fn a_seed_shuffles_the_order_and_replays_it() {
    let order = |seed| {
        clocked().seed(seed).run(|_| {
            let log = Log::default();
            let work =
                |name| (log.add(name), thread::yield_now(), thread::sleep(HOUR), log.add(name));
            thread::scope(|s| (0..5).for_each(|name| _ = s.spawn(move || work(name))));
            log.take()
        })
    };
    let output = isolated(TWO_CARRIERS, || {
        let orders = Vec::from_iter((0..20).map(order));
        assert_eq!(orders, Vec::from_iter((0..20).map(order)));
        assert!(std::collections::BTreeSet::from_iter(orders).len() > 15);
        panic_of(|| clocked().seed(77).run(|_| panic!("a race")));
    });
    assert!(output.is_none_or(|output| output.contains("seed(77)")));
}

#[test]
fn the_thread_back_end_refuses_it() {
    isolated(&[("FIBRELOOM_BACKEND", "threads")], || {
        assert!(panic_of(clocked).contains("needs fibres"));
    });
}
