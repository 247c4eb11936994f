//! pthread's locks, semaphores and once, shared between fibres, threads and processes.

use crate::shims::timespec;
use crate::shims::*;
use libc::*;
use std::io::Write;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

unsafe extern "C" {
    fn pthread_mutex_clocklock(
        mutex: *mut pthread_mutex_t,
        clock: i32,
        time: &libc::timespec,
    ) -> i32;
    fn pthread_cond_clockwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        clock: i32,
        time: &libc::timespec,
    ) -> i32;
    fn pthread_rwlock_timedrdlock(lock: *mut pthread_rwlock_t, time: &libc::timespec) -> i32;
    fn pthread_rwlock_clockwrlock(
        lock: *mut pthread_rwlock_t,
        clock: i32,
        time: &libc::timespec,
    ) -> i32;
    fn sem_clockwait(semaphore: *mut sem_t, clock: i32, time: &libc::timespec) -> i32;
    fn mtx_lock(mutex: *mut pthread_mutex_t) -> i32;
    fn mtx_unlock(mutex: *mut pthread_mutex_t) -> i32;
    fn cnd_timedwait(
        cond: *mut pthread_cond_t,
        mutex: *mut pthread_mutex_t,
        time: &libc::timespec,
    ) -> i32;
    fn flockfile(file: *mut FILE);
    fn funlockfile(file: *mut FILE);
}

/// Runs `f` on another of whatever the caller is.
fn another<T: Send>(f: impl FnOnce() -> T + Send) -> T {
    both(f, || ()).0
}

#[test]
fn mutexes_of_each_type() {
    // SAFETY: plain libc calls on local objects.
    same(|| unsafe {
        [PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_ERRORCHECK].map(|kind| {
            let (mutex, mut attributes) = (Shared::zeroed(), std::mem::zeroed());
            pthread_mutexattr_settype(&mut attributes, kind);
            pthread_mutex_init(mutex.get(), &attributes);
            pthread_mutex_lock(mutex.get());
            nap(2);
            let relock = pthread_mutex_timedlock(mutex.get(), &in_ms(CLOCK_REALTIME, 10));
            let stranger = another(|| {
                let bad = libc::timespec { tv_sec: 0, tv_nsec: -1 };
                let limited = times_out(|| {
                    pthread_mutex_clocklock(
                        mutex.get(),
                        CLOCK_MONOTONIC,
                        &in_ms(CLOCK_MONOTONIC, 40),
                    )
                });
                let unlock =
                    (kind != PTHREAD_MUTEX_NORMAL).then(|| pthread_mutex_unlock(mutex.get()));
                (
                    pthread_mutex_trylock(mutex.get()),
                    limited,
                    unlock,
                    pthread_mutex_timedlock(mutex.get(), &bad),
                )
            });
            let release = || {
                (0..1 + i32::from(relock == 0))
                    .map(|_| (nap(10), pthread_mutex_unlock(mutex.get())).1)
                    .sum::<i32>()
            };
            (
                relock,
                stranger,
                both(
                    || (pthread_mutex_lock(mutex.get()), pthread_mutex_unlock(mutex.get())),
                    release,
                ),
            )
        })
    });
}

#[test]
fn a_recursive_mutex_knows_its_owner_on_another_thread() {
    // SAFETY: plain libc calls on a local object.
    test(|| unsafe {
        let mutex = Shared(PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP.into());
        on_fibre(|| {
            let home = (pthread_mutex_lock(mutex.get()), os_thread_id()).1;
            fibreloom::with_context(&fibreloom::Dispatchers::io(), || {
                assert_ne!(os_thread_id(), home);
                assert_eq!(pthread_mutex_lock(mutex.get()), 0);
                for _ in 0..2 {
                    assert_eq!(many(4, |_| pthread_mutex_trylock(mutex.get())), [EBUSY; 4]);
                    assert_eq!(pthread_mutex_unlock(mutex.get()), 0);
                }
            });
        });
        assert_eq!(pthread_mutex_trylock(mutex.get()), 0);
    });
}

