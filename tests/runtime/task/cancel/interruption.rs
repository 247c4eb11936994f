//! What `interruptible` ends, what it spares, and what it leaves behind.

use crate::support::*;
use fibreloom::*;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

/// Runs `call` where it is already cancelled, on each dispatcher whose calls block.
fn cancelled(call: impl Fn() + Sync) {
    test_both(|| {
        for on in [Dispatchers::virtual_threads(), Dispatchers::io()] {
            with_context(&on, || scope(|s| (s.cancel(), interruptible(&call))));
        }
    });
}

fn poll_for_input(socket: &impl AsRawFd) -> std::io::Result<()> {
    let mut entry = libc::pollfd { fd: socket.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    // SAFETY: the entry is valid.
    if unsafe { libc::poll(&mut entry, 1, -1) } < 0 {
        Err(std::io::Error::last_os_error())
    } else {
        Ok(())
    }
}

#[test]
fn a_socket_that_is_ready_obeys_and_cannot_be_used_again() {
    cancelled(|| {
        let calls: [fn(&UnixStream) -> std::io::Result<()>; 3] = [
            |mut it| it.read_exact(&mut [0]),
            |mut it| it.write_all(b"x"),
            |it| poll_for_input(it),
        ];
        for call in calls {
            let (near, mut far) = UnixStream::pair().unwrap();
            non_cancellable(|| far.write_all(b"an earlier answer")).unwrap();
            assert!(Cancelled::is(&call(&near).unwrap_err()));
            let reuse = non_cancellable(|| (&near).write(b"the next query"));
            assert_eq!(reuse.unwrap_err().kind(), std::io::ErrorKind::BrokenPipe);
        }
    });
}

#[test]
fn a_listener_and_a_socket_that_never_blocks_stay_whole() {
    cancelled(|| {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        assert!(Cancelled::is(&listener.accept().unwrap_err()));
        let mut client =
            non_cancellable(|| std::net::TcpStream::connect(listener.local_addr().unwrap()))
                .unwrap();
        client.set_nonblocking(true).unwrap();
        assert!(client.write(b"x").is_ok() && non_cancellable(|| listener.accept()).is_ok());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn std_starts_and_reads_a_child_undisturbed() {
    cancelled(|| {
        let slow = || {
            let mut command = Command::new("sh");
            command.args(["-c", "sleep 0.05; echo out; exec >&-; sleep 0.05"]);
            command
        };
        assert_eq!(slow().output().unwrap().stdout, b"out\n");
        assert_eq!(slow().stderr(Stdio::null()).output().unwrap().stdout, b"out\n");
        // SAFETY: the hook only sleeps.
        let child =
            unsafe { slow().stdout(Stdio::piped()).pre_exec(|| (nap(50), Ok(())).1).spawn() };
        assert_eq!(child.unwrap().wait_with_output().unwrap().stdout, b"out\n");
        // The caller's own read of a child is another matter.
        let mut child =
            Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        assert!(Cancelled::is(
            &child.stdout.as_mut().unwrap().read_to_end(&mut vec![]).unwrap_err()
        ));
        child.wait().unwrap();
    });
}

#[test]
fn printing_to_a_full_pipe_waits() {
    cancelled(|| {
        let (mut reader, writer) = std::io::pipe().unwrap();
        let reader =
            std::thread::spawn(move || (nap(50), reader.read_exact(&mut vec![0; 200_001])).1);
        // SAFETY: the calls take no pointers.
        unsafe {
            let saved = libc::dup(1);
            libc::dup2(writer.as_raw_fd(), 1);
            println!("{}", "x".repeat(200_000));
            libc::dup2(saved, 1);
        }
        reader.join().unwrap().unwrap();
    });
}

#[test]
fn the_children_of_a_scope_inside_it_are_inside_it_too() {
    test_both(|| {
        let (near, _far) = UnixStream::pair().unwrap();
        let read = || try_scope(|s| Ok(s.spawn(|| (&near).read(&mut [0])).join()?));
        let outcome = on_fibre(|| try_with_timeout(ms(50), || interruptible(read)));
        assert_eq!(outcome.unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    });
}
