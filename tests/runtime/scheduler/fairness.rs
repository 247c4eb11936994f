//! Every task gets its turn, whatever the others do.

use crate::support::*;
use fibreloom::channel;
use fibreloom::diagnostics::metrics;
use rand::prelude::*;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Condvar, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// Runs `f` while `count` tasks repeat `hog`, which is told when to stop.
fn beside<T: Send>(
    count: usize,
    hog: impl Fn(&AtomicBool) + Sync,
    f: impl FnOnce() -> T + Send,
) -> T {
    let (stop, started) = (AtomicBool::new(false), Counter::default());
    let dispatcher = fibreloom::Dispatchers::virtual_threads();
    fibreloom::scope(|s| {
        let _stop = OnDrop(|| stop.store(true, SeqCst));
        for _ in 0..count {
            s.spawn_on(&dispatcher, || {
                started.add();
                while !stop.load(SeqCst) {
                    hog(&stop);
                }
            });
        }
        until(|| started.get() == count);
        on_fibre(f)
    })
}

fn context_switches() -> usize {
    let count = |task: std::fs::DirEntry| {
        let status = std::fs::read_to_string(task.path().join("status")).unwrap();
        let switches =
            status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")).unwrap();
        if status.contains("fibreloom-") { switches.trim().parse().unwrap() } else { 0 }
    };
    std::fs::read_dir("/proc/self/task").unwrap().flatten().map(count).sum()
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn sleepers_overlap_and_never_wake_early() {
    test(|| {
        let gauge = Gauge::default();
        many(20_000, |index| {
            let time = Duration::from_micros(1 + (index as u64 * 7919) % 400_000);
            let sleep = || {
                if index % 2 == 0 { thread::sleep(time) } else { fibreloom::delay(time).unwrap() }
            };
            assert!(timed(|| gauge.during(sleep)).1 >= time);
        });
        assert!(gauge.peak() > 500);
        assert_few_threads(4);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_heartbeat_keeps_time_while_every_carrier_is_held() {
    let hogs: [fn(&AtomicBool); 3] = [
        |stop| spin_until(|| stop.load(SeqCst)),
        |_| sleep_inline(ms(700)),
        |stop| {
            let (mut near, mut far) = UnixStream::pair().unwrap();
            while !stop.load(SeqCst) {
                near.write_all(&[1]).and_then(|()| far.read_exact(&mut [0])).unwrap();
            }
        },
    ];
    for (index, hog) in hogs.into_iter().enumerate() {
        test(|| {
            let worst = beside(2, hog, || (0..100).map(|_| timed(|| nap(5)).1).max().unwrap());
            assert!(worst < ms(105), "{worst:?}");
            assert!(index == 2 || metrics().handoffs + metrics().preemptions > 0);
        });
    }
}

#[test]
fn a_socket_that_always_has_data_lets_others_run_without_the_monitor() {
    isolated(ONE_CARRIER, || {
        let hog = |stop: &AtomicBool| {
            let (mut near, mut far) = UnixStream::pair().unwrap();
            while !stop.load(SeqCst) {
                near.write_all(&[1]).and_then(|()| far.read_exact(&mut [0])).unwrap();
            }
        };
        beside(30, hog, || nap(20));
        assert_few_threads(4);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn tasks_that_spin_on_yield_do_not_starve_timers_or_sockets() {
    test(|| {
        let (mut near, mut far) = UnixStream::pair().unwrap();
        let echo = thread::spawn(move || std::io::copy(&mut far.try_clone().unwrap(), &mut far));
        beside(
            10_000,
            |_| thread::yield_now(),
            move || {
                nap(5);
                near.set_read_timeout(Some(ms(1000))).unwrap();
                (0..50).for_each(|_| {
                    near.write_all(&[1]).and_then(|()| near.read_exact(&mut [0])).unwrap()
                });
            },
        );
        assert_eq!(echo.join().unwrap().unwrap(), 50);
        assert_few_threads(4);
    });
}

#[test]
fn long_turns_from_the_shared_queue_do_not_starve_a_processors_own() {
    // More tasks than a processor's queue holds, whose turns outlast the monitor's tick.
    const TASKS: usize = 100;
    isolated(&[ONE_CARRIER[0], NO_PREEMPTION], || {
        let turns = Counter::default();
        let longest_waits = many(TASKS, |_| {
            let (mut last_turn, mut longest_wait) = (0, 0);
            while last_turn < 10 * TASKS {
                let (start, turn) = (Instant::now(), turns.add());
                (last_turn, longest_wait) = (turn, longest_wait.max(turn - last_turn));
                spin_until(|| start.elapsed() >= Duration::from_micros(2500));
                nap(1);
            }
            longest_wait
        });
        let worst = longest_waits.into_iter().max().unwrap();
        assert!(worst < 6 * TASKS, "a task waited for {worst} turns");
    });
}

#[test]
fn a_processor_that_never_runs_dry_does_not_starve_the_shared_queue() {
    const TASKS: usize = 500;
    isolated(ONE_CARRIER, || {
        let finished = Counter::default();
        // A plain thread's tasks go to the shared queue, and a task's own to the run-next slot.
        let submit = || {
            for finished in std::iter::repeat_n(finished.clone(), TASKS) {
                spawn(move || finished.add());
            }
        };
        let hand_over = || fibreloom::scope(|s| s.spawn(|| finished.get()).join().unwrap());
        let children = on_fibre(|| {
            thread::scope(|threads| {
                let submitter = threads.spawn(submit);
                while !submitter.is_finished() {
                    hand_over();
                }
                (0..100 * TASKS).position(|_| hand_over() == TASKS)
            })
        });
        assert!(children.is_some_and(|count| count < 4 * TASKS), "{children:?}");
    });
}

#[test]
fn a_chain_of_overdue_tasks_does_not_starve_a_processors_queue() {
    fn link(links: Counter) {
        if links.add() < 100 {
            spawn(move || link(links));
            sleep_inline(ms(50));
        }
    }
    isolated(ONE_CARRIER, || {
        let links = Counter::default();
        let seen = links.clone();
        // The first link pushes the other task out of the run-next slot.
        let (queued, _) = on_fibre(|| (spawn(move || seen.get()), spawn(move || link(links))));
        let waited = queued.join().unwrap();
        assert!(waited < 40, "it waited for {waited} links");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn data_that_came_in_time_beats_a_timer_that_fired_first() {
    isolated(ONE_CARRIER, || {
        let (mut near, mut far) = UnixStream::pair().unwrap();
        near.set_read_timeout(Some(ms(2))).unwrap();
        let mut round = || {
            let start = std::time::Instant::now();
            // It runs once the read has parked, and then holds the only carrier.
            let write = || (far.write_all(&[1]), start.elapsed() < ms(2), sleep_inline(ms(3))).1;
            let (writer, read) = fibreloom::scope(|s| {
                let (writer, read) = (s.spawn(write), near.read_exact(&mut [0]));
                (writer.join(), read)
            });
            let came_in_time = writer.unwrap();
            assert!(read.is_ok() || !came_in_time && near.read_exact(&mut [0]).is_ok());
            came_in_time
        };
        on_fibre(|| (0..20).for_each(|_| while !round() {}));
    });
}

#[test]
fn polling_goes_on_when_the_polling_carrier_takes_a_task_that_spins() {
    isolated(FOUR_CARRIERS, || {
        let [(mut wake_spinner, mut spinner), (mut wake_other, mut other)] =
            [(); 2].map(|()| UnixStream::pair().unwrap());
        let stage = Counter::default();
        fibreloom::scope(|s| {
            let on = fibreloom::Dispatchers::virtual_threads();
            s.spawn_on(&on, || {
                (spinner.read_exact(&mut [0]), stage.add(), spin_until(|| stage.get() == 2))
            });
            s.spawn_on(&on, || (other.read_exact(&mut [0]), nap(5), stage.add()));
            nap(100);
            wake_spinner.write_all(&[1]).unwrap();
            until(|| stage.get() == 1);
            wake_other.write_all(&[1]).unwrap();
        });
        assert_eq!(metrics().handoffs, 0);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_task_in_the_run_next_slot_is_stolen_from_a_busy_carrier() {
    isolated(&[TWO_CARRIERS[0], NO_PREEMPTION], || {
        on_fibre(|| {
            for _ in 0..40 {
                let (started, waiter) = (Counter::default(), mpsc::channel());
                let seen = started.clone();
                spawn(move || (waiter.1.recv(), seen.add()));
                nap(5);
                waiter.0.send(()).unwrap();
                spin_until(|| started.get() == 1);
            }
        });
        // The monitor sees to the rest, when the kernel is slow to run the thief.
        assert!(metrics().steals >= 10, "{:?}", metrics());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_ping_pong_rouses_threads_by_the_clock_and_not_by_the_message() {
    test(|| {
        let ((ping, pinged), (pong, ponged)) = (channel::rendezvous(), channel::rendezvous());
        spawn(move || pinged.iter().try_for_each(|n: u32| pong.send(n)));
        let (_, time) = timed(|| {
            on_fibre(|| {
                (0..100_000)
                    .for_each(|n| assert_eq!((ping.send(n), ponged.recv()), (Ok(()), Ok(n))))
            })
        });
        assert!(
            context_switches() < 100 + time.as_micros() as usize / 25,
            "{} in {time:?}",
            context_switches()
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator reports its own threads")]
fn an_idle_runtime_does_not_wake() {
    test(|| {
        let (_near, mut far) = UnixStream::pair().unwrap();
        spawn(|| thread::sleep(FOREVER));
        spawn(move || far.read(&mut [0]));
        until(|| metrics().stacks_in_use == 2 && metrics().stacks_pooled == 0);
        nap(200);
        let before = context_switches();
        nap(1000);
        assert_eq!(context_switches(), before);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn one_task_spawns_and_wakes_a_crowd_while_it_holds_their_lock() {
    isolated(ONE_CARRIER, || {
        let (state, changed) = (Mutex::new((false, 0)), Condvar::new());
        on_fibre(|| {
            fibreloom::scope(|s| {
                let held = state.lock().unwrap();
                for _ in 0..100_000 {
                    s.spawn(|| {
                        changed.wait_while(state.lock().unwrap(), |state| !state.0).unwrap().1 += 1
                    });
                }
                drop(held);
                nap(50);
                let mut held = state.lock().unwrap();
                held.0 = true;
                changed.notify_all();
            });
        });
        assert_eq!(state.into_inner().unwrap().1, 100_000);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn wakes_timeouts_cancels_and_steals_race_without_losing_or_doubling_a_task() {
    for seed in 0..4 {
        isolated(FOUR_CARRIERS, || {
            let (running, threads) =
                ([(); 32].map(|()| AtomicBool::new(false)), Mutex::new(Vec::new()));
            let rounds = many(32, |index| {
                let mut random = StdRng::seed_from_u64(seed * 100 + index as u64);
                threads.lock().unwrap().push(thread::current());
                (0..1500).fold(0, |rounds, _| {
                    assert!(!running[index].swap(true, SeqCst), "on two carriers at once");
                    let brief = Duration::from_micros(random.random_range(1..150));
                    let victim = threads.lock().unwrap().choose(&mut random).cloned();
                    victim.unwrap().unpark();
                    running[index].store(false, SeqCst);
                    match random.random_range(0..5) {
                        0 => thread::park_timeout(brief),
                        1 => thread::yield_now(),
                        2 => _ = fibreloom::with_timeout(brief, || fibreloom::delay(brief)),
                        3 => {
                            let child = spawn(|| fibreloom::delay(FOREVER));
                            thread::park_timeout(brief);
                            child.cancel();
                            assert!(
                                child.join().map_or_else(
                                    |error| error.is_cancelled(),
                                    |delay| delay.is_err()
                                )
                            );
                        }
                        _ => _ = (random.random_ratio(1, 50)).then(fibreloom::diagnostics::metrics),
                    }
                    rounds + 1
                })
            });
            assert_eq!((rounds, metrics().tasks_alive), (vec![1500; 32], 0), "seed {seed}");
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn pairs_that_keep_waking_each_other_get_a_few_turns_each() {
    without_stress();
    const PAIRS: usize = 300;
    isolated(ONE_CARRIER, || {
        let turns = Counter::default();
        let longest_waits = many(PAIRS, |_| {
            let ((ping, pinged), (pong, ponged)) = (channel::bounded(1), channel::bounded(1));
            fibreloom::scope(|s| {
                s.spawn(|| pinged.iter().try_for_each(|()| (turns.add(), pong.send(())).1));
                let (mut last_turn, mut longest_wait) = (turns.get(), 0);
                while last_turn < 60 * PAIRS {
                    ping.send(()).ok().and(ponged.recv().ok()).unwrap();
                    let turn = turns.add();
                    (last_turn, longest_wait) = (turn, longest_wait.max(turn - last_turn));
                }
                ping.close();
                longest_wait
            })
        });
        let worst = longest_waits.into_iter().max().unwrap();
        assert!(worst < 8 * PAIRS, "a task waited for {worst} turns");
    });
}

/// Runs `f` beside a backlog of long tasks, and shows it how many of those have started.
fn beside_a_backlog(from_task: bool, f: impl FnOnce(&Counter) + Send) {
    let (started, fibres) = (Counter::default(), fibreloom::Dispatchers::virtual_threads());
    fibreloom::scope(|s| {
        let submit =
            || (0..2000).for_each(|_| _ = s.spawn_on(&fibres, || (started.add(), compute(ms(3)))));
        let observer = s.spawn_on(&fibres, || f(&started));
        if from_task {
            on_fibre(submit)
        } else {
            submit()
        }
        observer.join().unwrap();
        s.cancel();
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_task_that_wakes_does_not_wait_for_a_backlog_and_the_backlog_moves() {
    without_stress();
    for from_task in [false, true] {
        isolated(ONE_CARRIER, || {
            beside_a_backlog(from_task, |started| {
                while started.get() < 100 {
                    let before = started.get();
                    nap(1);
                    assert!(started.get() - before < 20, "behind {}", started.get() - before);
                }
            });
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_timer_does_not_wait_for_a_crowd_of_woken_tasks_that_compute() {
    without_stress();
    isolated(ONE_CARRIER, || {
        let turns = Counter::default();
        let hog = |_: &AtomicBool| _ = (thread::yield_now(), turns.add(), compute(ms(1)));
        let beat = |_| {
            let before = turns.get();
            nap(1);
            turns.get() - before
        };
        let worst = beside(200, hog, || (0..30).map(beat).max().unwrap());
        assert!(worst < 50, "behind {worst}");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn thousands_of_ready_descriptors_drain_while_every_carrier_is_busy() {
    const READERS: usize = 3000;
    isolated(&[ONE_CARRIER[0], NO_PREEMPTION], || {
        let (mut writers, waiting, turns) = (Vec::new(), Counter::default(), Counter::default());
        let readers = Vec::from_iter((0..READERS).map(|_| {
            let ((near, mut far), waiting, turns) =
                (UnixStream::pair().unwrap(), waiting.clone(), turns.clone());
            writers.push(near);
            spawn(move || (waiting.add(), far.read(&mut [0]), turns.get()).2)
        }));
        until(|| waiting.get() == READERS);
        let hog = |_: &AtomicBool| _ = (turns.add(), compute(ms(3)), thread::yield_now());
        let worst = beside(2, hog, || {
            // They all become ready within one turn, unless that is handed off.
            writers.iter().for_each(|writer| writer.shutdown(std::net::Shutdown::Both).unwrap());
            let ready_at = turns.get();
            fibreloom::join_all(readers)
                .unwrap()
                .into_iter()
                .max()
                .unwrap()
                .saturating_sub(ready_at)
        });
        assert!(worst < 12, "the last reader waited for {worst} long turns");
    });
}

#[test]
fn the_queue_of_a_stuck_carrier_moves_on_when_no_thread_can_take_it_over() {
    isolated(&[TWO_CARRIERS[0], ("FIBRELOOM_MAX_THREADS", "1")], || {
        spawn(|| sleep_inline(FOREVER));
        let hog = |_: &AtomicBool| thread::yield_now();
        beside(8, hog, || {
            until(|| metrics().handoffs > 0);
            let done = Counter::default();
            let children = std::iter::repeat_n(done.clone(), 5);
            spawn(|| {
                (children.for_each(|done| _ = spawn(move || done.add())), sleep_inline(FOREVER))
            });
            until(|| done.get() == 5);
        });
    });
}

#[test]
fn a_locks_waiter_is_not_overtaken_for_ever() {
    /// Runs its argument under the lock.
    type Locked<'a> = &'a (dyn Fn(&mut dyn FnMut()) + Sync);
    let overtakings = |locked: Locked| {
        let (rounds, done) = (Counter::default(), AtomicBool::new(false));
        fibreloom::scope(|s| {
            s.spawn(|| {
                while !done.load(SeqCst) && rounds.get() < 200 {
                    locked(&mut || _ = (rounds.add(), nap(1)));
                }
            });
            until(|| rounds.get() > 0);
            let asked_at = rounds.get();
            locked(&mut || done.store(true, SeqCst));
            rounds.get() - asked_at
        })
    };
    isolated(ONE_CARRIER, || {
        let (mutex, rwlock) = (Mutex::new(()), std::sync::RwLock::new(()));
        let c_mutex = Box::into_raw(Box::new(libc::PTHREAD_MUTEX_INITIALIZER)).expose_provenance();
        // SAFETY: the mutex is initialised, and never freed.
        let c_locked = |f: &mut dyn FnMut()| unsafe {
            libc::pthread_mutex_lock(c_mutex as _);
            f();
            libc::pthread_mutex_unlock(c_mutex as _);
        };
        let locks: [Locked; 3] =
            [&|f| _ = (mutex.lock(), f()), &|f| _ = (rwlock.write(), f()), &c_locked];
        let counts = on_fibre(|| locks.map(overtakings));
        assert!(counts.iter().all(|&count| count < 20), "{counts:?}");
    });
}

#[test]
fn a_yield_lets_new_children_start() {
    isolated(ONE_CARRIER, || {
        let started = Counter::default();
        on_fibre(|| {
            fibreloom::scope(|s| {
                let began = Instant::now();
                (0..2).for_each(|_| _ = s.spawn(|| started.add()));
                fibreloom::yield_now().unwrap();
                // The round of new tasks ends early if the machine has held it up for a whole slice.
                let was_held_up = began.elapsed() >= Duration::from_millis(2);
                assert!(started.get() == 2 || was_held_up, "{} started", started.get());
            });
        });
    });
}

#[test]
fn each_of_very_many_idle_carriers_can_be_called() {
    without_stress();
    // Some stay idle. Otherwise the monitor would rightly hand off while the last one was on its way.
    isolated(&[("FIBRELOOM_CARRIERS", "80")], || {
        for _ in ["vacant", "asleep"] {
            let (arrived, handoffs) = (Counter::default(), metrics().handoffs);
            many(70, |_| {
                arrived.add();
                while arrived.get() < 70 {
                    sleep_inline(Duration::from_millis(1));
                }
            });
            assert_eq!(metrics().handoffs, handoffs);
            nap(50);
        }
    });
}

#[test]
fn tasks_that_plain_threads_spawn_start_in_each_thread_s_order() {
    without_stress();
    isolated(&[("FIBRELOOM_CARRIERS", "1")], || {
        let started = Mutex::new([0; 3]);
        let start = |spawner: usize, index| {
            let next = &mut started.lock().unwrap()[spawner];
            std::mem::replace(next, index + 1) == index
        };
        let in_order = thread::scope(|s| {
            let spawners =
                [0, 1, 2].map(|spawner| s.spawn(move || many(5000, |index| start(spawner, index))));
            spawners.map(|spawner| spawner.join().unwrap()).concat()
        });
        // A hand-off lets the next task start beside the one that was stuck.
        let overtaken = in_order.iter().filter(|&&in_order| !in_order).count();
        assert!(overtaken <= 3 * metrics().handoffs as usize, "{overtaken} out of order");
    });
}

#[test]
fn the_monitor_serves_timers_while_it_starts_an_endless_line_of_threads() {
    isolated(&[("FIBRELOOM_BACKEND", "threads")], || {
        let (stop, spawned) = (AtomicBool::new(false), Counter::default());
        on_fibre(|| ());
        thread::scope(|s| {
            let _stop = OnDrop(|| stop.store(true, SeqCst));
            s.spawn(|| {
                // SAFETY: it takes no pointers. From now on the monitor starts this thread's tasks.
                unsafe { libc::setpriority(libc::PRIO_PROCESS, os_thread_id() as _, 1) };
                let mut line = std::collections::VecDeque::new();
                while !stop.load(SeqCst) {
                    line.push_back((spawn(|| ()), spawned.add()).0);
                    line.pop_front_if(|_| spawned.get() > 1000)
                        .iter()
                        .for_each(|task| task.wait().unwrap());
                }
            });
            until(|| spawned.get() > 1000);
            on_fibre(|| fibreloom::delay(Duration::from_millis(1))).unwrap();
        });
    });
}