#[test]
fn holding_any_lock_across_a_wait_pins_no_carrier() {
    let library = fixture("library.c");
    // SAFETY: plain libc calls on local objects, and that is the C function's type.
    isolated(ONE_CARRIER, || unsafe {
        let (rwlock, semaphore, spin, c11) =
            (Shared::zeroed(), Shared::zeroed(), Shared::zeroed(), Shared::zeroed());
        let (file, inside) = (tmpfile() as usize, Gauge::default());
        sem_init(semaphore.get(), 0, 1);
        pthread_spin_init(spin.get(), 0);
        type Call<'a> = &'a (dyn Fn() + Sync);
        let locks: [(Call, Call); 5] = [
            (&|| _ = pthread_rwlock_wrlock(rwlock.get()), &|| {
                _ = pthread_rwlock_unlock(rwlock.get())
            }),
            (&|| _ = sem_wait(semaphore.get()), &|| _ = sem_post(semaphore.get())),
            (&|| _ = pthread_spin_lock(spin.get()), &|| _ = pthread_spin_unlock(spin.get())),
            (&|| _ = mtx_lock(c11.get()), &|| _ = mtx_unlock(c11.get())),
            (&|| flockfile(file as _), &|| funlockfile(file as _)),
        ];
        for (lock, unlock) in locks {
            many(100, |_| (lock(), inside.during(|| nap(2)), unlock()));
        }
        let locked_recv: extern "C" fn(i32) -> i32 = symbol(&library, c"locked_recv");
        let (near, mut far) = std::os::unix::net::UnixStream::pair().unwrap();
        let bytes =
            released_by(|| many(100, |_| locked_recv(near.as_raw_fd())), || far.write(&[7; 100]));
        assert_eq!((inside.peak(), bytes), (1, vec![7; 100]));
        assert_few_threads(4);
    });
}

#[test]
fn condition_variables() {
    // SAFETY: plain libc calls on local objects.
    same(|| unsafe {
        [CLOCK_REALTIME, CLOCK_MONOTONIC].map(|clock| {
            let (cond, mutex, mut attributes, go) =
                (Shared::zeroed(), Shared::zeroed(), std::mem::zeroed(), Counter::default());
            pthread_condattr_setclock(&mut attributes, clock);
            pthread_cond_init(cond.get(), &attributes);
            let locked = |f: &dyn Fn() -> i32| {
                (
                    pthread_mutex_lock(mutex.get()),
                    f(),
                    pthread_mutex_trylock(mutex.get()),
                    pthread_mutex_unlock(mutex.get()),
                )
            };
            let limited = [
                times_out(|| {
                    locked(&|| pthread_cond_timedwait(cond.get(), mutex.get(), &in_ms(clock, 40)))
                }),
                times_out(|| {
                    locked(&|| {
                        pthread_cond_clockwait(
                            cond.get(),
                            mutex.get(),
                            CLOCK_MONOTONIC,
                            &in_ms(CLOCK_MONOTONIC, 40),
                        )
                    })
                }),
                times_out(|| locked(&|| cnd_timedwait(cond.get(), mutex.get(), &in_ms(clock, 40)))),
            ];
            let wait = |_| {
                locked(&|| {
                    std::iter::from_fn(|| {
                        (go.get() == 0).then(|| pthread_cond_wait(cond.get(), mutex.get()))
                    })
                    .sum()
                })
            };
            (
                limited,
                released_by(
                    || several(3, wait),
                    || locked(&|| (go.add(), pthread_cond_broadcast(cond.get())).1),
                ),
            )
        })
    });
}

#[test]
fn fibres_and_threads_pass_a_turn_through_one_mutex_condvar_and_barrier() {
    // SAFETY: plain libc calls on local objects.
    test(|| unsafe {
        let (cond, mutex, barrier) = (Shared::zeroed(), Shared::zeroed(), Shared::zeroed());
        let (turn, serial) = (Counter::default(), Counter::default());
        pthread_barrier_init(barrier.get(), null(), 6);
        let play = |index: usize| {
            for _ in 0..300 {
                pthread_mutex_lock(mutex.get());
                while turn.get() % 6 != index {
                    pthread_cond_wait(cond.get(), mutex.get());
                }
                turn.add();
                pthread_cond_broadcast(cond.get());
                pthread_mutex_unlock(mutex.get());
                if pthread_barrier_wait(barrier.get()) == PTHREAD_BARRIER_SERIAL_THREAD {
                    serial.add();
                }
            }
        };
        both(|| many(3, |index| play(2 * index)), || several(3, |index| play(2 * index + 1)));
        assert_eq!(
            (turn.get(), serial.get(), pthread_barrier_destroy(barrier.get())),
            (1800, 300, 0)
        );
    });
}

