//! TCP, UDP and Unix sockets.

use crate::shims::*;
use std::io::{IoSlice, IoSliceMut, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::ptr::null_mut;

pub fn tcp_pair() -> (TcpStream, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
}

pub fn recv(socket: &impl AsRawFd, length: usize, flags: i32) -> Result<Vec<u8>, i32> {
    let mut buffer = vec![0; length];
    // SAFETY: the buffer has that length.
    let count = checked(unsafe {
        libc::recv(socket.as_raw_fd(), buffer.as_mut_ptr().cast(), length, flags)
    })?;
    Ok(buffer[..count].to_vec())
}

#[test]
fn connecting_to_open_closed_and_full_ports() {
    same(|| {
        let connect = |port: u16, flags| {
            let sin_addr = libc::in_addr { s_addr: u32::from_ne_bytes([127, 0, 0, 1]) };
            let address = libc::sockaddr_in {
                sin_family: libc::AF_INET as _,
                sin_port: port.to_be(),
                sin_addr,
                sin_zero: [0; 8],
            };
            // SAFETY: plain libc calls on local values.
            unsafe {
                let socket =
                    TcpStream::from(own(libc::socket(libc::AF_INET, libc::SOCK_STREAM | flags, 0)));
                socket.set_write_timeout(Some(ms(150))).unwrap();
                let call =
                    || checked(libc::connect(socket.as_raw_fd(), (&raw const address).cast(), 16));
                let results = (
                    call(),
                    (flags == 0).then(call),
                    libc::fcntl(socket.as_raw_fd(), libc::F_GETFL),
                );
                (results, socket)
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        // Bound, so that nobody else takes the port, but not listening.
        let (_server, closed) = tcp_pair();
        let (port, closed_port) =
            (listener.local_addr().unwrap().port(), closed.local_addr().unwrap().port());
        let early = [
            (port, libc::SOCK_NONBLOCK),
            (port, 0),
            (closed_port, 0),
            (closed_port, libc::SOCK_NONBLOCK),
        ]
        .map(|(port, flags)| connect(port, flags));
        // SAFETY: the call takes no pointers.
        unsafe { libc::listen(listener.as_raw_fd(), 0) };
        (
            early.each_ref().map(|it| it.0),
            times_out(|| connect(port, 0).0),
            connect(port, libc::SOCK_NONBLOCK).0,
        )
    });
}

#[test]
fn a_unix_connect_waits_for_room_in_the_backlog() {
    same(|| {
        let path = std::os::unix::net::SocketAddr::from_abstract_name(
            Scratch::new().0.file_name().unwrap().as_encoded_bytes(),
        )
        .unwrap();
        let listener = UnixListener::bind_addr(&path).unwrap();
        // SAFETY: the call takes no pointers.
        unsafe { libc::listen(listener.as_raw_fd(), 0) };
        let _first = UnixStream::connect_addr(&path).unwrap();
        times_out(|| {
            released_by(|| kind(UnixStream::connect_addr(&path).map(drop)), || listener.accept())
        })
    });
}

#[test]
fn accepting() {
    same(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let accept = || kind(listener.accept().map(|(_, peer)| peer.ip()));
        let eight = released_by(
            || several(8, |_| accept()),
            || [(); 8].map(|()| TcpStream::connect_timeout(&address, ms(9000))),
        );
        let limited = TcpStream::from(OwnedFd::from(listener.try_clone().unwrap()));
        limited.set_read_timeout(Some(ms(40))).unwrap();
        let timed_out = times_out(accept);
        limited.set_read_timeout(None).unwrap();
        listener.set_nonblocking(true).unwrap();
        let at_once = accept();
        listener.set_nonblocking(false).unwrap();
        let shut_down = released_by(accept, || limited.shutdown(Shutdown::Both));
        let not_listening = kind(TcpListener::from(OwnedFd::from(tcp_pair().0)).accept().map(drop));
        (eight, timed_out, at_once, shut_down, not_listening)
    });
}

#[test]
fn one_large_write_to_a_slow_reader_returns_in_full() {
    let data: Vec<u8> = (0..251).cycle().take(if in_child() { 8 << 20 } else { 0 }).collect();
    same(|| {
        let (mut near, mut far) = tcp_pair();
        let parts = [&data[..5], &[], &data[5..]].map(IoSlice::new);
        let write =
            move || (kind(near.write(parts[2].as_ref())), kind(near.write_vectored(&parts)));
        both(write, || {
            nap(60);
            let mut chunk = vec![0; 1 << 16];
            for expected in data[5..].chunks(chunk.len()).chain(data.chunks(chunk.len())) {
                far.read_exact(&mut chunk[..expected.len()]).unwrap();
                assert!(chunk[..expected.len()] == *expected);
                std::thread::yield_now();
            }
        })
    });
}

#[test]
fn time_limits_and_flags() {
    same(|| {
        let (mut near, far) = tcp_pair();
        let at_once = recv(&far, 4, libc::MSG_DONTWAIT);
        let drip = |near: &mut TcpStream| (0..4).for_each(|n| _ = (near.write(&[n]), nap(15)));
        let peeked =
            released_by(|| recv(&far, 4, libc::MSG_WAITALL | libc::MSG_PEEK), || drip(&mut near));
        let whole = released_by(|| recv(&far, 8, libc::MSG_WAITALL), || drip(&mut near));
        far.set_read_timeout(Some(ms(40))).unwrap();
        let nothing = times_out(|| recv(&far, 4, 0));
        near.write_all(&[9]).unwrap();
        let part = times_out(|| recv(&far, 4, libc::MSG_WAITALL));
        far.set_read_timeout(None).unwrap();
        near.write_all(&[8]).unwrap();
        let until_end =
            released_by(|| recv(&far, 4, libc::MSG_WAITALL), || near.shutdown(Shutdown::Write));
        (at_once, peeked, whole, nothing, part, until_end, recv(&far, 0, libc::MSG_OOB))
    });
}

#[test]
fn a_write_that_is_cut_short_reports_its_progress() {
    let data = vec![7; 4 << 20];
    same(|| {
        let (mut near, far) = UnixStream::pair().unwrap();
        near.set_write_timeout(Some(ms(40))).unwrap();
        let limited = [(); 2].map(|()| times_out(|| kind(near.write(&data))));
        let (mut other, gone) = UnixStream::pair().unwrap();
        let cut = released_by(
            || kind(other.write(&data)),
            || (recv(&gone, 1, libc::MSG_PEEK), drop(gone)),
        );
        (
            limited,
            cut.map(|count| (1..data.len()).contains(&count)),
            kind(other.write(&data)),
            drop(far),
        )
    });
}

#[test]
fn clones_share_one_socket_and_its_mode() {
    same(|| {
        let (mut near, mut far) = UnixStream::pair().unwrap();
        let mut clone = near.try_clone().unwrap();
        clone.set_nonblocking(true).unwrap();
        let at_once = kind(near.read(&mut [0]));
        clone.set_nonblocking(false).unwrap();
        // A reader and a writer wait on the one socket at once.
        let (mut first, mut second) = ([0; 2], [0; 3]);
        let read =
            || {
                kind(near.read_vectored(&mut [
                    IoSliceMut::new(&mut first),
                    IoSliceMut::new(&mut second),
                ]))
            };
        let drain = || (discard(&mut far, 1 << 20), far.write(b"abcd"));
        let (count, written) =
            released_by(|| both(read, || kind(clone.write(bulk(1 << 20)))), drain);
        let ended = released_by(|| kind(near.read(&mut [0])), || clone.shutdown(Shutdown::Read));
        (at_once, count, written, first, second, ended)
    });
}

#[test]
fn datagrams() {
    same(|| {
        let [near, far] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let receive = |_| {
            kind(
                far.recv_from(&mut [0; 2])
                    .map(|(count, from)| (count, from == near.local_addr().unwrap())),
            )
        };
        let two = released_by(
            || several(2, receive),
            || [(); 2].map(|()| near.send_to(b"long", far.local_addr().unwrap())),
        );
        let (sender, receiver) = UnixDatagram::pair().unwrap();
        let flood = released_by(
            || (0..600).map(|_| sender.send(&[1; 500]).unwrap()).sum::<usize>(),
            || (0..600).for_each(|_| _ = recv(&receiver, 9, 0)),
        );
        let empty = released_by(|| recv(&receiver, 9, libc::MSG_WAITALL), || sender.send(&[]));
        (
            two,
            flood,
            empty,
            released_by(|| recv(&receiver, 9, 0), || receiver.shutdown(Shutdown::Read)),
        )
    });
}

#[test]
fn a_descriptor_sent_part_way_through_a_wait_for_all_arrives() {
    // SAFETY: each header points to local buffers, which outlive the call.
    same(|| unsafe {
        let (mut near, far) = UnixStream::pair().unwrap();
        let with_header =
            |mut control: [i32; 6], length, call: &dyn Fn(&mut libc::msghdr) -> isize| {
                let mut data = [1u8; 4];
                let mut list = libc::iovec { iov_base: data.as_mut_ptr().cast(), iov_len: length };
                let msg_control = control.as_mut_ptr().cast();
                let mut header = libc::msghdr {
                    msg_iov: &mut list,
                    msg_iovlen: 1,
                    msg_control,
                    msg_controllen: 24,
                    ..std::mem::zeroed()
                };
                (checked(call(&mut header)), header.msg_controllen, control[3])
            };
        near.write_all(b"ab").unwrap();
        let receive = || {
            with_header([0; 6], 4, &|header| {
                libc::recvmsg(far.as_raw_fd(), header, libc::MSG_WAITALL)
            })
        };
        let rights = [20, 0, libc::SOL_SOCKET, libc::SCM_RIGHTS, 0, 0];
        released_by(receive, || {
            with_header(rights, 2, &|header| libc::sendmsg(near.as_raw_fd(), header, 0))
        })
    });
}

#[test]
fn batches_of_messages() {
    same(|| {
        let (near, far) = UnixDatagram::pair().unwrap();
        // SAFETY: each header points to a buffer of its own, which outlives the call.
        let batch = |call: &dyn Fn(*mut libc::mmsghdr) -> i32| unsafe {
            let mut buffers = [[5u8; 4]; 3];
            let mut lists = buffers
                .each_mut()
                .map(|buffer| libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: 4 });
            let header = |list| libc::mmsghdr {
                msg_hdr: libc::msghdr { msg_iov: list, msg_iovlen: 1, ..std::mem::zeroed() },
                msg_len: 0,
            };
            let mut headers = lists.each_mut().map(|list| header(list));
            (checked(call(headers.as_mut_ptr())), headers.map(|header| header.msg_len))
        };
        let receive = |flags| {
            // SAFETY: as above.
            batch(&|headers| unsafe {
                libc::recvmmsg(far.as_raw_fd(), headers, 3, flags, null_mut())
            })
        };
        let send = |count| {
            // SAFETY: as above.
            batch(&|headers| unsafe { libc::sendmmsg(near.as_raw_fd(), headers, count, 0) })
        };
        (
            both(|| receive(0), || (nap(40), send(2), nap(20), send(1))),
            released_by(|| receive(libc::MSG_WAITFORONE), || send(1)),
        )
    });
}

#[test]
fn a_regular_reader_misses_nothing_that_a_poller_saw_and_no_shutdown() {
    same(|| {
        let [near, far] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        near.connect(far.local_addr().unwrap()).unwrap();
        far.connect(near.local_addr().unwrap()).unwrap();
        let send = || {
            for round in 0..12 {
                let mut entry =
                    libc::pollfd { fd: near.as_raw_fd(), events: libc::POLLIN, revents: 0 };
                // SAFETY: the entry is valid.
                let look = || round % 4 == 3 && unsafe { libc::poll(&mut entry, 1, 30) } >= 0;
                both(look, || (nap(10), far.send(&[round]).unwrap()));
            }
            // SAFETY: the call takes no pointers.
            (nap(60), unsafe { libc::shutdown(near.as_raw_fd(), libc::SHUT_RD) })
        };
        both(send, || [(); 15].map(|()| kind(near.recv(&mut [0])))).1
    });
}

#[test]
fn a_peek_for_all_at_a_unix_socket_takes_what_has_come() {
    same(|| {
        let (near, mut far) = UnixStream::pair().unwrap();
        released_by(|| recv(&near, 4, libc::MSG_PEEK | libc::MSG_WAITALL), || far.write_all(b"ab"))
    });
}
