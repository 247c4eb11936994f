//! Descriptors that are closed, replaced or reused under a call in flight.

use crate::shims::io::partial::batch_entry;
use crate::shims::io::pipes::count_to_end;
use crate::shims::io::sockets::recv;
use crate::shims::*;
use std::io::{Read, Write};
use std::os::fd::IntoRawFd;
use std::os::unix::net::UnixStream;
use std::ptr::null_mut;

fn read_byte(fd: i32) -> Result<u8, i32> {
    let mut byte = 0u8;
    // SAFETY: the buffer has that length.
    checked(unsafe { libc::recv(fd, (&raw mut byte).cast(), 1, 0) }).map(|_| byte)
}

/// Closes a descriptor where no shim sees it.
fn close_unseen(fd: i32) {
    // SAFETY: that is the function's type.
    unsafe { symbol::<extern "C" fn(i32) -> i32>("libc.so.6", c"close")(fd) };
}

/// Gives the closed number `fd` to a new socket, and gives that socket's peer.
fn reuse(fd: i32, fresh: UnixStream) -> OwnedFd {
    // SAFETY: the call takes no pointers.
    let copy = own(unsafe { libc::fcntl(fresh.as_raw_fd(), libc::F_DUPFD, fd) });
    assert_eq!(copy.as_raw_fd(), fd);
    copy
}

