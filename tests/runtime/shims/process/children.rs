//! Child processes.

use crate::shims::*;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", script]);
    command
}

/// Starting a process does hold a carrier, until the `exec`. One at a time, that adds one thread.
fn start(command: &mut Command) -> std::io::Result<Child> {
    static TURN: std::sync::Mutex<()> = std::sync::Mutex::new(());
    let _turn = TURN.lock();
    command.spawn()
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn commands() {
    let output = |command: &mut Command| {
        kind(
            start(command.stdout(Stdio::piped()).stderr(Stdio::piped()))
                .and_then(Child::wait_with_output),
        )
    };
    compare(40, 12, || {
        let mut prepared = shell("sleep 0.3; grep SigBlk /proc/self/status");
        // SAFETY: the closure only sleeps.
        unsafe { prepared.pre_exec(|| (libc::usleep(1000), Ok(())).1) };
        let waited = start(&mut shell("sleep 0.3")).and_then(|mut child| child.wait());
        let commands = [
            shell("sleep 0.3; echo out; echo err >&2; exit 3"),
            prepared,
            Command::new("/no/such/program"),
        ];
        (commands.map(|mut command| output(&mut command)), kind(waited))
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn waitpid_and_waitid() {
    // SAFETY: plain libc calls on local values.
    compare(COPIES, 8, || unsafe {
        let (mut status, mut info) = (0, std::mem::zeroed());
        let pid =
            start(&mut shell("sleep 0.2; kill -STOP $$; sleep 0.2; exit 5")).unwrap().id() as i32;
        let stopped = (
            libc::waitpid(pid, &mut status, libc::WUNTRACED) == pid,
            status,
            libc::kill(pid, libc::SIGCONT),
        );
        let peeked = (
            libc::waitid(libc::P_PID, pid as u32, &mut info, libc::WEXITED | libc::WNOWAIT),
            info.si_status(),
        );
        (
            stopped,
            peeked,
            libc::waitpid(pid, &mut status, 0) == pid,
            status,
            checked(libc::waitpid(pid, &mut status, 0)),
        )
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_socket_passed_to_a_child_keeps_its_mode() {
    compare(COPIES, 8, || {
        let (mut near, far) = UnixStream::pair().unwrap();
        // SAFETY: the call takes no pointers.
        let flags =
            || [far.as_raw_fd(), 0, 1, 2].map(|fd| unsafe { libc::fcntl(fd, libc::F_GETFL) });
        let copy = || OwnedFd::from(far.try_clone().unwrap());
        released_by(|| (&far).read(&mut [0]).unwrap(), || near.write(b"x"));
        let mut child = start(shell("read line; echo $line").stdin(copy()).stdout(copy())).unwrap();
        let mut echo = [0; 3];
        _ = (nap(60), near.write(b"hi\n"), near.read_exact(&mut echo));
        (echo, child.wait().unwrap(), flags())
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_forked_child_runs_none_of_its_parents_tasks() {
    isolated(ONE_CARRIER, || {
        let ((mut log, logger), (near, mut far), stop) =
            (std::io::pipe().unwrap(), UnixStream::pair().unwrap(), Counter::default());
        let reader = spawn(move || (&near).read(&mut [0]).unwrap());
        let log_pids = |_| {
            while stop.get() == 0 {
                _ = ((&logger).write(&std::process::id().to_ne_bytes()), nap(5));
            }
        };
        // SAFETY: the child only waits in several ways, and ends its task.
        let fork = |_| unsafe {
            let (pid, mut status) = (libc::fork(), 0);
            if pid == 0 {
                _ = (
                    nap(20),
                    std::thread::yield_now(),
                    fibreloom::delay(ms(5)),
                    libc::poll(std::ptr::null_mut(), 0, 5),
                );
                (3..64).for_each(|fd| _ = libc::close(fd));
                return if spawn(|| ()).join().is_err() { 0 } else { libc::_exit(9) };
            }
            (libc::waitpid(pid, &mut status, 0), status).1
        };
        let statuses = both(|| many(4, log_pids), || (many(3, fork), stop.add()).0).1;
        far.write_all(b"x").unwrap();
        assert_eq!((statuses, reader.join().unwrap()), (vec![0; 3], 1));
        let mut pids = Vec::new();
        _ = (drop(logger), log.read_to_end(&mut pids));
        assert!(
            !pids.is_empty() && pids.chunks(4).all(|pid| pid == std::process::id().to_ne_bytes())
        );
    });
}

#[test]
#[expect(clippy::zombie_processes, reason = "the calls under test reap the children")]
fn wait_and_wait3_take_any_child() {
    unsafe extern "C" {
        fn wait3(status: *mut i32, options: i32, usage: *mut libc::rusage) -> i32;
    }
    // SAFETY: the status is valid for the write.
    let waits: [fn(&mut i32) -> i32; 2] =
        unsafe { [|status| libc::wait(status), |status| wait3(status, 0, std::ptr::null_mut())] };
    compare(1, 8, || {
        waits.map(|wait| {
            (0..COPIES).for_each(|_| _ = start(&mut shell("sleep 0.5; exit 4")).unwrap());
            several(COPIES, |_| {
                let mut status = 0;
                (wait(&mut status) > 0, status)
            })
        })
    });
}

#[test]
fn a_wait_for_a_stop_is_not_ended_by_another_childs() {
    // SAFETY: plain libc calls on local values.
    compare(1, 6, || unsafe {
        let [stops, exits] = ["kill -STOP $$", "sleep 0.3; exit 4"]
            .map(|script| start(&mut shell(script)).unwrap().id() as i32);
        let wait = |pid, options| {
            let mut status = 0;
            (libc::waitpid(pid, &mut status, options) == pid, status)
        };
        (
            wait(exits, libc::WUNTRACED),
            wait(stops, libc::WUNTRACED),
            libc::kill(stops, libc::SIGCONT),
            wait(stops, 0),
        )
    });
}
