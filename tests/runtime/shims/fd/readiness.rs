//! What is remembered of a busy socket never changes a call's result.

use crate::shims::io::sockets::{recv, tcp_pair};
use crate::shims::*;
use rand::prelude::*;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

/// Has `near` wait for so many answers that its readiness is cached, with a short read last.
fn keep_busy(near: &TcpStream, far: &TcpStream, rounds: usize) {
    let round = |mut end: &TcpStream, asks: bool| {
        asks.then(|| end.write_all(b"?").unwrap());
        assert_eq!(end.read(&mut [0; 8]).unwrap(), 1);
        (!asks).then(|| end.write_all(b"!").unwrap());
    };
    both(
        || (0..rounds).for_each(|_| round(near, true)),
        || (0..rounds).for_each(|_| round(far, false)),
    );
}

/// Makes a system call that no shim sees, as another process or an inline instruction would.
fn unseen(number: libc::c_long, arguments: [usize; 5]) {
    type Syscall = extern "C" fn(libc::c_long, usize, usize, usize, usize, usize) -> libc::c_long;
    let [a, b, c, d, e] = arguments;
    // SAFETY: that is the function's type, and the callers' arguments are valid.
    assert!(unsafe { symbol::<Syscall>("libc.so.6", c"syscall") }(number, a, b, c, d, e) >= 0);
}

fn number(file: &impl AsRawFd) -> usize {
    file.as_raw_fd() as usize
}

fn send(mut end: &TcpStream, bytes: &[u8]) {
    end.write_all(bytes).unwrap();
}

fn read(end: &TcpStream) -> Result<Vec<u8>, i32> {
    let mut buffer = vec![0; 8];
    // SAFETY: the buffer has that length.
    checked(unsafe { libc::read(end.as_raw_fd(), buffer.as_mut_ptr().cast(), 8) })
        .map(|count| buffer[..count].to_vec())
}

/// Each changes something under a socket whose readiness is cached, and gives what the next calls
/// on it see.
type Change = fn(&TcpStream, &TcpStream) -> Vec<Result<Vec<u8>, i32>>;

const CHANGES: [Change; 10] = [
    |near, _| {
        near.set_nonblocking(true).unwrap();
        vec![recv(near, 8, 0)]
    },
    |near, _| {
        near.try_clone().unwrap().set_nonblocking(true).unwrap();
        vec![recv(near, 8, 0)]
    },
    |near, _| {
        unseen(libc::SYS_fcntl, [number(near), libc::F_SETFL as _, libc::O_NONBLOCK as _, 0, 0]);
        vec![read(near)]
    },
    |near, _| {
        let limit = libc::timeval { tv_sec: 0, tv_usec: 5000 };
        let option = [
            number(near),
            libc::SOL_SOCKET as _,
            libc::SO_RCVTIMEO as _,
            &raw const limit as _,
            size_of_val(&limit),
        ];
        unseen(libc::SYS_setsockopt, option);
        vec![recv(near, 8, 0)]
    },
    |near, far| {
        // The old file stays open, and in epoll, and its data must not be taken for the new one's.
        let (old, (new, mut peer)) = (near.try_clone().unwrap(), UnixStream::pair().unwrap());
        unseen(libc::SYS_dup3, [number(&new), number(near), 0, 0, 0]);
        send(far, b"old");
        let of_new = both(|| recv(near, 8, 0), || (nap(20), peer.write_all(b"new"))).0;
        vec![of_new, recv(&old, 8, 0)]
    },
    |near, _| {
        let (reader, mut writer) = std::io::pipe().unwrap();
        unseen(libc::SYS_dup3, [number(&reader), number(near), 0, 0, 0]);
        writer.write_all(b"pipe").unwrap();
        vec![read(near), recv(near, 8, 0)]
    },
    |near, far| {
        // A read stops at the urgent mark, though there is more, and no further event comes.
        send(far, b"ab");
        // SAFETY: the buffer has that length.
        let sent = unsafe { libc::send(far.as_raw_fd(), b"U".as_ptr().cast(), 1, libc::MSG_OOB) };
        assert_eq!(sent, 1);
        send(far, b"cd");
        nap(10);
        vec![recv(near, 8, 0), recv(near, 8, 0)]
    },
    |near, far| {
        send(far, b"last");
        far.shutdown(Shutdown::Write).unwrap();
        nap(10);
        vec![read(near), read(near)]
    },
    |near, _| vec![both(|| read(near), || (nap(1), near.shutdown(Shutdown::Read))).0],
    |near, far| {
        // The writer's wait replaces the registration.
        let bulk = vec![0; 16 << 20];
        both(|| send(near, &bulk), || (nap(5), { far }.read_exact(&mut bulk.clone()).unwrap()));
        vec![both(|| read(near), || send(far, b"done")).0]
    },
];

