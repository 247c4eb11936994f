//! To Rust and to libc, a task is a thread.

use crate::support::*;
use std::cell::RefCell;
use std::collections::HashSet;
use std::ffi::{CStr, c_int, c_void};
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, Mutex, mpsc};
use std::thread;

#[test]
fn thread_locals_errno_and_identity_follow_a_task_between_threads() {
    thread_local!(static SHARED: Rc<RefCell<usize>> = Rc::default());
    isolated(FOUR_CARRIERS, || {
        let elsewhere = fibreloom::Dispatchers::io();
        let seen = many(20, |index| {
            let (id, address, mut hosts) =
                (thread::current().id(), SHARED.with(Rc::as_ptr), HashSet::new());
            SHARED.with(|shared| {
                let mut borrowed = shared.borrow_mut();
                for round in 0..5_000 {
                    let held = SHARED.with(Rc::clone);
                    // SAFETY: the location is this task's own.
                    unsafe { *libc::__errno_location() = index as c_int };
                    match round % 100 {
                        0 => {
                            _ = fibreloom::with_context(&elsewhere, || hosts.insert(os_thread_id()))
                        }
                        1 => nap(1),
                        _ => thread::yield_now(),
                    }
                    assert!(round % 100 == 0 || errno() == index as c_int);
                    assert_eq!(
                        (Rc::as_ptr(&held), Rc::strong_count(&held), *borrowed),
                        (address, 2, round)
                    );
                    assert_eq!(thread::current().id(), id);
                    *borrowed += 1;
                    hosts.insert(os_thread_id());
                }
            });
            assert!(hosts.len() > 1);
            id
        });
        assert_eq!(seen.into_iter().collect::<HashSet<_>>().len(), 20);
    });
}

#[test]
fn a_task_that_sleeps_while_unwinding_leaves_the_others_calm() {
    isolated(ONE_CARRIER, || {
        let ((unwinding, is_unwinding), (finish, may_finish)) = (mpsc::channel(), mpsc::channel());
        let first = spawn(move || {
            let _guard = OnDrop(|| _ = (unwinding.send(()), nap(1), may_finish.recv()));
            panic!("first")
        });
        let second = spawn(move || {
            is_unwinding.recv().unwrap();
            let mutex = Mutex::new(());
            drop(mutex.lock());
            std::panic::panic_any((thread::panicking(), mutex.is_poisoned()))
        });
        assert_eq!(second.join().unwrap_err().into_panic().downcast_ref(), Some(&(false, false)));
        finish.send(()).unwrap();
        assert_eq!(first.join().unwrap_err().to_string(), "the task panicked: first");
    });
}