#[test]
fn a_reader_keeps_its_file_when_the_number_is_closed_and_reused() {
    // SAFETY: the descriptor is the test's own.
    let closers: [fn(i32); 6] = unsafe {
        [
            |fd| _ = libc::close(fd),
            |fd| _ = libc::fclose(libc::fdopen(fd, c"r".as_ptr())),
            |fd| _ = (libc::dup2(0, fd), libc::close(fd)),
            |fd| _ = (libc::dup3(0, fd, 0), libc::close(fd)),
            |fd| _ = libc::close_range(fd as u32, fd as u32, 0),
            |fd| _ = libc::syscall(libc::SYS_close, fd),
        ]
    };
    compare(1, 4, || {
        closers.map(|close| {
            let ((old, mut old_peer), (fresh, mut fresh_peer)) =
                (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
            let fd = old.into_raw_fd();
            both(
                || read_byte(fd),
                || {
                    nap(300);
                    close(fd);
                    let _reused = reuse(fd, fresh);
                    let new = released_by(|| read_byte(fd), || fresh_peer.write_all(b"nn"));
                    (new, kind(old_peer.write_all(b"o")), kind(old_peer.read(&mut [0])))
                },
            )
        })
    });
}

#[test]
fn a_number_closed_unseen_serves_its_next_socket() {
    compare(1, 4, || {
        let mut fd = UnixStream::pair().unwrap().0.into_raw_fd();
        Vec::from_iter((0..3).map(|round| {
            let (fresh, mut peer) = UnixStream::pair().unwrap();
            close_unseen(fd);
            fd = reuse(fd, fresh).into_raw_fd();
            let send = || (0..4).for_each(|_| (nap(20), peer.write_all(&[round]).unwrap()).1);
            both(send, || [(); 4].map(|()| read_byte(fd))).1
        }))
    });
}

#[test]
fn a_reader_whose_number_is_closed_unseen_never_gets_the_new_data() {
    isolated(ONE_CARRIER, || {
        let ((old, _old_peer), (fresh, mut peer)) =
            (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
        let fd = old.into_raw_fd();
        let stranded = spawn(move || read_byte(fd));
        until(|| fibreloom::diagnostics::dump().tasks.iter().any(|task| task.waiting.is_some()));
        on_fibre(|| {
            close_unseen(fd);
            let _reused = reuse(fd, fresh);
            assert_eq!(released_by(|| read_byte(fd), || peer.write_all(b"nn")), Ok(b'n'));
            assert_eq!(stranded.join().unwrap(), Err(libc::EBADF));
        });
    });
}

/// Runs `call` on a number that comes to name a new socket while it waits. `release` then ends the
/// wait. Gives what both made of it, and what the new socket had sent and had still to receive.
fn under_replacement<T: Send, U>(
    old: impl Into<OwnedFd>,
    call: impl FnOnce(i32) -> T + Send,
    release: impl FnOnce() -> U,
) -> (T, U, usize, Result<Vec<u8>, i32>) {
    let (number, (fresh, mut fresh_peer)) = (old.into(), UnixStream::pair().unwrap());
    let fd = number.as_raw_fd();
    let replace = || {
        nap(300);
        // SAFETY: both descriptors are the test's own.
        unsafe { libc::dup2(fresh.as_raw_fd(), fd) };
        fresh_peer.write_all(b"new").unwrap();
        release()
    };
    let (result, released) = both(|| call(fd), replace);
    let unread = recv(&fresh, 9, libc::MSG_DONTWAIT);
    drop((number, fresh));
    (result, released, count_to_end(fresh_peer), unread)
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes a batch of messages apart")]
fn a_long_transfer_goes_on_to_the_socket_it_began_with() {
    const SIZE: usize = 1 << 20;
    let (path, data) = (Scratch::new(), vec![7u8; SIZE]);
    std::fs::write(&path.0, &data).unwrap();
    compare(1, 6, || {
        let file = std::fs::File::open(&path.0).unwrap();
        let halves = |half: &[u8]| libc::iovec {
            iov_base: half.as_ptr().cast_mut().cast(),
            iov_len: half.len(),
        };
        // SAFETY: plain libc calls on buffers that have those lengths.
        let calls: [&(dyn Fn(i32) -> isize + Sync); 3] = unsafe {
            [
                &|fd| libc::write(fd, data.as_ptr().cast(), SIZE),
                &|fd| libc::sendfile(fd, file.as_raw_fd(), &mut 0, SIZE),
                &|fd| {
                    let mut half = halves(&data[..SIZE / 2]);
                    libc::sendmmsg(fd, [batch_entry(&mut half); 2].as_mut_ptr(), 2, 0) as isize
                },
            ]
        };
        calls.map(|call| {
            let (old, peer) = UnixStream::pair().unwrap();
            under_replacement(old, |fd| checked(call(fd)), || count_to_end(peer))
        })
    });
}

#[test]
fn a_long_transfer_goes_on_from_the_file_it_began_with() {
    let path = Scratch::new();
    std::fs::write(&path.0, vec![7; 1 << 20]).unwrap();
    compare(1, 6, || {
        let (sink, peer) = UnixStream::pair().unwrap();
        // SAFETY: a plain libc call.
        let send =
            move |fd| checked(unsafe { libc::sendfile(sink.as_raw_fd(), fd, null_mut(), 1 << 20) });
        under_replacement(std::fs::File::open(&path.0).unwrap(), send, || count_to_end(peer))
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes a batch of messages apart")]
fn a_wait_for_input_goes_on_with_the_file_it_began_with() {
    compare(1, 4, || {
        let (_spliced, pipe) = std::io::pipe().unwrap();
        // SAFETY: plain libc calls on buffers that have those lengths.
        let calls: [&(dyn Fn(i32) -> isize + Sync); 3] = unsafe {
            [
                &|fd| libc::recv(fd, [0u8; 6].as_mut_ptr().cast(), 6, libc::MSG_WAITALL),
                &|fd| libc::splice(fd, null_mut(), pipe.as_raw_fd(), null_mut(), 2, 0),
                &|fd| {
                    let mut byte = 0u8;
                    let mut list = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
                    libc::recvmmsg(fd, [batch_entry(&mut list); 5].as_mut_ptr(), 5, 0, null_mut())
                        as isize
                },
            ]
        };
        calls.map(|call| {
            let (old, mut peer) = UnixStream::pair().unwrap();
            let release = || [kind(peer.write(b"old")), kind(peer.write(b"old")).or(Ok(3))];
            under_replacement(old, |fd| checked(call(fd)), release)
        })
    });
}

#[test]
fn epoll_wait_goes_on_with_the_instance_it_began_with() {
    // SAFETY: plain libc calls on local values.
    compare(1, 4, || unsafe {
        let ((member, mut peer), epoll) =
            (UnixStream::pair().unwrap(), own(libc::epoll_create1(0)));
        let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 7 };
        libc::epoll_ctl(epoll.as_raw_fd(), libc::EPOLL_CTL_ADD, member.as_raw_fd(), &mut event);
        let wait = move |fd| (checked(libc::epoll_wait(fd, &mut event, 1, -1)), { event.u64 });
        under_replacement(epoll, wait, || kind(peer.write(b"x")))
    });
}

#[test]
fn the_runtime_outlives_a_program_that_closes_or_replaces_every_descriptor() {
    unsafe extern "C" {
        fn closefrom(first: i32);
    }
    // SAFETY: the test has no descriptors of its own then.
    let sweeps: [fn(); 4] = unsafe {
        [
            || _ = libc::close_range(3, !0, 0),
            || closefrom(3),
            || (3..64).for_each(|fd| _ = libc::close(fd)),
            || (3..64).for_each(|fd| _ = (libc::dup2(0, fd), libc::close(fd))),
        ]
    };
    let exchange = || {
        let (near, mut far) = UnixStream::pair().unwrap();
        released_by(|| read_byte(near.as_raw_fd()), || far.write(b"x"))
    };
    test(|| {
        for sweep in sweeps {
            assert_eq!(many(COPIES, |_| exchange()), [Ok(b'x'); COPIES]);
            sweep();
        }
        assert_eq!(many(COPIES, |_| exchange()), [Ok(b'x'); COPIES]);
        assert_few_threads(4);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn a_close_under_many_readers_needs_one_descriptor() {
    compare(1, 4, || {
        let (old, mut peer) = UnixStream::pair().unwrap();
        let (fd, _limited) = (old.into_raw_fd(), limit(libc::RLIMIT_NOFILE, 32));
        // SAFETY: the descriptor is the test's own.
        let close = || (nap(500), unsafe { libc::close(fd) }, kind(peer.write(&[1; 50])));
        both(|| several(50, |_| read_byte(fd)), close)
    });
}

#[test]
fn select_counts_a_number_that_is_closed_under_it_as_ready() {
    // SAFETY: plain libc calls on local values.
    compare(1, 4, || unsafe {
        let ((closed, _silent), (open, mut peer)) =
            (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
        let (fds, mut set) = ([closed.as_raw_fd(), open.as_raw_fd()], std::mem::zeroed());
        fds.into_iter().for_each(|fd| libc::FD_SET(fd, &mut set));
        let select = || checked(libc::select(64, &mut set, null_mut(), null_mut(), null_mut()));
        let ready = released_by(select, || (nap(200), drop(closed), peer.write(b"x")));
        (ready, libc::FD_ISSET(fds[1], &set))
    });
}

/// A poller holds each ready file for a moment. If that file were still registered, the last
/// reference could be the poller's, and the peer would learn of the close late.
#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_socket_that_has_been_waited_for_is_closed_by_the_time_that_close_returns() {
    isolated(FOUR_CARRIERS, || {
        many(16, |_| {
            for round in 0..1000 {
                let (near, far) = UnixStream::pair().unwrap();
                near.set_read_timeout(Some(Duration::from_micros(50))).unwrap();
                assert_eq!(read_byte(near.as_raw_fd()), Err(libc::EAGAIN));
                (&far).write_all(b"x").unwrap();
                for step in 0..round % 200 {
                    std::hint::black_box(step);
                }
                drop(near);
                assert!((&far).write(b"x").is_err(), "in round {round}");
            }
        });
    });
}
