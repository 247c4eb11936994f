//! Seeded sequences of socket operations give the same results both ways.

use crate::shims::*;
use rand::prelude::*;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;

/// Every call has a short time limit, so a sequence needs no second thread and is repeatable.
fn play(seed: u64) -> Vec<String> {
    let mut random = StdRng::seed_from_u64(seed);
    let kind_of_socket =
        *[libc::SOCK_STREAM, libc::SOCK_DGRAM, libc::SOCK_SEQPACKET].choose(&mut random).unwrap();
    let mut fds = [0; 2];
    // SAFETY: the array has room for both.
    unsafe { libc::socketpair(libc::AF_UNIX, kind_of_socket, 0, fds.as_mut_ptr()) };
    let mut ends = fds.map(|fd| UnixStream::from(own(fd)));
    ends.iter().for_each(|end| {
        end.set_read_timeout(Some(ms(2))).and(end.set_write_timeout(Some(ms(2)))).unwrap()
    });
    let step = |step| {
        let end = &mut ends[random.random_range(0..2)];
        let mut buffer =
            vec![step as u8; *[0, 1, 100, 5_000, 150_000].choose(&mut random).unwrap()];
        let (fd, data, length) = (end.as_raw_fd(), buffer.as_mut_ptr().cast(), buffer.len());
        let flags = *[0, 0, libc::MSG_DONTWAIT, libc::MSG_WAITALL, libc::MSG_TRUNC, libc::MSG_PEEK]
            .choose(&mut random)
            .unwrap();
        let mut entry = libc::pollfd {
            fd,
            events: *[libc::POLLIN, libc::POLLOUT, 0].choose(&mut random).unwrap(),
            revents: 0,
        };
        // SAFETY: the buffer has that length, and the entry is valid.
        let result = unsafe {
            match random.random_range(0..60) {
                0..12 => format!("write {:?}", kind(end.write(&buffer))),
                12..24 => format!("read {:?}", kind(end.read(&mut buffer))),
                24..34 => format!(
                    "send {:?}",
                    checked(libc::send(fd, data, length, flags & libc::MSG_DONTWAIT))
                ),
                34..48 => {
                    format!("recv {flags} {:?}", checked(libc::recv(fd, data, length, flags)))
                }
                48..53 => {
                    format!("poll {:?} {}", checked(libc::poll(&mut entry, 1, 2)), entry.revents)
                }
                53..56 => {
                    format!("mode {:?}", kind(end.set_nonblocking(random.random_ratio(1, 3))))
                }
                56..59 => format!("clone {:?}", *end = end.try_clone().unwrap()),
                _ => {
                    format!(
                        "shutdown {:?}",
                        kind(end.shutdown(
                            *[Shutdown::Read, Shutdown::Write].choose(&mut random).unwrap()
                        ))
                    )
                }
            }
        };
        format!(
            "seed {seed} step {step} length {length}: {result} {:?}",
            (buffer.first(), buffer.last())
        )
    };
    (0..60).map(step).collect()
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn random_operations_match_an_os_thread() {
    for carriers in [ONE_CARRIER, FOUR_CARRIERS] {
        isolated(carriers, || {
            let (expected, actual) =
                (several(200, |seed| play(seed as u64)), many(200, |seed| play(seed as u64)));
            actual
                .concat()
                .iter()
                .zip(expected.concat())
                .for_each(|(actual, expected)| assert_eq!(*actual, expected));
            assert_few_threads(8);
        });
    }
}
