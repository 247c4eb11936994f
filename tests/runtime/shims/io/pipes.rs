//! Pipes, FIFOs, terminals, eventfd and timerfd, and moving data between descriptors.

use crate::shims::*;
use std::fs::{self, File};
use std::io::{Read, Seek, Write, pipe};
use std::os::unix::net::UnixStream;
use std::ptr::{null, null_mut};

fn read(mut from: impl Read, length: usize) -> Result<Vec<u8>, Option<i32>> {
    let mut buffer = vec![0; length];
    kind(from.read(&mut buffer)).map(|count| buffer[..count].to_vec())
}

pub fn count_to_end(mut from: impl Read) -> usize {
    std::iter::from_fn(|| from.read(&mut [0; 8192]).ok().filter(|&count| count > 0)).sum()
}

#[test]
fn pipes() {
    same(|| {
        let (reader, mut writer) = pipe().unwrap();
        let short = released_by(|| read(&reader, 9), || writer.write(b"abc"));
        let long =
            both(move || kind(writer.write(bulk(300_000))), || (nap(40), count_to_end(&reader)).1);
        let (gone, mut writer) = pipe().unwrap();
        let cut = released_by(
            || kind(writer.write(bulk(300_000))),
            || (until(|| read(&gone, 0).is_ok()), drop(gone)),
        );
        (short, long, cut, kind(writer.write(b"x")), read(File::from(OwnedFd::from(writer)), 1))
    });
}

#[test]
fn fifos_wait_for_their_other_end() {
    compare(40, 8, || {
        let path = Scratch::new();
        // SAFETY: the path ends in a zero.
        unsafe { libc::mkfifo(path.c_path().as_ptr(), 0o600) };
        let write =
            || kind(File::options().write(true).open(&path.0).unwrap().write(bulk(100_000)));
        let read = || count_to_end(File::open(&path.0).unwrap());
        (both(read, || (nap(60), write())), both(write, || (nap(60), read())))
    });
}

#[test]
fn terminals() {
    // SAFETY: plain libc calls on local values.
    same(|| unsafe {
        let (mut master, mut slave, mut raw) = (0, 0, std::mem::zeroed());
        assert_eq!(libc::openpty(&mut master, &mut slave, null_mut(), null(), null()), 0);
        let [master, slave] = [master, slave].map(|fd| File::from(own(fd)));
        let line = released_by(
            || read(&slave, 99),
            || ((&master).write(b"one "), nap(20), (&master).write(b"line\n")),
        );
        (&master).read_exact(&mut [0; 10]).unwrap();
        libc::cfmakeraw(&mut raw);
        (raw.c_cc[libc::VMIN], raw.c_cc[libc::VTIME]) = (0, 1);
        libc::tcsetattr(slave.as_raw_fd(), libc::TCSANOW, &raw);
        let silence = times_out(|| read(&slave, 9));
        let flood = released_by(
            || kind((&slave).write(&vec![b'x'; 100_000])),
            || (&master).read_exact(&mut vec![0; 100_000]),
        );
        (line, silence, flood, released_by(|| read(&master, 9), || (nap(150), drop(slave))))
    });
}

#[test]
fn eventfd_and_timerfd() {
    // SAFETY: plain libc calls on local values.
    same(|| unsafe {
        let [event, timer] = [libc::eventfd(0, 0), libc::timerfd_create(libc::CLOCK_MONOTONIC, 0)]
            .map(|fd| File::from(own(fd)));
        let counted = released_by(|| read(&event, 8), || libc::eventfd_write(event.as_raw_fd(), 3));
        libc::eventfd_write(event.as_raw_fd(), u64::MAX - 1);
        let full = released_by(
            || libc::eventfd_write(event.as_raw_fd(), 1),
            || libc::eventfd_read(event.as_raw_fd(), &mut 0),
        );
        let once = libc::itimerspec { it_interval: timespec(ms(0)), it_value: timespec(ms(40)) };
        let fired = times_out(|| {
            (libc::timerfd_settime(timer.as_raw_fd(), 0, &once, null_mut()), read(&timer, 8))
        });
        (counted, full, fired, read(&event, 3))
    });
}

#[test]
fn sendfile_and_splice() {
    let path = Scratch::new();
    fs::write(&path.0, vec![3; 1_000_000]).unwrap();
    // SAFETY: plain libc calls on local values.
    compare(COPIES, 8, || unsafe {
        let (mut file, (near, far), mut offset) =
            (File::open(&path.0).unwrap(), UnixStream::pair().unwrap(), 10);
        let (from, (reader, writer)) = (file.as_raw_fd(), pipe().unwrap());
        let send = |offset| checked(libc::sendfile(near.as_raw_fd(), from, offset, 2_000_000));
        let sent =
            both(|| (nap(40), discard(&far, 1_999_990)), || (send(&mut offset), send(null_mut())));
        let splice = |from: i32, to: i32, flags| {
            checked(libc::splice(from, null_mut(), to, null_mut(), 100, flags))
        };
        let into_pipe = released_by(
            || splice(near.as_raw_fd(), writer.as_raw_fd(), 0),
            || (&far).write(b"hello"),
        );
        let out = [0, libc::SPLICE_F_NONBLOCK]
            .map(|flags| splice(reader.as_raw_fd(), near.as_raw_fd(), flags));
        let at_end =
            released_by(|| splice(reader.as_raw_fd(), near.as_raw_fd(), 0), || drop(writer));
        (
            sent,
            offset,
            file.stream_position().unwrap(),
            into_pipe,
            out,
            at_end,
            read(&far, 9),
            splice(far.as_raw_fd(), near.as_raw_fd(), 0),
        )
    });
}
