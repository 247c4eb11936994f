//! The runtime stays out of the way of the program, and of what is preloaded into it.

use crate::shims::*;
use fibreloom::{Dispatchers, TimedOut};
use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes LD_PRELOAD for itself")]
fn a_preloaded_library_sees_the_calls_that_it_wraps() {
    let wrappers = fixture("wrappers.c");
    isolated(&[TWO_CARRIERS[0], ("LD_PRELOAD", &wrappers)], || {
        let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        // SAFETY: that is the variable's type, and nothing reads it yet.
        unsafe {
            *symbol::<*mut u16>(&wrappers, c"proxy_port") = proxy.local_addr().unwrap().port()
        };
        let calls = || {
            let socket =
                kind(std::net::TcpStream::connect("127.0.0.1:1").and_then(|it| it.peer_addr()));
            let mut text = String::new();
            (
                socket,
                kind(
                    std::fs::File::open("/redirected")
                        .and_then(|mut it| it.read_to_string(&mut text)),
                ),
            )
        };
        assert!(matches!(calls(), (Ok(_), Ok(1..))));
        assert_eq!(on_fibre(calls), calls());
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator takes LD_PRELOAD for itself")]
fn a_fake_clock_stops_neither_timers_nor_the_monitor() {
    for offset in ["86400", "-20"] {
        isolated(
            &[ONE_CARRIER[0], ("LD_PRELOAD", &fixture("wrappers.c")), ("CLOCK_OFFSET", offset)],
            || {
                let (_, time) = timed(|| on_fibre(|| (fibreloom::delay(ms(40)), nap(40))));
                assert!(time >= ms(80), "{time:?}");
                let inside = Gauge::default();
                many(3, |_| {
                    inside.during(|| {
                        while inside.peak() < 3 {
                            sleep_inline(ms(5))
                        }
                    })
                });
            },
        );
    }
}

#[test]
fn the_programs_panic_hook_has_the_only_word() {
    let output = isolated(TWO_CARRIERS, || {
        std::panic::set_hook(Box::new(|_| eprintln!("{{\"level\": \"error\"}}")));
        assert!(spawn(|| panic!()).join().is_err());
    });
    assert!(output.is_none_or(|text| text.contains("\n{\"level\"") && !text.contains("panicked")));
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_lone_ticker_wakes_the_process_about_once_a_tick() {
    without_stress();
    test(|| {
        let wakes_in_a_tick = |_| {
            let before = sleeps();
            nap(50);
            sleeps() - before
        };
        let mut wakes: Vec<_> = on_fibre(move || (0..21).map(wakes_in_a_tick).collect());
        // The median, since the monitor rightly goes on watching a carrier that waits for a CPU.
        wakes.sort();
        assert!(wakes[10] <= 3, "{wakes:?}");
    });
}

#[test]
fn a_child_outlives_the_idle_thread_that_started_it() {
    isolated(&[TWO_CARRIERS[0], ("FIBRELOOM_KEEP_ALIVE_MS", "10")], || {
        let start = |_| {
            let mut command = Command::new("cat");
            // SAFETY: the hook makes one system call.
            unsafe {
                command.pre_exec(|| Ok(_ = libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL)))
            };
            command.stdin(Stdio::piped()).spawn().unwrap()
        };
        let children = [many_on(&Dispatchers::io(), 4, start), many(4, start)];
        nap(500);
        assert!(children.into_iter().flatten().all(|mut child| child.wait().unwrap().success()));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator cannot start a thread after a fork")]
fn a_timeout_ends_a_wait_in_a_forked_child() {
    test(|| {
        on_fibre(|| nap(1));
        // SAFETY: the child ends without returning.
        unsafe {
            let (child, mut status) = (libc::fork(), 0);
            if child == 0 {
                let outcome = fibreloom::with_timeout(ms(20), || fibreloom::delay(FOREVER));
                libc::_exit((outcome == Err(TimedOut)) as i32 * 7);
            }
            assert_eq!((libc::waitpid(child, &mut status, 0), status), (child, 7 << 8));
        }
    });
}

#[test]
fn a_fork_succeeds_beside_parked_tasks_that_have_drawn_random_numbers() {
    test(|| {
        let drawn = Counter::default();
        for drawn in std::iter::repeat_n(drawn.clone(), 20) {
            spawn(move || {
                (std::hash::RandomState::new(), drawn.add(), std::thread::sleep(FOREVER))
            });
        }
        until(|| drawn.get() == 20);
        // SAFETY: the hook does nothing, but has `std` fork.
        let run =
            || unsafe { Command::new("true").pre_exec(|| Ok(())).status().unwrap().success() };
        assert!(run() && on_fibre(run));
    });
}
