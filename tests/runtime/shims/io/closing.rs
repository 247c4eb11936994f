//! Descriptors that are closed, replaced or reused under a call in flight.

use crate::shims::*;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::net::UnixStream;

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
        on_fibre(|| {
            close_unseen(fd);
            let _reused = reuse(fd, fresh);
            assert_eq!(released_by(|| read_byte(fd), || peer.write_all(b"nn")), Ok(b'n'));
            assert_eq!(stranded.join().unwrap(), Err(libc::EBADF));
        });
    });
}
