//! What only a whole program can show: its main thread's signals and exit, and `pthread_cancel` where panics abort.

#![no_main]

mod moving;

use fibreloom::Dispatchers;
use std::ffi::c_void;
use std::process::{Command, Stdio};
use std::ptr::{null, null_mut};
use std::thread::sleep;
use std::time::Duration;

const A_WHILE: Duration = Duration::from_millis(100);

/// The runtime's threads exist by the time that the program blocks the signal.
fn wait_for_a_signal() {
    fibreloom::join_all((0..4).map(|_| Dispatchers::io().spawn(|| sleep(A_WHILE)))).unwrap();
    // SAFETY: plain libc calls on local values.
    unsafe {
        let (mut set, mut taken) = (std::mem::zeroed(), 0);
        libc::sigaddset(&mut set, libc::SIGTERM);
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, null_mut());
        libc::kill(libc::getpid(), libc::SIGTERM);
        sleep(A_WHILE);
        assert_eq!((libc::sigwait(&set, &mut taken), taken), (0, libc::SIGTERM));
    }
}

/// The routines are libc's own, so that the only frames of Rust's are those of the shims.
fn cancel_threads() {
    // SAFETY: each routine takes one word. The semaphore outlives the threads.
    unsafe {
        let mut semaphore = std::mem::zeroed();
        libc::sem_init(&mut semaphore, 0, 0);
        let calls: [(*const (), *mut c_void); 2] =
            [(libc::sleep as _, 1000 as _), (libc::sem_wait as _, (&raw mut semaphore).cast())];
        for (routine, argument) in calls {
            let (mut thread, mut value) = (0, null_mut());
            libc::pthread_create(&mut thread, null(), std::mem::transmute(routine), argument);
            sleep(A_WHILE);
            libc::pthread_cancel(thread);
            assert_eq!((libc::pthread_join(thread, &mut value), value as isize), (0, -1));
        }
    }
}

/// The handler is `pthread_exit` itself, so the thread's value is the signal's number.
fn exit_from_a_handler() {
    // SAFETY: the routine and the handler each take one word.
    unsafe {
        let (mut thread, mut value) = (0, null_mut());
        libc::signal(libc::SIGUSR1, libc::pthread_exit as *const () as _);
        let routine = std::mem::transmute(libc::sleep as *const ());
        libc::pthread_create(&mut thread, null(), routine, 1000 as _);
        sleep(A_WHILE);
        libc::pthread_kill(thread, libc::SIGUSR1);
        assert_eq!((libc::pthread_join(thread, &mut value), value as i32), (0, libc::SIGUSR1));
    }
}

/// With link-time optimisation `std`'s frames are inlined.
fn run_a_child_while_cancelled() {
    for stderr in [Stdio::piped(), Stdio::null()] {
        let mut command = Command::new("sh");
        command.args(["-c", "sleep 0.1; echo out; exec >&-; sleep 0.1"]).stderr(stderr);
        let (_, output) =
            fibreloom::scope(|s| (s.cancel(), fibreloom::interruptible(|| command.output())));
        assert_eq!(output.unwrap().stdout, b"out\n");
    }
}

/// `std`'s own `main` would catch the unwinding of `pthread_exit`.
#[unsafe(no_mangle)]
extern "C-unwind" fn main() {
    moving::run().unwrap();
    wait_for_a_signal();
    cancel_threads();
    exit_from_a_handler();
    run_a_child_while_cancelled();
    drop(
        Dispatchers::virtual_threads()
            .spawn(|| (sleep(A_WHILE), println!("the last task has ended"))),
    );
    unsafe extern "C-unwind" {
        fn pthread_exit(value: *mut c_void);
    }
    if cfg!(panic = "abort") {
        sleep(3 * A_WHILE);
        std::process::exit(0);
    }
    // SAFETY: this frame has nothing left to drop.
    unsafe { pthread_exit(null_mut()) }
}