fn after_being_busy(change: Change, rounds: usize) -> Vec<Result<Vec<u8>, i32>> {
    let (near, far) = tcp_pair();
    [&near, &far].iter().for_each(|end| end.set_nodelay(true).unwrap());
    keep_busy(&near, &far, rounds);
    change(&near, &far)
}

#[test]
fn each_change_is_noticed_on_idle_carriers() {
    compare(4, 4, || CHANGES.map(|change| after_being_busy(change, 10)));
    // Here each change is made only once the socket is seen to use the cache.
    let mocks = fixture("mocks.c");
    isolated(&[ONE_CARRIER[0], ("LD_PRELOAD", &mocks)], || {
        // SAFETY: that is the variable's type.
        let registrations: &std::sync::atomic::AtomicUsize =
            unsafe { symbol(&mocks, c"registrations") };
        let once_cached = |change: Change| {
            let (near, far) = tcp_pair();
            [&near, &far].iter().for_each(|end| end.set_nodelay(true).unwrap());
            // On one carrier `near` waits in every round. Only a wait that uses the cache registers
            // nothing.
            let uses_cache = |_| {
                let before = registrations.load(Relaxed);
                keep_busy(&near, &far, 2);
                registrations.load(Relaxed) == before
            };
            assert!((0..5000).any(uses_cache), "its readiness was never cached");
            change(&near, &far)
        };
        let expected = CHANGES.map(|change| after_being_busy(change, 1));
        assert_eq!(on_fibre(|| CHANGES.map(once_cached)), expected);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn random_changes_match_an_os_thread_on_busy_carriers() {
    for carriers in [ONE_CARRIER, FOUR_CARRIERS] {
        isolated(carriers, || {
            let ((seed, time), start, is_over) =
                (seed_and_time(), Instant::now(), AtomicBool::new(false));
            let expected = CHANGES.map(|change| after_being_busy(change, 1));
            let played = many(9, |index| {
                let (mut random, mut played) = (StdRng::seed_from_u64(seed << 8 | index as u64), 0);
                let _stops_the_others = OnDrop(|| is_over.store(true, Relaxed));
                while !is_over.load(Relaxed) && start.elapsed() < time {
                    if index == 0 {
                        std::thread::yield_now();
                        continue;
                    }
                    let (change, rounds) =
                        (random.random_range(0..CHANGES.len()), random.random_range(0..12));
                    assert_eq!(
                        after_being_busy(CHANGES[change], rounds),
                        expected[change],
                        "change {change} after {rounds}"
                    );
                    played += 1;
                }
                played
            });
            println!("{} changes", played.iter().sum::<usize>());
        });
    }
}

#[test]
fn a_busy_connection_asks_the_kernel_only_for_its_data() {
    let mocks = fixture("mocks.c");
    // On a slow machine the two ends would count as CPU-bound, and would no longer take turns.
    isolated(&[ONE_CARRIER[0], NO_PREEMPTION, ("LD_PRELOAD", &mocks)], || {
        // SAFETY: those are the variables' types.
        let counts: [&std::sync::atomic::AtomicUsize; 2] =
            [c"receives", c"registrations"].map(|name| unsafe { symbol(&mocks, name) });
        let (near, far) = tcp_pair();
        on_fibre(|| keep_busy(&near, &far, 5000));
        // Without the cache there would be 20,000 and 10,000. A stall of the machine can cost a
        // socket its cache for a while.
        let [receives, registrations] = counts.map(|count| count.load(Relaxed));
        assert!(
            (10_000..15_000).contains(&receives) && registrations < 5000,
            "{receives} and {registrations}"
        );
    });
}
