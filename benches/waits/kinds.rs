//! The things that a task may wait for, besides a socket or a lock.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

pub type Step = Box<dyn FnOnce() + Send>;

/// Makes a wait, and what ends it.
pub type Kind = fn() -> (Step, Step);

pub const KINDS: [(&str, Kind); 5] = [
    ("a child", child),
    ("a thread", thread),
    ("a file lock", file_lock),
    ("an epoll with a shared member", shared_epoll),
    ("a re-used descriptor", reused_descriptor),
];

fn child() -> (Step, Step) {
    let mut child = Command::new("cat").stdin(Stdio::piped()).spawn().unwrap();
    let input = child.stdin.take();
    (Box::new(move || assert!(child.wait().unwrap().success())), Box::new(|| drop(input)))
}

fn thread() -> (Step, Step) {
    let (sender, receiver) = std::sync::mpsc::channel::<()>();
    let thread = std::thread::Builder::new()
        .name("joined".into())
        .spawn(move || _ = receiver.recv())
        .unwrap();
    (Box::new(|| thread.join().unwrap()), Box::new(|| drop(sender)))
}

fn file_lock() -> (Step, Step) {
    let path = std::env::temp_dir().join(format!("fibreloom-lock-{}", std::process::id()));
    let [holder, waiter] = [(); 2].map(|()| File::create(&path).unwrap());
    holder.lock().and(std::fs::remove_file(path)).unwrap();
    (Box::new(move || waiter.lock().unwrap()), Box::new(|| drop(holder)))
}

/// Each tokio runtime is like this, with the pipe of tokio's signal handler.
fn shared_epoll() -> (Step, Step) {
    static SHARED: LazyLock<(UnixStream, UnixStream)> =
        LazyLock::new(|| UnixStream::pair().unwrap());
    let (own, peer) = UnixStream::pair().unwrap();
    let mut event = libc::epoll_event { events: libc::EPOLLIN as u32, u64: 0 };
    // SAFETY: plain libc calls on local values, and the descriptor is new.
    unsafe {
        let epoll = OwnedFd::from_raw_fd(libc::epoll_create1(libc::EPOLL_CLOEXEC));
        for member in [&SHARED.0, &own] {
            assert_eq!(
                libc::epoll_ctl(
                    epoll.as_raw_fd(),
                    libc::EPOLL_CTL_ADD,
                    member.as_raw_fd(),
                    &mut event
                ),
                0
            );
        }
        let wait =
            move || assert_eq!((libc::epoll_wait(epoll.as_raw_fd(), &mut event, 1, -1), own).0, 1);
        (Box::new(wait), Box::new(|| drop(peer)))
    }
}

/// The number's earlier socket has been waited for, and lives on in a clone, with data to read.
fn reused_descriptor() -> (Step, Step) {
    let ((mut socket, mut old_peer), (fresh, peer)) =
        (UnixStream::pair().unwrap(), UnixStream::pair().unwrap());
    let wait = move || {
        socket.set_read_timeout(Some(std::time::Duration::from_millis(1))).unwrap();
        let (_, _clone) = (socket.read(&mut [0]), socket.try_clone().unwrap());
        // SAFETY: both descriptors are ours.
        unsafe { libc::dup3(fresh.as_raw_fd(), socket.as_raw_fd(), libc::O_CLOEXEC) };
        old_peer.write_all(b"stale").unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    };
    (Box::new(wait), Box::new(|| drop(peer)))
}
