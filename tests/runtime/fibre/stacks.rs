//! Stacks are many, guarded and cheap.

use crate::support::*;
use fibreloom::{Builder, Dispatchers};
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::sync::Barrier;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// The settings for each kind of guard that this machine allows.
fn each_guard() -> Vec<Env<'static>> {
    const KINDS: [Env; 3] = [
        &[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_GUARDS", "auto")],
        &[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_GUARDS", "mprotect")],
        &[("FIBRELOOM_CARRIERS", "2"), ("FIBRELOOM_GUARDS", "userfaultfd")],
    ];
    // SAFETY: the calls take no pointers.
    let is_allowed = unsafe { libc::close(libc::syscall(libc::SYS_userfaultfd, 1) as i32) == 0 };
    if !is_allowed {
        println!("skipped in part: this machine refuses userfaultfd");
    }
    KINDS[..2 + usize::from(is_allowed)].to_vec()
}

fn recurse(bytes: usize) -> usize {
    let frame = black_box([1u8; 1024]);
    if bytes < frame.len() {
        0
    } else {
        recurse(bytes - frame.len()) + usize::from(black_box(&frame)[7])
    }
}

fn mappings() -> usize {
    std::fs::read_to_string("/proc/self/maps").unwrap().lines().count()
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn a_hundred_thousand_tasks_park_at_once_within_the_default_map_count() {
    for guards in each_guard() {
        isolated(guards, || {
            let barrier = Barrier::new(100_000);
            let counts = many(100_000, |_| barrier.wait().is_leader().then(mappings));
            assert!(counts.into_iter().flatten().next().unwrap() < 20_000);
            assert_few_threads(4);
        });
    }
}

fn bottom_of_stack() -> *mut libc::c_void {
    // SAFETY: the attributes are filled in before they are read.
    unsafe {
        let (mut attributes, mut bottom, mut size) = (std::mem::zeroed(), std::ptr::null_mut(), 0);
        assert_eq!(libc::pthread_getattr_np(libc::pthread_self(), &mut attributes), 0);
        libc::pthread_attr_getstack(&attributes, &mut bottom, &mut size);
        libc::pthread_attr_destroy(&mut attributes);
        bottom
    }
}

/// Whether the caller can write to the bottom of its stack, and to nothing just below.
fn is_guarded_below(bottom: *mut libc::c_void) -> bool {
    let faults = |offset| {
        // SAFETY: the kernel writes one byte, which nothing uses.
        let result = unsafe {
            libc::syscall(libc::SYS_getrandom, bottom.wrapping_byte_offset(offset), 1, 0)
        };
        result == -1 && errno() == libc::EFAULT
    };
    !faults(0) && faults(-1) && faults(-(64 << 10))
}

fn is_guarded() -> bool {
    is_guarded_below(bottom_of_stack())
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn every_task_of_a_crowd_is_guarded_in_every_turn() {
    for guards in each_guard() {
        isolated(guards, || {
            for size in [14_000, 15_000] {
                let barrier = Barrier::new(size);
                let turns = many(size, |_| [is_guarded(), (barrier.wait(), is_guarded()).1]);
                assert_eq!(turns.iter().filter(|&&turns| turns != [true; 2]).count(), 0);
            }
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has no userfaultfd")]
fn guards_outlast_a_fork_and_the_closing_of_every_descriptor() {
    unsafe extern "C" {
        fn _Fork() -> i32;
    }
    // SAFETY: each child only makes system calls.
    let forks: [fn() -> i32; 3] = unsafe {
        [
            || libc::fork(),
            || _Fork(),
            || libc::syscall(libc::SYS_clone, libc::SIGCHLD, 0, 0, 0, 0) as i32,
        ]
    };
    for guards in each_guard() {
        isolated(guards, || {
            for fork in forks {
                let status = on_fibre(|| {
                    let (bottom, mut status) = (bottom_of_stack(), -1);
                    // SAFETY: the child ends at once.
                    unsafe {
                        match fork() {
                            0 => libc::_exit((!is_guarded_below(bottom)).into()),
                            child => libc::waitpid(child, &mut status, 0),
                        }
                    };
                    status
                });
                assert_eq!(status, 0);
            }
            // SAFETY: the test has no descriptor of its own.
            unsafe {
                libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0);
                (3..20).for_each(|fd| assert_eq!(libc::dup2(2, fd), fd));
            }
            let barrier = Barrier::new(300);
            assert!(!many(300, |_| (barrier.wait(), is_guarded()).1).contains(&false));
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn an_overflow_aborts_and_names_the_task() {
    let library = fixture("library.c");
    let overflows: [&(dyn Fn() + Sync); 3] = [
        &|| _ = recurse(usize::MAX),
        &|| _ = black_box(&mut [0u8; 3 << 20]),
        // SAFETY: that is the function's type.
        &|| _ = unsafe { symbol::<extern "C" fn(i32) -> i32>(&library, c"large_frame") }(0),
    ];
    for (guards, overflow) in
        each_guard().into_iter().flat_map(|guards| overflows.map(|overflow| (guards, overflow)))
    {
        let Some(ending) = child(guards, || {
            // Enough tasks run in between to take an `mprotect` guard away.
            let barrier = Barrier::new(10_001);
            fibreloom::scope(|s| {
                s.spawn_with(Builder::new().name("deep"), &Dispatchers::virtual_threads(), || {
                    (barrier.wait(), overflow())
                });
                many(10_000, |_| barrier.wait());
            });
        }) else {
            continue;
        };
        assert_eq!(ending.status.signal(), Some(libc::SIGABRT), "{}", ending.output);
        for expected in [
            "task 1 'deep' has overflowed its stack of 1024 KiB",
            "stack_size",
            "FIBRELOOM_STACK_SIZE",
        ] {
            assert!(ending.output.contains(expected), "{}", ending.output);
        }
    }
}

#[test]
fn other_faults_are_reported_as_usual() {
    let thread = child(TWO_CARRIERS, || {
        on_fibre(|| ());
        _ = std::thread::Builder::new()
            .name("plain".into())
            .spawn(|| recurse(usize::MAX))
            .unwrap()
            .join();
    });
    // SAFETY: none; the fault is the point, and it ends the child.
    let wild =
        child(TWO_CARRIERS, || on_fibre(|| unsafe { black_box(64 as *mut u8).write_volatile(1) }));
    if let Some((thread, wild)) = thread.zip(wild) {
        assert!(
            thread.output.contains("thread 'plain'")
                && thread.output.contains("has overflowed its stack")
        );
        assert!(!wild.status.success() && !wild.output.contains("overflowed"));
        // The emulator takes a fault that is queued again for one of its own, and exits.
        assert!(cfg!(emulated) || wild.status.signal() == Some(libc::SIGSEGV), "{}", wild.status);
    }
}

#[test]
fn the_builder_sets_the_stack_size_and_refuses_an_absurd_one() {
    test(|| {
        let run = |size| {
            Builder::new()
                .stack_size(size)
                .spawn(&Dispatchers::virtual_threads(), || recurse(8 << 20))
                .join()
        };
        assert_eq!(run(64 << 20).unwrap(), 8 << 10);
        assert!(run(usize::MAX).unwrap_err().start_error().unwrap().to_string().contains("64 GiB"));
    });
}

#[test]
fn backtraces_and_signal_handlers_fit_on_the_smallest_stack() {
    static HANDLED: AtomicBool = AtomicBool::new(false);
    extern "C" fn handle(_: i32) {
        HANDLED.store(true, SeqCst);
    }
    #[inline(never)]
    fn landmark() -> String {
        black_box(std::backtrace::Backtrace::force_capture().to_string())
    }
    for builder in [Builder::new().stack_size(1), Builder::new()] {
        test(|| {
            let task = builder.spawn(&Dispatchers::virtual_threads(), || {
                // SAFETY: the handler only stores to an atomic.
                unsafe {
                    (
                        libc::signal(libc::SIGUSR1, handle as extern "C" fn(i32) as usize),
                        libc::raise(libc::SIGUSR1),
                    )
                };
                landmark()
            });
            assert!(task.join().unwrap().contains("landmark") && HANDLED.load(SeqCst));
        });
    }
}

#[test]
fn a_large_closure_or_value_is_not_copied_until_the_stack_overflows() {
    const SIZE: usize = 80 << 10;
    test(|| {
        let spawner = || {
            let (on, large) = (Dispatchers::virtual_threads(), black_box([1u8; SIZE]));
            assert_eq!(on.spawn(|| black_box([1u8; SIZE])).join().unwrap(), large);
            assert_eq!(on.spawn(move || black_box(&large).len()).join().unwrap(), SIZE);
        };
        std::thread::Builder::new().stack_size(16 << 20).spawn(spawner).unwrap().join().unwrap();
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn no_huge_page_backs_a_stack_and_memory_returns_after_a_burst() {
    test(|| {
        let barrier = Barrier::new(10_000);
        let smaps = many(10_000, |index| {
            recurse(if index % 10 == 0 { 200 << 10 } else { 0 });
            let address = (&raw const index).addr();
            barrier
                .wait()
                .is_leader()
                .then(|| (address, std::fs::read_to_string("/proc/self/smaps").unwrap()))
        });
        let (address, smaps) = smaps.into_iter().flatten().next().unwrap();
        let holds_stack = |line: &str| {
            let bounds =
                line.split([' ', '-']).take(2).map(|bound| usize::from_str_radix(bound, 16));
            matches!(bounds.collect::<Result<Vec<_>, _>>().as_deref(), Ok(&[start, end]) if (start..end).contains(&address))
        };
        let field = |name| {
            smaps
                .lines()
                .skip_while(|line| !holds_stack(line))
                .find(|line| line.starts_with(name))
                .unwrap()
        };
        assert!(field("AnonHugePages").ends_with(" 0 kB"));
        assert!(
            field("VmFlags").contains(" nh")
                || !std::path::Path::new("/sys/kernel/mm/transparent_hugepage").exists()
        );
        assert!(status("VmRSS") > 250_000);
        until(|| {
            status("VmRSS") < 50_000 && fibreloom::diagnostics::metrics().stack_bytes_reserved == 0
        });
        assert!(status("VmPTE") < 4000, "{} KiB of page tables", status("VmPTE"));
        assert_eq!(many(100, |index| index).len(), 100);
    });
}
