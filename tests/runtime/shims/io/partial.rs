//! Where a call stops short, where it does not, and which call an error goes to.

use super::pipes::count_to_end;
use super::sockets::{recv, tcp_pair};
use crate::shims::*;
use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write, pipe};
use std::net::UdpSocket;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixStream;
use std::ptr::{null, null_mut};

/// An entry for `sendmmsg` or `recvmmsg`.
pub fn batch_entry(buffer: &mut libc::iovec) -> libc::mmsghdr {
    // SAFETY: zeroes are an empty message.
    let mut entry: libc::mmsghdr = unsafe { std::mem::zeroed() };
    (entry.msg_hdr.msg_iov, entry.msg_hdr.msg_iovlen) = (buffer, 1);
    entry
}

/// A wait for ten bytes while `peer` acts, and then what is left over.
fn wait_for_ten(socket: impl AsRawFd + Sync, peer: impl FnOnce()) -> [Result<Vec<u8>, i32>; 2] {
    let all = released_by(|| recv(&socket, 10, libc::MSG_WAITALL), peer);
    [all, recv(&socket, 10, libc::MSG_DONTWAIT)]
}

#[test]
fn a_wait_for_all_leaves_a_reset_for_the_next_call() {
    same(|| {
        let (near, mut far) = tcp_pair();
        set_option(&far, libc::SO_LINGER, libc::linger { l_onoff: 1, l_linger: 0 });
        wait_for_ten(near, move || _ = (far.write(b"abc"), nap(60)))
    });
}

#[test]
fn a_wait_for_all_stops_at_the_urgent_mark() {
    same(|| {
        let (near, mut far) = tcp_pair();
        far.set_nodelay(true).unwrap();
        let [all, _] = wait_for_ten(near, || {
            far.write_all(b"abc").unwrap();
            nap(60);
            // SAFETY: the buffer has that length.
            unsafe { libc::send(far.as_raw_fd(), c"de!".as_ptr().cast(), 3, libc::MSG_OOB) };
            far.write_all(b"fghijklm").unwrap();
        });
        all
    });
}

#[test]
fn a_wait_for_all_goes_on_past_credentials() {
    same(|| {
        let (near, mut far) = UnixStream::pair().unwrap();
        set_option(&near, libc::SO_PASSCRED, 1);
        wait_for_ten(near, || _ = (far.write(b"abc"), nap(60), far.write(b"defghijkl")))
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes a batch of messages apart")]
fn a_batch_leaves_an_error_for_the_next_call() {
    // The closed port must not go to another copy.
    compare(1, 4, || {
        let [near, far] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        near.connect(far.local_addr().unwrap()).unwrap();
        far.send_to(b"x", near.local_addr().unwrap()).unwrap();
        let batch = || {
            let mut byte = 0u8;
            let mut list = libc::iovec { iov_base: (&raw mut byte).cast(), iov_len: 1 };
            let mut entries = [batch_entry(&mut list); 3];
            // SAFETY: each entry describes that byte.
            checked(unsafe {
                libc::recvmmsg(near.as_raw_fd(), entries.as_mut_ptr(), 3, 0, null_mut())
            })
        };
        (released_by(batch, || (drop(far), near.send(b"x"))), recv(&near, 1, libc::MSG_DONTWAIT))
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator does not give a socket's cookie")]
fn a_negative_time_limit_means_no_waiting() {
    same(|| {
        let (near, _far) = UnixStream::pair().unwrap();
        set_option(&near, libc::SO_RCVTIMEO, libc::timeval { tv_sec: -1, tv_usec: 0 });
        recv(&near, 1, 0)
    });
}

#[test]
fn devices_that_never_wait_move_everything() {
    compare(2, 4, || {
        ["/dev/zero", "/dev/urandom", "/dev/full", "/dev/null"].map(|path| {
            let mut device = File::options().read(true).write(true).open(path).unwrap();
            let mut buffer = vec![0; 3 << 20];
            (kind(device.read(&mut buffer)), kind(device.write(&buffer)))
        })
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator reads the list itself")]
fn a_list_of_buffers_that_cannot_be_read_is_an_error() {
    same(|| {
        let (file, (socket, _peer), (_reader, writer)) =
            (File::open("Cargo.toml").unwrap(), UnixStream::pair().unwrap(), pipe().unwrap());
        let nowhere = std::ptr::without_provenance(8);
        // SAFETY: the kernel checks the list.
        [file.as_raw_fd(), socket.as_raw_fd(), writer.as_raw_fd()].map(|fd| unsafe {
            [1, -1, 5000].map(|count| {
                [
                    checked(libc::writev(fd, nowhere, count)),
                    checked(libc::readv(fd, nowhere, count)),
                ]
            })
        })
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn long_lines_to_a_slow_terminal_stay_whole() {
    compare(1, 4, || {
        let (mut master, mut slave) = (0, 0);
        // SAFETY: both are valid for the write.
        unsafe { libc::openpty(&mut master, &mut slave, null_mut(), null(), null()) };
        let [master, slave] = [master, slave].map(|fd| File::from(own(fd)));
        let write = |index| {
            let line = [vec![b'a' + index as u8; 6000], vec![b'\n']].concat();
            [(); 4].map(|()| kind((&slave).write(&line)))
        };
        let is_whole =
            |line: &String| line.len() == 6000 && line.bytes().all(|it| it == line.as_bytes()[0]);
        let read = || {
            BufReader::new(&master).lines().take(32).map(Result::unwrap).filter(is_whole).count()
        };
        both(|| several(8, write), || (nap(60), read()).1)
    });
}

fn splice(from: &impl AsRawFd, to: &impl AsRawFd, flags: u32) -> Result<usize, i32> {
    // SAFETY: the call is given no pointers.
    checked(unsafe {
        libc::splice(from.as_raw_fd(), null_mut(), to.as_raw_fd(), null_mut(), 1 << 20, flags)
    })
}

#[test]
fn splice_moves_all_that_a_pipe_holds_and_obeys_its_flag() {
    same(|| {
        let ((reader, mut writer), (near, far)) = (pipe().unwrap(), UnixStream::pair().unwrap());
        let empty = splice(&near, &writer, libc::SPLICE_F_NONBLOCK);
        writer.write_all(&[1; 65_536]).unwrap();
        (empty, splice(&reader, &near, 0), drop(near), count_to_end(far))
    });
}

#[test]
fn a_copy_to_a_pipe_with_no_reader_fails_without_waiting_for_data() {
    same(|| {
        let ((reader, mut writer), (near, _far)) = (pipe().unwrap(), UnixStream::pair().unwrap());
        drop(reader);
        (splice(&near, &writer, 0), kind(writer.write(b"x")))
    });
}

#[test]
fn a_writer_that_waits_to_open_a_fifo_counts_as_one() {
    compare(1, 4, || {
        let path = Scratch::new();
        // SAFETY: the path is a string.
        unsafe { libc::mkfifo(path.c_path().as_ptr(), 0o600) };
        let look = || {
            nap(300);
            let mut reader =
                File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&path.0).unwrap();
            (kind(reader.read(&mut [0])), reader)
        };
        let (_writer, (seen, _reader)) =
            both(|| File::options().write(true).open(&path.0).unwrap(), look);
        seen
    });
}
