//! Sleeps, and everything that waits on a futex.

use crate::shims::*;
use libc::{CLOCK_MONOTONIC, CLOCK_REALTIME, TIMER_ABSTIME};
use std::ptr::null_mut;
use std::sync::atomic::AtomicU32;
use std::sync::{Barrier, Condvar, Mutex, OnceLock, RwLock, mpsc};
use std::thread;

#[test]
fn sleeps() {
    // SAFETY: plain libc calls on local values.
    same(|| unsafe {
        let (brief, bad) = (timespec(ms(40)), libc::timespec { tv_sec: 0, tv_nsec: 1_000_000_000 });
        let until =
            |clock| libc::clock_nanosleep(clock, TIMER_ABSTIME, &in_ms(clock, 40), null_mut());
        let slept = [
            times_out(|| libc::nanosleep(&brief, null_mut())),
            times_out(|| libc::usleep(40_000)),
            times_out(|| libc::clock_nanosleep(CLOCK_REALTIME, 0, &brief, null_mut())),
            times_out(|| until(CLOCK_MONOTONIC)),
            times_out(|| until(CLOCK_REALTIME)),
            times_out(|| libc::sleep(1) as i32),
        ];
        let refused =
            [CLOCK_MONOTONIC, 99].map(|clock| libc::clock_nanosleep(clock, 0, &bad, null_mut()));
        (slept, refused, checked(libc::nanosleep(&bad, null_mut())), libc::sched_yield())
    });
}

#[test]
fn locks_held_across_a_sleep() {
    same(|| {
        let (mutex, rwlock, lot, once) =
            (Mutex::new(0), RwLock::new(0), parking_lot::Mutex::new(0), OnceLock::new());
        let slowly = |count: &mut i32| *count = (*count, nap(8)).0 + 1;
        several(4, |_| {
            slowly(&mut mutex.lock().unwrap());
            slowly(&mut rwlock.write().unwrap());
            slowly(&mut lot.lock());
            assert!(*rwlock.read().unwrap() > 0);
            once.get_or_init(|| (nap(30), slowly(&mut mutex.lock().unwrap())));
        });
        (mutex.into_inner().unwrap(), rwlock.into_inner().unwrap(), lot.into_inner())
    });
}

#[test]
fn condvars_barriers_and_park() {
    same(|| {
        let (flag, changed, barrier) = (Mutex::new(false), Condvar::new(), Barrier::new(3));
        let timed_out =
            times_out(|| changed.wait_timeout(flag.lock().unwrap(), ms(40)).unwrap().1.timed_out());
        let wait = || *changed.wait_while(flag.lock().unwrap(), |flag| !*flag).unwrap();
        let woken = released_by(wait, || (*flag.lock().unwrap() = true, changed.notify_one()));
        let leaders = several(3, |index| (nap(index as u64 * 20), barrier.wait().is_leader()).1);
        let (me, unparked) = (thread::current(), Counter::default());
        both(
            || (nap(40), unparked.add(), me.unpark()),
            || {
                while unparked.get() == 0 {
                    thread::park()
                }
            },
        );
        (timed_out, woken, leaders.into_iter().filter(|&leader| leader).count())
    });
}

#[test]
fn channels() {
    same(|| {
        let ((sender, receiver), (beam_sender, beam_receiver)) =
            (mpsc::sync_channel(0), crossbeam_channel::bounded(0));
        let empty = (
            times_out(|| receiver.recv_timeout(ms(40))),
            times_out(|| beam_receiver.recv_timeout(ms(40))),
        );
        let produce =
            move || (0..5).for_each(|n| _ = (nap(10), sender.send(n), beam_sender.send(n)));
        (empty, both(produce, || receiver.iter().zip(beam_receiver).collect::<Vec<_>>()).1)
    });
}

#[test]
fn raw_futexes() {
    for private in [libc::FUTEX_PRIVATE_FLAG, 0] {
        same(|| {
            let (word, brief) = (AtomicU32::new(5), timespec(ms(40)));
            let call = |operation: i32, value: u32, time: Option<&libc::timespec>, mask: u32| {
                let time = time.map_or(std::ptr::null(), std::ptr::from_ref);
                // SAFETY: the word and the time are valid.
                checked(unsafe {
                    libc::syscall(
                        libc::SYS_futex,
                        word.as_ptr(),
                        operation | private,
                        value,
                        time,
                        0,
                        mask,
                    )
                })
            };
            let wake = || {
                assert_eq!(call(libc::FUTEX_WAKE_BITSET, 1, None, 0b01), Ok(0));
                until(|| call(libc::FUTEX_WAKE_BITSET, 9, None, 0b10) == Ok(1));
            };
            [
                call(libc::FUTEX_WAIT, 4, None, 0),
                times_out(|| call(libc::FUTEX_WAIT, 5, Some(&brief), 0)),
                times_out(|| {
                    call(
                        libc::FUTEX_WAIT_BITSET | libc::FUTEX_CLOCK_REALTIME,
                        5,
                        Some(&in_ms(CLOCK_REALTIME, 40)),
                        1,
                    )
                }),
                call(libc::FUTEX_WAIT_BITSET, 5, None, 0),
                released_by(|| call(libc::FUTEX_WAIT_BITSET, 5, None, 0b10), wake),
            ]
        });
    }
}

#[test]
fn fibres_and_threads_share_one_lock() {
    test(|| {
        let (count, changed) = (Mutex::new(0), Condvar::new());
        let take_turns = |index: usize| {
            for _ in 0..500 {
                *changed.wait_while(count.lock().unwrap(), |count| *count % 6 != index).unwrap() +=
                    1;
                changed.notify_all();
            }
        };
        both(
            || many(3, |index| take_turns(2 * index)),
            || several(3, |index| take_turns(2 * index + 1)),
        );
        assert_eq!(count.into_inner().unwrap(), 3000);
    });
}

#[test]
fn joining_an_os_thread() {
    same(|| {
        thread::Builder::new()
            .name("plain".into())
            .spawn(|| (nap(60), 7).1)
            .unwrap()
            .join()
            .unwrap()
    });
}