#[test]
fn libc_works_from_the_first_instruction() {
    fn first_acts() -> impl PartialEq + std::fmt::Debug + Send {
        // SAFETY: plain libc calls on local buffers.
        unsafe {
            let classes = (libc::isdigit('7' as c_int) != 0, libc::toupper('q' as c_int));
            let mut text = [0; 32];
            libc::snprintf(text.as_mut_ptr(), text.len(), c"%f".as_ptr(), 1.5f64);
            let message = CStr::from_ptr(libc::strerror(libc::ENOENT)).to_owned();
            let no_error = libc::dlerror().is_null();
            libc::dlopen(c"no such library".as_ptr(), libc::RTLD_NOW);
            let mut lock = libc::PTHREAD_RWLOCK_INITIALIZER;
            let locked =
                (libc::pthread_rwlock_rdlock(&mut lock), libc::pthread_rwlock_unlock(&mut lock));
            let affinity =
                libc::pthread_getaffinity_np(libc::pthread_self(), 128, &mut std::mem::zeroed());
            (classes, text, message, no_error, libc::sched_getcpu() >= 0, locked, affinity)
        }
    }
    isolated(ONE_CARRIER, || {
        (0..3).for_each(|_| {
            assert_eq!(on_fibre(first_acts), thread::spawn(first_acts).join().unwrap())
        })
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn destructors_of_both_kinds_run_before_join_and_before_reuse() {
    static DESTROYED: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn destroy(_: *mut c_void) {
        DESTROYED.fetch_add(1, SeqCst);
    }
    thread_local!(static BLOCKS: OnDrop<fn()> = OnDrop(|| (thread::yield_now(), destroy(std::ptr::null_mut())).1));
    isolated(ONE_CARRIER, || {
        // SAFETY: plain libc calls.
        let keys = [0; 70]
            .map(|mut key| (unsafe { libc::pthread_key_create(&mut key, Some(destroy)) }, key).1);
        for round in 1..=10_000 {
            // SAFETY: plain libc calls.
            let task = spawn(move || unsafe {
                BLOCKS.with(|_| ());
                for key in [keys[0], keys[40], keys[69]] {
                    assert!(libc::pthread_getspecific(key).is_null());
                    libc::pthread_setspecific(key, std::ptr::dangling());
                }
            });
            task.join().unwrap();
            assert_eq!(DESTROYED.load(SeqCst), 4 * round);
        }
    });
}

#[test]
#[cfg_attr(emulated, ignore = "too slow under emulation")]
fn tasks_that_allocate_stay_small_and_churn_leaks_nothing() {
    static DESTROYED: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static BUFFER: (Vec<u8>, OnDrop<fn()>) = (vec![1; 100], OnDrop(|| _ = DESTROYED.fetch_add(1, SeqCst))));
    fn work() {
        BUFFER.with(|_| {
            std::hint::black_box((rand::random::<u64>(), thread::current(), vec![0u8; 500]))
        });
    }
    test(|| {
        let churn = |batches| (0..batches).for_each(|_| _ = many(1000, |_| work()));
        churn(50);
        let warm = status("VmRSS");
        // The optimised build has time for a million.
        let batches = if cfg!(debug_assertions) { 100 } else { 950 };
        churn(batches);
        assert_eq!(DESTROYED.load(SeqCst), (50 + batches) * 1000);
        assert!(status("VmRSS") < warm + 16_000, "{warm} KiB grew to {}", status("VmRSS"));

        let (before, barrier) = (status("VmRSS"), Barrier::new(100_000));
        let resident =
            many(100_000, |_| (work(), barrier.wait().is_leader().then(|| status("VmRSS"))).1);
        let per_task = (resident.into_iter().flatten().next().unwrap() - before) / 100_000;
        println!("{per_task} KiB for each task");
        // Unoptimised frames reach further pages.
        assert!(per_task <= if cfg!(debug_assertions) { 28 } else { 16 });
    });
}

#[test]
fn a_library_loaded_later_has_its_initial_values_in_every_task() {
    let libraries = [
        (fixture("library.c"), c"bump_initial_exec", 42),
        (fixture("dynamic_tls.c"), c"bump_dynamic", 8),
    ];
    for (library, name, first) in libraries {
        test(|| {
            let barrier = Barrier::new(50);
            let use_library = |_| {
                barrier.wait();
                // SAFETY: that is the function's type.
                let bump: extern "C" fn() -> c_int = unsafe { symbol(&library, name) };
                [bump(), bump()]
            };
            // The second time, the tasks reuse the first ones' blocks.
            (0..2).for_each(|_| assert_eq!(many(50, use_library), [[first, first + 1]; 50]));
        });
    }
}

#[test]
fn changing_credentials_returns_while_tasks_run() {
    test(|| {
        // SAFETY: plain libc calls.
        let change = || unsafe { (libc::setgid(libc::getgid()), libc::setuid(libc::getuid())) };
        let done = Counter::default();
        let watched = done.clone();
        let busy = spawn(move || spin_until(|| watched.get() > 0));
        assert_eq!(many(20, |_| (nap(1), change()).1), [(0, 0); 20]);
        assert_eq!(change(), (0, 0));
        done.add();
        busy.join().unwrap();
    });
}

#[test]
fn pthread_getattr_np_describes_the_task_stack() {
    test(|| {
        // SAFETY: plain libc calls on local values.
        let (start, size, local) = on_fibre(|| unsafe {
            let (mut attributes, mut start, mut size) =
                (std::mem::zeroed(), std::ptr::null_mut(), 0);
            assert_eq!(libc::pthread_getattr_np(libc::pthread_self(), &mut attributes), 0);
            libc::pthread_attr_getstack(&attributes, &mut start, &mut size);
            libc::pthread_attr_destroy(&mut attributes);
            (start.addr(), size, (&raw const size).addr())
        });
        assert!((start..start + size).contains(&local) && (1 << 20..2 << 20).contains(&size));
    });
}