#[test]
fn rwlocks_semaphores_barriers_and_join() {
    extern "C" fn linger(value: *mut c_void) -> *mut c_void {
        (nap(400), value).1
    }
    // SAFETY: plain libc calls on local objects.
    same(|| unsafe {
        let (lock, semaphore, barrier) = (Shared::zeroed(), Shared::zeroed(), Shared::zeroed());
        let own = (
            pthread_rwlock_wrlock(lock.get()),
            pthread_rwlock_rdlock(lock.get()),
            pthread_rwlock_wrlock(lock.get()),
        );
        let no_read = another(|| {
            times_out(|| pthread_rwlock_timedrdlock(lock.get(), &in_ms(CLOCK_REALTIME, 40)))
        });
        let readers = released_by(
            || several(3, |_| pthread_rwlock_rdlock(lock.get())),
            || pthread_rwlock_unlock(lock.get()),
        );
        let no_write = times_out(|| {
            pthread_rwlock_clockwrlock(lock.get(), CLOCK_MONOTONIC, &in_ms(CLOCK_MONOTONIC, 40))
        });
        sem_init(semaphore.get(), 0, 0);
        let empty = [
            times_out(|| checked(sem_timedwait(semaphore.get(), &in_ms(CLOCK_REALTIME, 40)))),
            times_out(|| {
                checked(sem_clockwait(
                    semaphore.get(),
                    CLOCK_MONOTONIC,
                    &in_ms(CLOCK_MONOTONIC, 40),
                ))
            }),
            checked(sem_clockwait(semaphore.get(), 99, &timespec(ms(0)))),
        ];
        let posted = released_by(
            || several(2, |_| sem_wait(semaphore.get())),
            || [(); 2].map(|()| sem_post(semaphore.get())),
        );
        pthread_barrier_init(barrier.get(), null(), 3);
        let serial: i32 =
            several(3, |index| (nap(30 * index as u64), pthread_barrier_wait(barrier.get())).1)
                .iter()
                .sum();
        let (mut thread, mut value) = (0, null_mut());
        pthread_create(&mut thread, null(), linger, 7 as _);
        let joins = [
            pthread_timedjoin_np(thread, &mut value, &in_ms(CLOCK_REALTIME, 1)),
            pthread_join(thread, &mut value),
        ];
        (
            own,
            no_read,
            readers,
            no_write,
            empty,
            posted,
            serial,
            joins,
            value.addr(),
            pthread_join(pthread_self(), null_mut()),
        )
    });
}

#[test]
fn a_thousand_tasks_enter_one_slow_initialiser() {
    static RUNS: AtomicUsize = AtomicUsize::new(0);
    static LOG: std::sync::Mutex<()> = std::sync::Mutex::new(());
    extern "C" fn initialise() {
        (0..5).for_each(|_| _ = (LOG.lock(), nap(20)));
        RUNS.fetch_add(1, SeqCst);
    }
    // SAFETY: a plain libc call on a local object.
    test(|| unsafe {
        let (control, cell) = (Shared::zeroed(), std::sync::OnceLock::new());
        let enter = |_| {
            drop(LOG.lock());
            let first = (pthread_once(control.get(), initialise), RUNS.load(SeqCst) > 0);
            (first, *cell.get_or_init(|| (initialise(), RUNS.load(SeqCst)).1))
        };
        let (fibres, threads) = both(|| many(1000, enter), || several(2, enter));
        assert!(fibres.iter().chain(&threads).all(|&seen| seen == ((0, true), 2)));
        assert_few_threads(4);
    });
}

#[test]
fn process_shared_objects_reach_across_a_fork() {
    struct Objects(pthread_mutex_t, pthread_cond_t, sem_t, sem_t, i32);
    // SAFETY: plain libc calls on objects in a shared mapping. The child makes only such calls.
    compare(1, 4, || unsafe {
        let objects =
            mmap(null_mut(), 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0)
                .cast::<Objects>();
        let (mutex, cond, flag) =
            (&raw mut (*objects).0, &raw mut (*objects).1, &raw mut (*objects).4);
        let (to_parent, to_child) = (&raw mut (*objects).2, &raw mut (*objects).3);
        let (mut mutex_attributes, mut cond_attributes) = (std::mem::zeroed(), std::mem::zeroed());
        pthread_mutexattr_setpshared(&mut mutex_attributes, PTHREAD_PROCESS_SHARED);
        pthread_condattr_setpshared(&mut cond_attributes, PTHREAD_PROCESS_SHARED);
        pthread_mutex_init(mutex, &mutex_attributes);
        pthread_cond_init(cond, &cond_attributes);
        _ = (sem_init(to_parent, 1, 0), sem_init(to_child, 1, 0));
        let child = fork();
        if child == 0 {
            _ = (
                usleep(30_000),
                pthread_mutex_lock(mutex),
                sem_post(to_parent),
                usleep(30_000),
                pthread_mutex_unlock(mutex),
            );
            _ = (
                sem_wait(to_child),
                pthread_mutex_lock(mutex),
                *flag = 1,
                pthread_cond_signal(cond),
                pthread_mutex_unlock(mutex),
            );
            _exit(0);
        }
        let before = (sem_wait(to_parent), pthread_mutex_lock(mutex), sem_post(to_child));
        while flag.read_volatile() == 0 {
            pthread_cond_wait(cond, mutex);
        }
        (before, pthread_mutex_unlock(mutex), waitpid(child, null_mut(), 0) == child)
    });
}

#[test]
fn pthread_cancel_unwinds_through_a_shim() {
    let library = fixture("library.c");
    compare(1, 4, || {
        let (reader, _writer) = std::io::pipe().unwrap();
        // SAFETY: that is the function's type.
        let cancel: extern "C" fn(i32) -> i32 =
            unsafe { symbol(&library, c"cancel_waiting_threads") };
        assert_eq!(cancel(reader.as_raw_fd()), 1);
    });
}
