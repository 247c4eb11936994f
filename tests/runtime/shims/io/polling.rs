//! poll, select and epoll, and the fortified forms of calls.

use crate::shims::*;
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::ptr::{null, null_mut};

unsafe extern "C" {
    fn __poll_chk(entries: *mut libc::pollfd, count: u64, millis: i32, room: usize) -> i32;
    fn __ppoll_chk(
        entries: *mut libc::pollfd,
        count: u64,
        time: &libc::timespec,
        mask: usize,
        room: usize,
    ) -> i32;
    fn __read_chk(fd: i32, buffer: *mut u8, length: usize, room: usize) -> isize;
    fn __recv_chk(fd: i32, buffer: *mut u8, length: usize, room: usize, flags: i32) -> isize;
    fn __recvfrom_chk(
        fd: i32,
        buffer: *mut u8,
        length: usize,
        room: usize,
        flags: i32,
        from: usize,
        _: usize,
    ) -> isize;
}

/// Waits for a descriptor to be readable, for so many milliseconds, and gives all that it learns.
type Wait = fn(i32, u64) -> (Result<usize, i32>, u32);

fn with_poll(fd: i32, call: impl FnOnce(*mut libc::pollfd) -> i32) -> (Result<usize, i32>, u32) {
    let mut entries = [-1, fd].map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 77 });
    (checked(call(entries.as_mut_ptr())), (entries[0].revents + entries[1].revents) as u32)
}

fn with_select(fd: i32, call: impl FnOnce(*mut libc::fd_set) -> i32) -> (Result<usize, i32>, u32) {
    // SAFETY: plain libc calls on a local set.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::FD_SET(fd, &mut set);
        (checked(call(&mut set)), libc::FD_ISSET(fd, &set).into())
    }
}

fn with_epoll(
    fd: i32,
    call: impl FnOnce(i32, *mut libc::epoll_event) -> i32,
) -> (Result<usize, i32>, u32) {
    // SAFETY: plain libc calls on local values.
    unsafe {
        let (epoll, mut event) = (
            own(libc::epoll_create1(0)),
            libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 },
        );
        libc::epoll_ctl(epoll.as_raw_fd(), libc::EPOLL_CTL_ADD, fd, &mut event);
        (checked(call(epoll.as_raw_fd(), &mut event)), event.events)
    }
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator refuses a `select` with a high limit")]
fn each_multiplexer_times_out_and_wakes() {
    // SAFETY: plain libc calls on the helpers' values.
    let waits: [Wait; 9] = unsafe {
        [
            |fd, time| with_poll(fd, |entries| libc::poll(entries, 2, time as i32)),
            |fd, time| with_poll(fd, |entries| __poll_chk(entries, 2, time as i32, 16)),
            |fd, time| {
                with_poll(fd, |entries| {
                    libc::ppoll(entries, 2, &timespec(ms(time)), &std::mem::zeroed())
                })
            },
            |fd, time| with_poll(fd, |entries| __ppoll_chk(entries, 2, &timespec(ms(time)), 0, 16)),
            |fd, time| {
                let mut left = libc::timeval { tv_sec: 0, tv_usec: time as i64 * 1000 };
                let (ready, set) = with_select(fd, |set| {
                    libc::select(fd + 1, set, null_mut(), null_mut(), &mut left)
                });
                (ready, set + 2 * u32::from(left.tv_sec + left.tv_usec == 0))
            },
            |fd, time| {
                with_select(fd, |set| {
                    libc::pselect(fd + 1, set, null_mut(), null_mut(), &timespec(ms(time)), null())
                })
            },
            |fd, time| {
                with_select(fd, |set| {
                    libc::pselect(1 << 20, set, null_mut(), null_mut(), &timespec(ms(time)), null())
                })
            },
            |fd, time| {
                with_epoll(fd, |epoll, event| libc::epoll_wait(epoll, event, 1, time as i32))
            },
            |fd, time| {
                with_epoll(fd, |epoll, event| {
                    libc::epoll_pwait(epoll, event, 1, time as i32, &std::mem::zeroed())
                })
            },
        ]
    };
    compare(50, 4, || {
        waits.map(|wait| {
            let (near, mut far) = UnixStream::pair().unwrap();
            let fd = near.as_raw_fd();
            (
                wait(fd, 0),
                times_out(|| wait(fd, 40)),
                released_by(|| wait(fd, 100_000), || far.write(b"x")),
            )
        })
    });
}

#[test]
fn poll_reports_only_what_was_asked_and_what_is_wrong() {
    same(|| {
        let poll = |fd, events, millis| {
            let mut entry = libc::pollfd { fd, events, revents: 0 };
            // SAFETY: the entry is valid.
            (checked(unsafe { libc::poll(&mut entry, 1, millis) }), entry.revents)
        };
        let (near, mut far) = UnixStream::pair().unwrap();
        far.write_all(b"unread").unwrap();
        let (fd, file) = (near.as_raw_fd(), std::fs::File::open("/dev/null").unwrap());
        let urgent = times_out(|| poll(fd, libc::POLLPRI, 40));
        let half_closed = released_by(
            || poll(fd, libc::POLLRDHUP, -1),
            || far.shutdown(std::net::Shutdown::Write),
        );
        let hung_up = released_by(|| poll(fd, 0, -1), || drop(far));
        // SAFETY: there are no entries.
        let nothing = times_out(|| unsafe { libc::poll(null_mut(), 0, 40) });
        (
            urgent,
            half_closed,
            hung_up,
            nothing,
            poll(999_999, libc::POLLIN, -1),
            times_out(|| poll(file.as_raw_fd(), 0, 40)),
        )
    });
}

#[test]
fn fortified_reads() {
    // SAFETY: each buffer has the length given.
    let reads: [fn(i32) -> isize; 3] = unsafe {
        [
            |fd| __read_chk(fd, &mut 0, 1, 1),
            |fd| __recv_chk(fd, &mut 0, 1, 1, 0),
            |fd| __recvfrom_chk(fd, &mut 0, 1, 1, 0, 0, 0),
        ]
    };
    same(|| {
        let (near, far) = UnixStream::pair().unwrap();
        reads.map(|read| released_by(|| read(near.as_raw_fd()), || (&far).write(b"x")))
    });
}
