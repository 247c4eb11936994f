//! Running out of things.

use crate::support::*;
use fibreloom::{Dispatchers, JoinError};
use std::fs::File;
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::sync::{Arc, RwLock};

/// Parks `count` tasks at once. Some must finish, and the others fail for want of a stack.
fn some_get_no_stack(count: usize, named: &str) {
    let (gate, started) = (Arc::new(RwLock::new(())), Counter::default());
    let closed = gate.write().unwrap();
    let tasks = Vec::from_iter(
        (0..count)
            .map(|_| (gate.clone(), started.clone()))
            .map(|(gate, started)| spawn(move || _ = (started.add(), gate.read()))),
    );
    until(|| started.get() + tasks.iter().filter(|task| task.is_finished()).count() == count);
    drop(closed);
    let errors: Vec<JoinError> = tasks.into_iter().filter_map(|task| task.join().err()).collect();
    assert!((1..count).contains(&errors.len()), "{} failed", errors.len());
    assert!(
        errors.iter().all(|error| error.start_error().unwrap().to_string().contains(named)),
        "{}",
        errors[0]
    );
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn unconfined_tasks_that_block_leave_a_carrier_when_the_os_refuses_threads() {
    const BLOCKERS: usize = 10;
    isolated(ONE_CARRIER, || {
        let (lock, woken) = (std::sync::Mutex::new(()), Counter::default());
        let (started, go) = (Counter::default(), RwLock::new(()));
        let closed = go.write().unwrap();
        Dispatchers::virtual_threads().scope(|s| {
            s.spawn(|| {
                let _held = (lock.lock(), started.add());
                until(|| woken.get() == BLOCKERS);
            });
            for _ in 0..BLOCKERS {
                let (sender, receiver) = fibreloom::channel::bounded::<()>(1);
                let (lock, woken, started, go) = (&lock, &woken, &started, &go);
                s.spawn_on(&Dispatchers::unconfined(), move || {
                    drop((receiver.recv(), lock.lock()))
                });
                s.spawn(move || (started.add(), drop(go.read()), woken.add(), drop(sender)).0);
            }
            until(|| started.get() == BLOCKERS + 1);
            linger(100);
            std::mem::forget(limit(libc::RLIMIT_AS, (status("VmSize") << 10) + (512 << 10)));
            drop(closed);
        });
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn out_of_address_space() {
    isolated(&[ONE_CARRIER[0], ("FIBRELOOM_STACK_SIZE", "64M")], || {
        on_fibre(|| ());
        let limited = limit(libc::RLIMIT_AS, (status("VmSize") << 10) + (1 << 30) + (32 << 20));
        some_get_no_stack(100, "RLIMIT_AS");
        assert_eq!(many(3, |index| (nap(5), index).1), [0, 1, 2]);
        drop(limited);
        many(100, |_| nap(50));
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn some_tasks_run_though_arenas_have_reserved_most_of_the_address_space() {
    isolated(ONE_CARRIER, || {
        // Each of the runtime's threads has its arena after this, and no stack of the usual size is mapped.
        fibreloom::Builder::new()
            .stack_size(1)
            .spawn(&Dispatchers::virtual_threads(), || nap(20))
            .join()
            .unwrap();
        let _limited = limit(libc::RLIMIT_AS, (status("VmSize") << 10) + (48 << 20));
        some_get_no_stack(100, "RLIMIT_AS");
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn out_of_mappings() {
    for guards in ["auto", "mprotect"] {
        isolated(&[ONE_CARRIER[0], ("FIBRELOOM_GUARDS", guards)], || {
            let most: usize = std::fs::read_to_string("/proc/sys/vm/max_map_count")
                .unwrap()
                .trim()
                .parse()
                .unwrap();
            // The heap must not need to grow meanwhile.
            on_fibre(|| drop(std::hint::black_box(vec![vec![0u8; 100_000]; 20])));
            // SAFETY: the mappings are the test's own. Alternate protections keep them from merging.
            let hoard = unsafe {
                let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
                let start =
                    libc::mmap(std::ptr::null_mut(), most << 17, libc::PROT_NONE, flags, -1, 0);
                (0..most)
                    .take_while(|index| {
                        libc::mprotect(start.byte_add(index << 17), 1 << 16, libc::PROT_READ) == 0
                    })
                    .count();
                let shared = |_| {
                    libc::mmap(
                        std::ptr::null_mut(),
                        1,
                        libc::PROT_READ,
                        libc::MAP_SHARED | libc::MAP_ANONYMOUS,
                        -1,
                        0,
                    )
                };
                (0..4).map(shared).for_each(drop);
                OnDrop(move || _ = libc::munmap(start, most << 17))
            };
            some_get_no_stack(50, "vm.max_map_count");
            drop(hoard);
            many(100, |_| nap(50));
        });
    }
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn out_of_descriptors() {
    test(|| {
        let limited = limit(libc::RLIMIT_NOFILE, 64);
        let hoard = || Vec::from_iter(std::iter::from_fn(|| File::open("/dev/null").ok()));
        let files = hoard();
        assert!(fibreloom::start().unwrap_err().to_string().contains("RLIMIT_NOFILE"));
        drop(files);
        fibreloom::start().unwrap();
        let (near, far) = std::os::unix::net::UnixStream::pair().unwrap();
        let (reader, files) =
            (spawn(move || std::io::Read::read(&mut &near, &mut [0]).unwrap()), hoard());
        // A thread of the runtime may have had a file open just then, so a number may be free again.
        let opened = on_fibre(|| Vec::from_iter((0..8).map(|_| File::open("/dev/null"))));
        let errors = Vec::from_iter(opened.iter().filter_map(|file| file.as_ref().err()));
        assert!(
            errors.len() >= 4
                && errors.iter().all(|error| error.raw_os_error() == Some(libc::EMFILE)),
            "{opened:?}"
        );
        drop((far, files, opened, limited));
        assert_eq!(
            (reader.join().unwrap(), on_fibre(|| File::open("/dev/null").is_ok())),
            (0, true)
        );
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has limits of its own")]
fn out_of_threads() {
    without_stress();
    let mocks = fixture("mocks.c");
    let settings = [
        TWO_CARRIERS[0],
        ("LD_PRELOAD", &mocks),
        ("MOCK_LOOKUP_MS", "0"),
        ("FIBRELOOM_KEEP_ALIVE_MS", "100"),
    ];
    isolated(&settings, || {
        // SAFETY: that is the variable's type.
        let allowed: &AtomicI32 = unsafe { symbol(&mocks, c"threads_allowed") };
        allowed.store(0, SeqCst);
        let error = fibreloom::start().unwrap_err();
        assert!(
            error.kind() == fibreloom::StartErrorKind::OutOfThreads
                && error.to_string().contains("RLIMIT_NPROC")
        );
        allowed.store(-1, SeqCst);
        fibreloom::start().unwrap();
        allowed.store(0, SeqCst);
        for task in [spawn(|| ()), Dispatchers::io().spawn(|| ())] {
            assert!(
                task.join()
                    .unwrap_err()
                    .start_error()
                    .unwrap()
                    .to_string()
                    .contains("RLIMIT_NPROC")
            );
        }
        let look_ups =
            || many(5000, |_| std::net::ToSocketAddrs::to_socket_addrs("host-1.test:1").unwrap());
        allowed.store(1, SeqCst);
        look_ups();
        allowed.store(3, SeqCst);
        assert_eq!(
            (look_ups().len(), many_on(&Dispatchers::io(), 50, |_| nap(2)).len()),
            (5000, 50)
        );
        allowed.store(-1, SeqCst);
        until(|| runtime_threads() == 3);
    });
}

#[test]
#[cfg_attr(emulated, ignore = "the emulator has memory of its own")]
fn locked_memory_covers_only_the_pages_that_tasks_touch() {
    test(|| {
        // SAFETY: it has no preconditions.
        if unsafe { libc::geteuid() != 0 || libc::mlockall(libc::MCL_FUTURE) != 0 } {
            return println!("this user may not lock that much memory");
        }
        many(2, |_| nap(20));
        let (before, all) = (status("VmRSS"), std::sync::Barrier::new(500));
        let resident =
            many(500, |_| (all.wait().is_leader().then(|| status("VmRSS")), all.wait()).0);
        let each = (resident.into_iter().flatten().sum::<usize>() - before) / 500;
        assert!(each < 100, "{each} KiB");
    });
}
